"""Colours, axis ranges, markers and text, the same in every plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._extras import require
from ._labels import AS_TYPED, label_points
from ._rows import Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes: TypeAlias = Any

# Okabe and Ito's palette. Markers and dashes differ too, so that colour is never the only cue.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = PALETTE = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9",
)  # fmt: skip
GREY, DARK = "#8C8C8C", "#404040"

_AXIS_LIMIT = 60  # in median absolute deviations, beyond which a value is off the scale
_MANY_POINTS = 2000


def new_axes(ax: Axes | None) -> Axes:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax


class Span(NamedTuple):
    """The part of an axis that is to scale. What lies outside is drawn at its ends."""

    low: float
    high: float

    def pinned(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self.low, self.high)

    def padded(self, share: float = 0.07) -> tuple[float, float]:
        margin = share * self.high - share * self.low
        return self.low - margin, self.high + margin

    def widened(self, curve: np.ndarray) -> "Span":
        """The span with room for a curve, unless that would squeeze what it holds."""
        low, high = self.padded(1)
        if not low <= curve.min() <= curve.max() <= high:
            return self
        return Span(min(self.low, curve.min()), max(self.high, curve.max()))

    def near(self, values: np.ndarray) -> np.ndarray:
        """The values of a curve, with NaN for those too far out to be drawn."""
        low, high = self.padded(1000)
        return np.where((values >= low) & (values <= high), values, np.nan)


def span_of(values: np.ndarray, guides: Sequence[float] | np.ndarray = ()) -> Span:
    """A span that holds the `guides` and all values but the hugely distant."""
    guides = np.asarray(guides, dtype=float)
    guides = guides[np.isfinite(guides)]
    shown = values[np.isfinite(values)]
    if shown.size:
        with np.errstate(over="ignore"):
            deviations = np.abs(shown - np.quantile(shown, 0.5, method="lower"))
            spread = np.quantile(deviations, 0.5, method="lower")
            if spread == 0 and deviations.any():
                spread = np.quantile(deviations[deviations > 0], 0.5, method="lower")
            limit = _AXIS_LIMIT * max(spread, np.ptp(guides) / 3 if guides.size else 0)
        shown = shown[deviations <= limit]
    shown = np.concatenate([shown, guides])
    low, high = (shown.min(), shown.max()) if shown.size else (0.0, 0.0)
    if low == high:
        low, high = low - (abs(low) or 1) / 2, high + (abs(low) or 1) / 2
    gap = 0.1 * high - 0.1 * low
    return Span(low - gap * np.any(values < low), high + gap * np.any(values > high))


def draw_rows(
    ax: Axes,
    rows: Rows,
    x: np.ndarray,
    y: np.ndarray,
    spans: tuple[Span, Span],
    max_labels: int,
) -> None:
    """Draw a point for each row, and label the flagged ones."""
    set_view(ax, *spans)
    at_x, at_y = spans[0].pinned(x), spans[1].pinned(y)
    markers = np.select(
        [y > at_y, y < at_y, x > at_x, x < at_x, rows.flagged], ["^", "v", ">", "<", "D"], "o"
    )
    crowded = x.size > _MANY_POINTS
    for flagged, colour in ((False, GREY), (True, VERMILION)):
        group = rows.flagged == flagged
        label = f"flagged ({np.count_nonzero(group):,})" if flagged else None
        for marker in "oD^v<>":
            chosen = group & (markers == marker)
            if chosen.any():
                size = 45 if marker not in "oD" else 4 if crowded else 18
                ax.scatter(
                    at_x[chosen], at_y[chosen], size, colour, marker=marker, label=label,
                    linewidths=0, alpha=0.5 if crowded else 0.9, rasterized=crowded, zorder=2,
                )  # fmt: skip
                label = None
    worst = rows.worst(max_labels)
    points = np.column_stack([at_x, at_y])
    label_points(ax, points[worst], rows.names(worst), obstacles=points[rows.flagged])


def set_view(ax: Axes, across: Span, up: Span) -> None:
    """Show the spans, and whatever the axes held before."""
    if ax.has_data():
        held = ax.dataLim
        across, up = (
            Span(min(span.low, low), max(span.high, high))
            for span, (low, high) in ((across, held.intervalx), (up, held.intervaly))
        )
    ax.set_xlim(across.padded())
    ax.set_ylim(up.padded())


def draw_index_plot(
    ax: Axes, rows: Rows, values: np.ndarray, guides: Sequence[float], max_labels: int
) -> None:
    spans = Span(0, rows.positions[-1]), span_of(values, guides)
    draw_rows(ax, rows, rows.positions, values, spans, max_labels)
    ax.locator_params(axis="x", integer=True)


def draw_band(ax: Axes, heights: Sequence[float], label: str, style: str = "--") -> None:
    for i, height in enumerate(heights):
        ax.axhline(height, color=BLUE, linestyle=style, linewidth=1, label=None if i else label)


def draw_classical(ax: Axes, x: np.ndarray, y: np.ndarray, label: str) -> None:
    """A curve that outliers may have carried out of sight, which its label then says."""
    across, up = Span(*ax.get_xlim()), Span(*ax.get_ylim())
    in_sight = np.any((across.pinned(x) == x) & (up.pinned(y) == y))
    label = label if in_sight else f"{label} (off the scale)"
    ax.plot(across.near(x), up.near(y), "--", color=DARK, linewidth=1.2, label=label)


def draw_diagonal(ax: Axes) -> None:
    ends = ax.get_xlim()
    ax.plot(ends, ends, color=DARK, linewidth=0.8, zorder=1)


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Name the axes and add the legend. No text is read as mathtext or TeX."""
    ax.set_xlabel(xlabel, **AS_TYPED)
    ax.set_ylabel(ylabel, **AS_TYPED)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(loc="best", fontsize="small", framealpha=0.6).get_texts():
            text.set(**AS_TYPED)
    return ax


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"
