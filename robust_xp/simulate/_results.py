"""The table that a study gives."""

import dataclasses
import math
import re
import textwrap
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data import check_choice
from .._util.extras import require
from .._util.pickles import Versioned, current_state

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

RAISED = "Raised "  # starts the message of an estimator that raised an exception

_AXES = ("scenario", "estimator", "measure")
_LONGEST_NOTE = 80


@dataclass(frozen=True)
class Cell:
    """One measure of one estimator in one scenario.

    Attributes
    ----------
    value : float
    stderr : float
        The Monte Carlo standard error of `value`.
    n_used : int
        The replications behind `value`: all but the failed fits and those whose measure is NaN.
    n_failed : int
        Fits whose status is ``SINGULAR`` or ``NON_FINITE``, and those that raised an exception.
    n_exact_fit, n_max_iter : int
        Fits with those statuses. They are estimates, and so are used.
    """

    value: float
    stderr: float
    n_used: int
    n_failed: int
    n_exact_fit: int
    n_max_iter: int


@dataclass(frozen=True, repr=False, eq=False)
class Results(Versioned):
    """The table of a study, which prints as one.

    ``results[scenario, estimator, measure]`` is a `Cell`.

    Attributes
    ----------
    n_replications : int
        Those that the study asks for in each scenario.
    seed : int
        As `rng`, it repeats the study.
    warnings : dict
        For each ``(scenario, estimator)`` that raised an exception, the first one's text. Otherwise
        that of the first `FitWarning` it would have given, which speaks of one chunk.
    versions : tuple of str
        The releases of robust_xp that made the fits. A resumed study may have several.
    n_missing : dict
        For each ``(scenario, estimator)`` that `load` found unfinished, the replications to come.
    chunk_sizes : dict
        The size of each scenario's chunks, which with the seed decides the samples.
    """

    n_replications: int
    seed: int
    warnings: dict[tuple[str, str], str]
    _cells: dict[tuple[str, str, str], Cell]
    _parameters: dict[str, dict[str, Any]]
    versions: tuple[str, ...] = ()
    n_missing: dict[tuple[str, str], int] = dataclasses.field(default_factory=dict)
    chunk_sizes: dict[str, int] = dataclasses.field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        # A pickle of version 1 has no later field.
        vars(self).update(
            {"versions": (), "n_missing": {}, "chunk_sizes": {}} | current_state(state)
        )

    def __getitem__(self, key: tuple[str, str, str]) -> Cell:
        if not (isinstance(key, tuple) and len(key) == 3):
            raise TypeError(f"Use results[scenario, estimator, measure], not results[{key!r}].")
        if key not in self._cells:
            axis, name = next(
                x for x in zip(_AXES, key, strict=True) if x[1] not in self._names(x[0])
            )
            raise KeyError(f"There is no {axis} {name!r}, only {self._names(axis)}.")
        return self._cells[key]

    def to_frame(self) -> "pandas.DataFrame":
        """A tidy pandas frame, with a row for each cell.

        Its columns are ``scenario``, the scenarios' parameters, ``estimator``, ``measure`` and the
        fields of `Cell`. A parameter with one of those names gets the prefix ``scenario_``.
        """
        pandas = require("pandas", "simulate")
        taken = {*_AXES, *(field.name for field in dataclasses.fields(Cell))}
        columns = {x: f"scenario_{x}" if x in taken else x for x in self._parameter_names()}
        return pandas.DataFrame(
            {
                "scenario": scenario,
                **{column: self._parameters[scenario].get(x) for x, column in columns.items()},
                "estimator": estimator,
                "measure": measure,
                **vars(cell),
            }
            for (scenario, estimator, measure), cell in self._cells.items()
        )

    def plot(
        self, measure: str | None = None, *, x: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw one measure for every estimator, with bars of two standard errors.

        Parameters
        ----------
        measure : str, optional
            By default the first.
        x : str, optional
            A numeric parameter of the scenarios, to draw curves against: one for each estimator and
            each setting of the other parameters. By default each scenario gets a row of points.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            A cross marks a point where some fits failed.
        """
        measure = self._names("measure")[0] if measure is None else measure
        check_choice("measure", measure, self._names("measure"))
        curves = None if x is None else self._curves(x)
        if ax is None:
            ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        scenarios, estimators = self._names("scenario"), self._names("estimator")
        drawn = {}
        for e, estimator in enumerate(estimators):
            offset = 0.6 * ((e + 0.5) / len(estimators) - 0.5)
            rows = {name: row + offset for row, name in enumerate(scenarios)}
            for c, (setting, places) in enumerate((curves or {"": rows}).items()):
                cells = [self._cells[name, estimator, measure] for name in places]
                style = {"color": f"C{e}", "marker": "osD^v"[c % 5], "markersize": 4}
                label = f"{estimator}, {setting}" if setting else estimator
                drawn[label] = _draw(ax, list(places.values()), cells, curves is not None, style)
        if x is None:
            ax.set_yticks(range(len(scenarios)), _shortened(scenarios), parse_math=False)
            ax.set_ylim(len(scenarios) - 0.5, -0.5)
        else:
            ax.set_ylabel(measure, parse_math=False)
        ax.set_xlabel(measure if x is None else x, parse_math=False)
        legend = ax.legend(drawn.values(), [""] * len(drawn))
        for text, label in zip(legend.get_texts(), drawn, strict=True):
            text.set(text=label, parse_math=False)
        return ax

    def __repr__(self) -> str:
        measures, estimators = self._names("measure"), self._names("estimator")
        blocks = {
            scenario: [
                [f"  {name}", *(_text(self._cells[scenario, name, m]) for m in measures)]
                for name in estimators
            ]
            for scenario in self._names("scenario")
        }
        head = ["", *measures]
        rows = [head, *(row for block in blocks.values() for row in block)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

        def line(row: list[str], note: str = "") -> str:
            return "  ".join([*map(str.ljust, row, widths), note]).rstrip()

        lines = [f"{self.n_replications:,} replications (standard errors in brackets)", line(head)]
        for scenario, block in blocks.items():
            lines.append(scenario)
            lines += [
                line(x, self._note(scenario, e, measures))
                for x, e in zip(block, estimators, strict=True)
            ]
        if self.n_missing:
            lines.insert(0, "An unfinished study")
        if len(self.versions) > 1:
            lines.append(f"Mixes fits by versions {' and '.join(self.versions)} of robust_xp")
        return "\n".join(lines)

    def _note(self, scenario: str, estimator: str, measures: list[str]) -> str:
        cells = {measure: self._cells[scenario, estimator, measure] for measure in measures}
        first = cells[measures[0]]
        n_missing = self.n_missing.get((scenario, estimator), 0)
        counts = {
            "to come": n_missing,
            "failed": first.n_failed,
            "exact": first.n_exact_fit,
            "not converged": first.n_max_iter,
        }
        for measure, cell in cells.items():
            n_fits = self.n_replications - n_missing - cell.n_failed
            counts[f"without {measure}"] = n_fits - cell.n_used
        notes = [f"{count:,} {what}" for what, count in counts.items() if count]
        if (message := self.warnings.get((scenario, estimator))) is not None:
            if message.startswith(RAISED):
                notes.append(textwrap.shorten(message.removeprefix(RAISED), _LONGEST_NOTE))
            notes.append("see .warnings")
        return ", ".join(notes)

    def _names(self, axis: str) -> list[str]:
        return list(dict.fromkeys(key[_AXES.index(axis)] for key in self._cells))

    def _parameter_names(self) -> list[str]:
        return list(dict.fromkeys(name for bound in self._parameters.values() for name in bound))

    def _curves(self, x: str) -> dict[str, dict[str, float]]:
        """For each setting of the other parameters, its scenarios in the order of their `x`."""
        having = {k: v for k, v in self._parameters.items() if isinstance(v.get(x), Real)}
        if not having:
            raise ValueError(
                f"x must be a numeric parameter of the scenarios, not {x!r}. Their parameters are "
                f"{self._parameter_names()}."
            )
        varied = [
            name
            for name in self._parameter_names()
            if name != x and len({bound.get(name) for bound in having.values()}) > 1
        ]
        curves: dict[str, dict[str, float]] = {}
        for scenario, bound in sorted(having.items(), key=lambda item: item[1][x]):
            setting = ", ".join(f"{name}={bound[name]}" for name in varied if name in bound)
            curves.setdefault(setting, {})[scenario] = bound[x]
        return curves


def _shortened(names: list[str]) -> list[str]:
    """The names from a grid without the settings that they all share, and other names whole."""
    calls = [re.fullmatch(r"(\w+)\(([^()]*=[^()]*)\)", name) for name in names]
    if not all(calls):
        return names
    parts = [[call[1], *call[2].split(", ")] for call in calls if call]
    shared = set.intersection(*map(set, parts))
    return [", ".join(x for x in own if x not in shared) or own[0] for own in parts]


def _draw(ax: Any, places: list[float], cells: list[Cell], is_curve: bool, style: Any) -> Any:
    values = np.array([cell.value if math.isfinite(cell.value) else np.nan for cell in cells])
    errors = [2 * cell.stderr if math.isfinite(cell.stderr) else np.nan for cell in cells]
    points = np.array([places, values] if is_curve else [values, places])
    bars = {"yerr": errors} if is_curve else {"xerr": errors, "linestyle": "none"}
    drawn = ax.errorbar(*points, **bars, **style)
    if any(failed := [cell.n_failed > 0 for cell in cells]):
        ax.plot(*points[:, failed], "kx", markersize=10)
    return drawn


def _text(cell: Cell) -> str:
    """The value and its error, to the error's second digit."""
    if not (math.isfinite(cell.stderr) and cell.stderr > 0):
        return f"{cell.value:.4g}"
    decimals = max(1 - math.floor(math.log10(cell.stderr)), 0)
    if decimals > 8 or abs(cell.value) >= 1e8:
        return f"{cell.value:.4g} ({cell.stderr:.2g})"
    return f"{cell.value:.{decimals}f} ({cell.stderr:.{decimals}f})"
