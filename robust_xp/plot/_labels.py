"""Labels beside points, placed so that they do not cover each other."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._util.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Artist: Any = require("matplotlib.artist", "plot").Artist

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}

_FONT_SIZE = 8.0
_LONGEST = 24
_SPACE = np.array([2.0, 0.5])  # points around a label, so that "2" and "1" never read as "21"
_MARKER = 2.5  # half a marker's width, in points

# The places to try, nearest first: a gap in points between marker and label, and a direction.
_ANGLES = np.radians([0, 180, 90, 270, 45, 135, 315, 225, 20, 160, 340, 200, 70, 110, 250, 290])
_GAPS = np.repeat([3.0, 11.0, 20.0, 32.0], _ANGLES.size)
_DIRECTIONS = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (4, 1))
_ALONG = np.linspace(0.1, 0.9, 9)[:, None]  # where a leader is checked for crossings


def label_points(
    ax: "Axes", points: np.ndarray, names: list[str], obstacles: np.ndarray, outward: bool = False
) -> None:
    """Label the points, most important first, and keep the labels off the `obstacles`.

    With `outward`, labels prefer the side of their point that faces away from the middle.
    """
    leader = {"arrowstyle": "-", "linewidth": 0.4, "color": "grey", "shrinkA": 0, "shrinkB": 2}
    backing = {"boxstyle": "square,pad=0.05", "color": "white", "alpha": 0.7, "linewidth": 0}
    texts = [
        ax.annotate(
            _shortened(name), tuple(point), (0, 0), textcoords="offset points", ha="center",
            va="center", fontsize=_FONT_SIZE, in_layout=False, arrowprops=leader, bbox=backing,
            **AS_TYPED,
        )
        for point, name in zip(points, names, strict=True)
    ]  # fmt: skip
    for earlier in [each for each in ax.artists if isinstance(each, _Placer)]:
        texts, obstacles = earlier._texts + texts, np.vstack([earlier._obstacles, obstacles])
        earlier.remove()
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
        if not self._texts:
            return
        ax, to_points = self.axes, 72 / self.axes.figure.dpi
        low, high = ax.bbox.get_points() * to_points
        anchors = ax.transData.transform([text.xy for text in self._texts]) * to_points
        markers = ax.transData.transform(self._obstacles) * to_points
        # Boxes are rows of a centre and half a size.
        labels, leaders = np.empty((0, 4)), np.empty((0, 2))
        if ax.get_legend() is not None:
            corners = ax.get_legend().get_window_extent(renderer).get_points() * to_points
            labels = np.r_[corners.mean(axis=0), np.ptp(corners, axis=0) / 2][None]
        for text, anchor in zip(self._texts, anchors, strict=True):
            font = text.get_fontproperties()
            width = renderer.get_text_width_height_descent(text.get_text(), font, False)[0]
            width /= renderer.points_to_pixels(1)
            half = np.array([width, 1.1 * text.get_fontsize()]) / 2 + _SPACE
            offsets = _DIRECTIONS * (half + _GAPS[:, None])
            places = anchor + offsets
            paths = anchor + _ALONG * (_DIRECTIONS * _GAPS[:, None])[:, None, :]
            free = np.all((places - half >= low) & (places + half <= high), axis=1)
            free &= np.all((anchor >= low) & (anchor <= high))
            free &= ~_meet(places, labels[:, :2], half + labels[:, 2:])
            free &= ~_meet(places, leaders, half) & ~_meet(places, anchors, half + _MARKER / 2)
            free &= ~_meet(paths, labels[:, :2], labels[:, 2:]).any(axis=1)
            text.set_visible(free.any())
            if not free.any():
                continue
            near = markers[np.all(np.abs(markers - anchor) < 2 * half + _GAPS[-1], axis=1)]
            covers = _meet(places, np.unique(near.round(), axis=0), half + _MARKER / 2)
            inward = _DIRECTIONS[:, 0] * np.sign((low + high)[0] / 2 - anchor[0]) > -0.5
            # Among the ends of lines, a label is clear only level with its own or on a leader.
            beside = _GAPS[0] == _GAPS
            askew = beside & (np.abs(_DIRECTIONS[:, 1]) > 0.1)
            # Without a leader, a label must be nearer to its own point than to any other.
            others = anchors[np.any(np.abs(anchors - anchor) > 1, axis=1)]
            unclear = beside & _meet(places, others, half + _GAPS[0]) & (not self._outward)
            best = np.argmin(
                8 * ~free + 4 * ((inward | askew) & self._outward) + 2 * unclear + covers
            )
            labels = np.vstack([labels, np.r_[places[best], half]])
            leaders = np.vstack([leaders, paths[best]])
            text.xyann = tuple(offsets[best])
            text.arrow_patch.set_visible(not beside[best])


def _meet(places: np.ndarray, centres: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether each place lies within `reach` of any of the centres."""
    return np.all(np.abs(places[..., None, :] - centres) < reach, axis=-1).any(axis=-1)
