"""Clustered and Newey-West covariances against R's sandwich, from make_sandwich.R."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robust_xp as rx
from robust_xp._inference import clusters
from robust_xp._inference.hac import newey_west
from robust_xp._inference.kinds import members_for

R = json.loads(Path(__file__).with_name("sandwich_results.json").read_text())
LABELS = np.indices((24, 20)).reshape(2, -1).T


def least_squares(name):
    """An M fit that gives every row the weight 1, and the influence values of least squares."""
    data = np.array(R[name])
    fit = rx.m_regression(data[:, :2], data[:, 2], loss="huber", efficiency=0.999999)
    X = np.column_stack([np.ones(len(data)), data[:, :2]])
    moves = np.linalg.pinv(X)
    return fit, (moves * (data[:, 2] - X @ moves @ data[:, 2]))[None]


def stderr(covariance):
    return np.sqrt(np.diagonal(covariance))


@pytest.mark.parametrize("lags", [0, 4, 26])
def test_newey_west(lags):
    (fit, influence), expected = least_squares("series"), R["newey_west"][str(lags)]
    assert_allclose(newey_west(influence, np.array([lags + 1.0]))[0], expected, rtol=1e-8)
    # R has no correction for leverage, which adds about (lags + k) / n to a variance.
    ratios = stderr(fit.cov_params(lags=lags)) / stderr(expected)
    assert np.all((ratios > 0.99) & (ratios < 1.02 + lags / 400))


def test_plain_clustered_sums():
    fit, influence = least_squares("panel")
    flat, meats = members_for(fit._record, LABELS), []
    for name in clusters._WAYS:
        way = clusters._Clusters(flat.extras[f"{name}_order"], flat.extras[f"{name}_ends"])
        sums = way.sums(flat, influence)
        meats.append(sums @ sums.mT)
    years, firms, cells = meats
    assert_allclose(firms[0], R["firm_plain"], rtol=1e-8)
    two_way = cells + clusters._excess(firms, cells) + clusters._excess(years, cells)
    assert_allclose(two_way[0], R["two_way_plain"], rtol=1e-8)


def test_corrected_clustered_errors():
    fit = least_squares("panel")[0]
    for groups, name in (LABELS[:, 0], "firm_hc2"), (LABELS, "two_way_hc2"):
        assert_allclose(stderr(fit.cov_params(groups=groups)), stderr(R[name]), rtol=0.02)
