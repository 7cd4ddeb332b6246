"""Labels beside points, placed so that they do not cover each other."""

from typing import Any

import numpy as np

from .._extras import require

Artist: Any = require("matplotlib.artist", "plot").Artist

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}

_FONT_SIZE = 8.0
_LONGEST = 24
_MOST_OBSTACLES = 200

# The places to try, nearest first: a gap in points between marker and label, and a direction.
_ANGLES = np.radians([0, 180, 90, 270, 45, 135, 315, 225, 20, 160, 340, 200])
_GAPS = np.repeat([4.0, 14.0, 26.0], _ANGLES.size)
_DIRECTIONS = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (3, 1))


def label_points(
    ax: Any, points: np.ndarray, names: list[str], obstacles: np.ndarray, outward: bool = False
) -> None:
    """Label the points, most important first, and keep the labels off the `obstacles`.

    With `outward`, labels prefer the side of their point that faces away from the middle.
    """
    leader = {"arrowstyle": "-", "linewidth": 0.4, "color": "grey", "shrinkA": 0, "shrinkB": 2}
    texts = [
        ax.annotate(
            _shortened(name), tuple(point), (0, 0), textcoords="offset points", ha="center",
            va="center", fontsize=_FONT_SIZE, in_layout=False, arrowprops=leader, **AS_TYPED,
        )
        for point, name in zip(points, names, strict=True)
    ]  # fmt: skip
    # Where markers are too many to avoid, labels go on top of them.
    obstacles = obstacles if len(obstacles) <= _MOST_OBSTACLES else points
    ax.add_artist(_Placer(texts, obstacles, outward))


def label_width(name: str) -> float:
    """About how wide a label is, in points."""
    return _FONT_SIZE * (0.65 * len(_shortened(name)) + 0.2)


def _shortened(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= _LONGEST else f"{name[: _LONGEST - 1]}…"


class _Placer(Artist):
    """Places the labels just before they are drawn, when the axes' size and zoom are known."""

    zorder = 0

    def __init__(self, texts: list[Any], obstacles: np.ndarray, outward: bool) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._texts, self._obstacles, self._outward = texts, obstacles, outward

    def draw(self, renderer: Any) -> None:
        """Give each label, in turn, the nearest free place. One that finds none is hidden."""
        ax, to_points = self.axes, 72 / self.axes.figure.dpi
        low, high = ax.bbox.get_points() * to_points
        # What is taken, as boxes with a centre and half a size.
        centres = ax.transData.transform(self._obstacles) * to_points
        halves = np.full_like(centres, 2.0)
        for text in self._texts:
            half = np.array([label_width(text.get_text()), 1.1 * _FONT_SIZE]) / 2
            half *= text.get_fontsize() / _FONT_SIZE
            anchor = ax.transData.transform(text.xy) * to_points
            offsets = _DIRECTIONS * (half + _GAPS[:, None])
            places = anchor + offsets
            inside = np.all((places - half >= low) & (places + half <= high), axis=1)
            overlaps = np.all(np.abs(places[:, None] - centres) < half + halves, axis=2)
            free = np.flatnonzero(inside & ~overlaps.any(axis=1))
            text.set_visible(free.size > 0)
            if free.size:
                inward = _DIRECTIONS[free, 0] * np.sign((low + high)[0] / 2 - anchor[0]) > -0.5
                # Among the ends of lines, a label is clear only level with its own or on a leader.
                askew = (_GAPS[free] == _GAPS[0]) & (np.abs(_DIRECTIONS[free, 1]) > 0.1)
                best = free[np.argmin((inward | askew) & self._outward)]
                centres, halves = np.vstack([centres, places[best]]), np.vstack([halves, half])
                text.xyann = tuple(offsets[best])
                text.arrow_patch.set_visible(_GAPS[best] > _GAPS[0])
