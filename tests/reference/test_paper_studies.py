"""The scripts that redo the papers' studies, at small counts, against the printed figures."""

import runpy
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from robust_xp import simulate as sim

pytest.importorskip("pandas")

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def no_progress_bar(monkeypatch):
    monkeypatch.setattr(sim, "run", partial(sim.run, progress=False))


def script(name):
    return SimpleNamespace(**runpy.run_path(EXAMPLES / f"{name}.py"))


def errors_in_standard_errors(pairs):
    return np.array([(cell.value - printed) / cell.stderr for cell, printed in pairs])


@pytest.mark.slow
def test_croux_table_1(capsys):
    croux = script("croux_efficiency")
    results = croux.study(30)
    croux.report(results)
    assert capsys.readouterr().out.count("*") == 2 * 100
    printed = croux.PRINTED.query("measure == 'MSE'").set_index(["estimator", "breakdown"])
    # The two rows that docs/papers.md shows to differ are left out.
    printed = printed.drop([("M1M", 0.5), ("S-CovReg", 0.25)])
    errors = errors_in_standard_errors(
        (results[scenario, f"{name} {breakdown:.0%}", "MSE"], row[scenario] / 100)
        for (name, breakdown), row in printed.iterrows()
        for scenario in croux.SCENARIOS
    )
    assert np.abs(errors).max() < 4
    # Bad leverage points bias the slopes by 1/4, unless they are rejected.
    assert results["BL20", "S-CovReg 25%", "bias"].value == pytest.approx(0.2494, abs=0.005)
    assert results["BL20", "S-CovReg 50%", "bias"].value < 0.05


@pytest.mark.slow
def test_croux_table_2(capsys):
    croux = script("croux_stability")
    assert np.count_nonzero(croux.NUDGES, axis=1).tolist() == [0] + [1] * 200
    assert len(np.unique(croux.NUDGES, axis=0)) == 201
    results = croux.study(3)
    croux.report(results)
    assert "*0.689*" in capsys.readouterr().out
    largest = {name: results["normal", name, "max"].value for name in croux.PRINTED}
    assert all(0 < largest[name] < printed for name, printed in croux.PRINTED.items())
    assert largest["S-CovReg"] < largest["LTS"]


@pytest.mark.slow
def test_maronna_yohai_table_3(capsys):
    p, n = 2, 10
    paper = script("maronna_yohai_simulation")
    results = paper.table_3_study(p, n, n_replications=100)
    paper.report_table_3(p, n, results)
    assert "| SD(3), scatter |" in capsys.readouterr().out
    rows = paper.PRINTED_3.query("p == @p and n == @n and estimator.str.startswith('SD')")
    errors = errors_in_standard_errors(
        (results[f"{x}% at {row[f'k_{x}']}", row["estimator"], row["part"]], row[f"error_{x}"])
        for _, row in rows.iterrows()
        for x in (10, 20)
    )
    # The printed figures have the errors of 400 replications.
    assert np.abs(errors).max() < 3 * np.sqrt(1 + 100 / 400)


def test_maronna_yohai_table_7(capsys):
    paper = script("maronna_yohai_simulation")
    X = paper.clustered(np.random.default_rng(0), 3, 15).X.copy()
    X[:, 32:] = 10 * (X[:, 32:] - [15, 0, 0, 0])
    np.testing.assert_allclose(np.cov(X[2].T), np.eye(4), atol=1e-12)
    results = paper.table_7_study(n_replications=10)
    paper.report_table_7(results)
    assert "*166*" in capsys.readouterr().out
    for name in "SD", "RWSE":
        ours = [results["15", name, measure].value for measure in ("D32", "D33", "R32", "R33")]
        assert ours == pytest.approx(paper.PRINTED_7["15", name][:4], rel=0.25)
    assert results["15", "RWSE", "‖t‖"].value < 0.3
    assert results["8", "SD", "‖t‖"].value < 1 < results["8", "RWSE", "‖t‖"].value


@pytest.mark.slow
def test_maronna_and_yohais_algorithm_misses_minima_that_ours_finds():
    results = script("maronna_yohai_search").study(20)
    higher, lower = (results["k = 12", "theirs", f"objective {x}"] for x in ("higher", "lower"))
    assert higher.value > 0.15 > lower.value
