"""Colours, views, markers and text, the same in every plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._util.extras import require
from ._labels import AS_TYPED, label_points
from ._rows import Rows
from ._spans import Span as Span
from ._spans import Ticks, number
from ._spans import span_of as span_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes: TypeAlias = Any

# Okabe and Ito's palette. Markers and dashes differ too, so that colour is never the only cue.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = PALETTE = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9",
)  # fmt: skip
GREY, DARK = "#8C8C8C", "#404040"

_SHADES = {"logarithmic scale": "#EAF1F7", "off the scale": "#E6E6E6"}
_MANY_POINTS = 2000
_LABEL_ROOM = 8  # points between the key and the data


def new_axes(ax: Axes | None) -> Axes:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax


class Kind(NamedTuple):
    """Flagged rows that share a marker and an entry in the key."""

    name: str
    chosen: np.ndarray
    colour: str = VERMILION
    marker: str = "D"


def draw_rows(
    ax: Axes,
    rows: Rows,
    x: np.ndarray,
    y: np.ndarray,
    spans: tuple[Span, Span],
    max_labels: int,
    kinds: Sequence[Kind] | None = None,
) -> None:
    """Draw a point for each row, and label the flagged ones, which `kinds` may tell apart."""
    set_view(ax, *spans)
    at_x, at_y = spans[0].pinned(x), spans[1].pinned(y)
    sides = [y > spans[1].high, y < spans[1].low, x > spans[0].high, x < spans[0].low]
    arrows = np.select(sides, ["^", "v", ">", "<"], "")
    crowded = x.size > _MANY_POINTS
    kinds = [Kind("flagged", rows.flagged)] if kinds is None else kinds
    for name, group, colour, marker in [Kind("", ~rows.flagged, GREY, "o"), *kinds]:
        count = np.count_nonzero(group)
        label = f"{name} ({count:,})" if name else None
        for arrow in ("", *"^v<>"):
            chosen = group & (arrows == arrow)
            if chosen.any():
                faint = crowded and count > _MANY_POINTS / 20
                size = (
                    45 if arrow else (5 if faint else 18) + 14 * (marker == "P")
                )  # a cross is thin
                ax.scatter(
                    at_x[chosen], at_y[chosen], size, colour, marker=arrow or marker, label=label,
                    linewidths=0, alpha=0.5 if faint else 0.9, rasterized=crowded, zorder=2,
                )  # fmt: skip
                label = None
    for side, arrow, values in zip(sides, "^v><", (y, y, x, x), strict=True):
        key_off_scale(ax, values[side], arrow)
    worst = rows.worst(max_labels)
    points = np.column_stack([at_x, at_y])
    label_points(ax, points[worst], rows.names(worst), obstacles=points)


def key_off_scale(ax: Axes, values: np.ndarray, arrow: str) -> None:
    """Give the true size of the values in one margin."""
    if values.size:
        ends = dict.fromkeys(number(float(f"{end:.4g}")) for end in (values.min(), values.max()))
        sizes = " to ".join(ends).replace("inf", "\N{INFINITY}")
        ax.scatter([], [], 30, DARK, marker=arrow, linewidths=0, label=f"off the scale: {sizes}")


def key_note(ax: Axes, text: str) -> None:
    ax.scatter([], [], 0, GREY, label=text)


def set_view(ax: Axes, across: Span, up: Span) -> None:
    """Show the spans, and whatever the axes held before."""
    if ax.has_data():
        held = ax.dataLim
        across, up = (
            span._replace(low=min(span.low, low), high=max(span.high, high))
            for span, (low, high) in ((across, held.intervalx), (up, held.intervaly))
        )
    set_axis(ax, "x", across)
    set_axis(ax, "y", up)


def set_axis(ax: Axes, name: str, span: Span) -> None:
    """Give the axis `name` the span's scale and limits, and shade what is not linear."""
    if span.bend is not None:
        getattr(ax, f"set_{name}scale")(
            "function", functions=(span.bend.forward, span.bend.inverse)
        )
    limits = span.padded()
    getattr(ax, f"set_{name}lim")(limits)
    axis = getattr(ax, f"{name}axis")
    if span.bend is not None or any(span.margins):
        axis.set_major_locator(Ticks(span))
        axis.set_major_formatter(number)

    def shade(start: float, end: float, meaning: str, keyed: bool) -> None:
        draw = ax.axvspan if name == "x" else ax.axhspan
        held = ax.dataLim.frozen()
        patch = draw(start, end, color=_SHADES[meaning], linewidth=0, zorder=0)
        ax.dataLim.set(held)
        if keyed and meaning not in ax.get_legend_handles_labels()[1]:
            patch.set_label(meaning)

    if span.bend is not None:
        beyond = span.low < span.bend.low, span.high > span.bend.high
        for start, end, is_used in zip(span.bend[:2], span.extended(1, 1), beyond, strict=True):
            if is_used:
                shade(start, end, "logarithmic scale", keyed=True)
    for start, end, is_used in zip(
        span.scale_ends(), span.extended(1, 1), span.margins, strict=True
    ):
        if is_used:
            shade(start, end, "off the scale", keyed=False)


def draw_index_plot(
    ax: Axes, rows: Rows, values: np.ndarray, guides: Sequence[float], max_labels: int
) -> None:
    spans = Span(0, rows.positions[-1]), span_of(values, guides)
    draw_rows(ax, rows, rows.positions, values, spans, max_labels)
    ax.locator_params(axis="x", integer=True)


def draw_band(ax: Axes, heights: Sequence[float], label: str, style: str = "--") -> None:
    for i, height in enumerate(heights):
        ax.axhline(height, color=BLUE, linestyle=style, linewidth=1, label=None if i else label)


def draw_classical(
    ax: Axes, x: np.ndarray, y: np.ndarray, label: str, spans: tuple[Span, Span] | None = None
) -> None:
    """A curve that outliers may have carried out of sight, which its label then says."""
    view = Span(*ax.get_xlim()), Span(*ax.get_ylim())
    across, up = spans or view
    x, y = across.near(x), up.near(y)
    in_sight = np.any((view[0].pinned(x) == x) & (view[1].pinned(y) == y))
    label = label if in_sight else f"{label} (off the scale)"
    ax.plot(x, y, "--", color=DARK, linewidth=1.2, label=label)


def draw_diagonal(ax: Axes) -> None:
    scale = ax.xaxis.get_transform()  # the line bends where an axis does
    start, end = scale.transform(np.array(ax.get_xlim()))
    x = scale.inverted().transform(np.linspace(start, end, 200))
    ax.plot(x, x, color=DARK, linewidth=0.8, zorder=1)


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Name the axes and add the key. No text is read as mathtext or TeX."""
    ax.set_xlabel(xlabel, **AS_TYPED)
    ax.set_ylabel(ylabel, **AS_TYPED)
    if ax.get_legend_handles_labels()[0]:
        _add_key(ax)
    return ax


def _add_key(ax: Axes) -> None:
    """Put the key where it covers no data, or else in new room at the top."""

    def key(**place: Any) -> Any:
        legend = ax.legend(
            fontsize="small", framealpha=0.8, labelspacing=0.3, handlelength=1.6,
            handletextpad=0.5, columnspacing=1, **place,
        )  # fmt: skip
        for text in legend.get_texts():
            text.set(**AS_TYPED)
        return legend.get_window_extent()

    drawn = [each.get_offsets() for each in ax.collections] + [
        line.get_xydata() for line in ax.lines if np.isnan(line.get_xydata()).any()
    ]
    points = ax.transData.transform(np.concatenate([np.empty((0, 2)), *drawn]))
    room = _LABEL_ROOM * ax.figure.dpi / 72
    for corner in ("upper right", "upper left", "lower right", "lower left", "center right"):
        if not key(loc=corner).padded(room).count_contains(points):
            if not drawn:  # curves alone, which Matplotlib avoids well
                key(loc="best")
            return
    box = key(loc="upper center", ncols=2)
    if box.width > ax.bbox.width:
        box = key(loc="upper right")
    share = min((ax.bbox.y1 - box.y0) / ax.bbox.height, 0.5)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(*scale.inverted().transform(np.array([low, low + (high - low) / (1 - share)])))


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"
