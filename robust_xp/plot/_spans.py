"""Axes that show far values at their true size without flattening the rest."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._util.extras import require

ticker: Any = require("matplotlib.ticker", "plot")

_BULK = 6  # median absolute deviations: the values that an axis must keep apart
_LINEAR_REACH = 8  # widths of the bulk: a linear axis that reached farther would flatten it
_LOG_REACH = 1e9  # widths of the bulk, beyond which a value is off the scale
_TAIL = 0.6  # the most room for a logarithmic end, as a share of the linear part's
_GAP = 0.12  # between the scale and the values off it, as a share of the axis


class Bend(NamedTuple):
    """A scale that is linear from `low` to `high`, and logarithmic beyond."""

    low: float
    high: float
    squeeze: float

    def forward(self, values: ArrayLike) -> np.ndarray:
        inner, width = np.clip(values, self.low, self.high), self.high - self.low
        excess = (values - inner) / width
        tail = np.sign(excess) * self.squeeze * np.log1p(2 * np.abs(excess))
        return (inner - self.low) / width + tail

    def inverse(self, places: ArrayLike) -> np.ndarray:
        inner = np.clip(places, 0, 1)
        with np.errstate(over="ignore"):
            excess = np.sign(places - inner) * np.expm1(np.abs(places - inner) / self.squeeze) / 2
            return self.low + (inner + excess) * (self.high - self.low)


class Span(NamedTuple):
    """The part of an axis that is to scale. What lies outside is drawn in a margin beyond it."""

    low: float
    high: float
    bend: Bend | None = None
    margins: tuple[bool, bool] = (False, False)

    def extended(self, below: float, above: float) -> tuple[float, float]:
        """The ends, moved out by shares of the length on paper."""
        low, high = (self.low, self.high)
        if self.bend is not None:
            low, high = self.bend.forward(np.array([low, high]))
        ends = np.array([low - (below * high - below * low), high + (above * high - above * low)])
        low, high = ends if self.bend is None else self.bend.inverse(ends)
        return low, high

    def pinned(self, values: np.ndarray) -> np.ndarray:
        below, above = self.extended(_GAP, _GAP)
        return np.select([values < self.low, values > self.high], [below, above], values)

    def padded(self, share: float = 0.07) -> tuple[float, float]:
        return self.extended(*(share + _GAP * margin for margin in self.margins))

    def scale_ends(self) -> tuple[float, float]:
        """Where the margins begin."""
        return self.extended(_GAP / 2, _GAP / 2)

    def widened(self, curve: np.ndarray) -> "Span":
        """The span with room for a curve, unless that would squeeze what it holds."""
        low, high = self.extended(1, 1)
        if any(self.margins) or not low <= curve.min() <= curve.max() <= high:
            return self
        return self._replace(low=min(self.low, curve.min()), high=max(self.high, curve.max()))

    def near(self, values: np.ndarray) -> np.ndarray:
        """The values of a curve, with NaN for those in a margin or too far out to be drawn."""
        low, high = np.where(self.margins, self.scale_ends(), self.extended(1000, 1000))
        return np.where((values >= low) & (values <= high), values, np.nan)


def span_of(
    values: np.ndarray, guides: Sequence[float] | np.ndarray = (), straight: bool = False
) -> Span:
    """A span for the values and `guides`, with logarithmic ends if some values are far out.

    A `straight` span, for a plot whose lines must stay straight, puts those off the scale.
    """
    guides = np.asarray(guides, dtype=float)
    guides, finite = guides[np.isfinite(guides)], values[np.isfinite(values)]
    low, high = _range(np.concatenate([_bulk(finite, guides), guides]))
    width, bend = high - low, None

    def within(reach: float) -> np.ndarray:
        with np.errstate(over="ignore"):
            return finite[(finite >= low - reach * width) & (finite <= high + reach * width)]

    shown = within(_LINEAR_REACH)
    if not straight and (farther := within(_LOG_REACH)).size > shown.size:
        shown = farther
        excess = max(low - shown.min(), shown.max() - high) / width
        bend = Bend(low - 0.05 * width, high + 0.05 * width, _TAIL / np.log1p(2 * excess))
    low, high = _range(np.concatenate([shown, [low, high]]))
    return Span(low, high, bend, (bool(np.any(values < low)), bool(np.any(values > high))))


def _bulk(values: np.ndarray, guides: np.ndarray) -> np.ndarray:
    if not values.size:
        return values
    with np.errstate(over="ignore"):
        deviations = np.abs(values - np.quantile(values, 0.5, method="lower"))
        spread = np.quantile(deviations, 0.5, method="lower")
        if spread == 0 and deviations.any() and not (guides.size and np.ptp(guides)):
            spread = np.quantile(deviations[deviations > 0], 0.5, method="lower")
        return values[deviations <= _BULK * spread]


def _range(values: np.ndarray) -> tuple[float, float]:
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    spare = (abs(low) or 1) / 2 if low == high else 0
    return low - spare, high + spare


def number(value: float, _: object = None) -> str:
    """A round number as an axis or a key shows it."""
    value = float(f"{value:.12g}")
    is_short = abs(value) >= 1e6 and float(f"{value:.3g}") == value
    return (f"{value:.3g}" if is_short else f"{value + 0:,.12g}").replace("-", "\N{MINUS SIGN}")


class Ticks(ticker.Locator):
    """Round values at about even distances on paper, and none in the margins."""

    def __init__(self, span: Span) -> None:
        self._span = span

    def __call__(self) -> np.ndarray:
        span = self._span
        view = np.sort(self.axis.get_view_interval())
        low, high = np.clip(view, *np.where(span.margins, span.scale_ends(), [-np.inf, np.inf]))
        if span.bend is None:
            return _round_values(low, high, 7)
        bend = span.bend
        start, end = bend.forward(np.array([low, high]))
        step = (end - start) / 9
        inner = np.clip([low, high], bend.low, bend.high)
        ticks = (
            list(_round_values(inner[0], inner[1], np.ptp(bend.forward(inner)) / step))
            if step
            else []
        )
        for value in bend.inverse(np.linspace(start, end, 40)):
            if not bend.low <= value <= bend.high:
                reach = max(abs(value - bend.low), abs(value - bend.high))
                units = 10 ** np.floor(np.log10(reach)) * np.array([1, 10])
                ticks += list(units * np.round(value / units))
        return _spaced(ticks, bend, step, low, high)


def _round_values(low: float, high: float, count: float) -> np.ndarray:
    if low == high:
        return np.array([])
    ticks = ticker.MaxNLocator(max(int(count), 2), steps=[1, 2, 5, 10]).tick_values(low, high)
    return ticks[(ticks >= low) & (ticks <= high)]


def _spaced(ticks: list[float], bend: Bend, step: float, low: float, high: float) -> np.ndarray:
    """The ticks of the linear part, and the roundest of the others that keep `step` apart."""
    kept = [tick for tick in ticks if bend.low <= tick <= bend.high]
    for tick in sorted(set(ticks) - set(kept), key=_roundness):
        apart = np.abs(bend.forward(np.array(kept)) - bend.forward(tick)) >= 0.8 * step
        if low <= tick <= high and apart.all():
            kept.append(tick)
    return np.unique(kept)


def _roundness(tick: float) -> tuple[int, int, float]:
    """Sorts 1,000 before 500, 500 before 900, and 900 before 120."""
    digits = f"{abs(tick):.11e}".split("e")[0].replace(".", "").rstrip("0")
    return len(digits), {"1": 0, "2": 1, "5": 1}.get(digits, 2), -abs(tick)
