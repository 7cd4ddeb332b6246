"""Losses, and what their tuning trades."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

from .._backend import public
from .._data import check_choice, check_count, check_share
from .._losses import Loss, resolve_loss
from .._util.types import LossName
from ..tuning import loss_properties, tuning_constant
from ._canvas import PALETTE, Axes, finish, new_axes

_CURVES = {"rho": "Loss", "psi": "Psi", "weight": "Weight"}
_MEASURES = ("efficiency", "shape_efficiency", "scale_efficiency")


@public
def loss_curves(
    loss: LossName | Loss | Sequence[LossName | Loss] = ("biweight", "optimal", "hampel"),
    *,
    curve: Literal["rho", "psi", "weight"] = "rho",
    breakdown: float | None = None,
    efficiency: float | None = None,
    dim: int = 1,
    ax: Axes | None = None,
) -> Axes:
    """The loss, psi or weight function of one or more losses, tuned alike.

    Parameters
    ----------
    loss : str, Loss, or a sequence of them
        The losses to draw, from `robust_xp.losses`.
    curve : {"rho", "psi", "weight"}
        So that losses compare, psi is drawn as the residual times its weight.
    breakdown, efficiency : float, optional
        What to tune for; by default an efficiency of 0.95.
    dim : int
        The number of variables; 1 for regression.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> ax = rx.plot.loss_curves(["biweight", "huber"], curve="psi", ax=Figure().subplots())
    >>> [line.get_label() for line in ax.lines]
    ['biweight, c = 4.69', 'huber, c = 1.34']
    """
    check_choice("curve", curve, _CURVES)
    if breakdown is not None and efficiency is not None:
        raise ValueError("Give breakdown or efficiency, not both.")
    if breakdown is None:
        target = {
            "efficiency": check_share("efficiency", 0.95 if efficiency is None else efficiency)
        }
    else:
        target = {"breakdown": check_share("breakdown", breakdown)}
    dim = check_count("dim", dim)
    losses = [resolve_loss(each, dim=dim) for each in _several("loss", loss)]
    constants = [tuning_constant(each, dim=dim, **target) for each in losses]
    spans = [1.2 if each.bounded and each._reach == 1 else 3 for each in losses]  # in units of c
    end = max(c * span for c, span in zip(constants, spans, strict=True))
    u = np.linspace(0, end, 401)

    ax = new_axes(ax)
    for each, c, style in zip(losses, constants, _styles(), strict=False):
        values = each.rho(u, c) if curve == "rho" else each.weight(u, c)
        ax.plot(
            u, values * u if curve == "psi" else values, label=f"{each.name}, c = {c:.3g}", **style
        )
    return finish(ax, "|Residual| / scale" if dim == 1 else "Distance", _CURVES[curve])


@public
def efficiency(
    loss: LossName | Loss = "biweight",
    *,
    dim: int | Sequence[int] = (1, 2, 5, 10, 20),
    measure: Literal["efficiency", "shape_efficiency", "scale_efficiency"] = "efficiency",
    ax: Axes | None = None,
) -> Axes:
    """The normal efficiency of the S-estimator against its breakdown point, in each dimension.

    Parameters
    ----------
    loss : str or Loss
        A loss from `robust_xp.losses`, or its name.
    dim : int, or a sequence of them
        The number of variables; 1 for regression.
    measure : {"efficiency", "shape_efficiency", "scale_efficiency"}
        The efficiency for location or regression, for an off-diagonal element of the scatter
        matrix, or for a diagonal one.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Examples
    --------
    >>> import robust_xp as rx
    >>> from matplotlib.figure import Figure
    >>> (line,) = rx.plot.efficiency(dim=1, ax=Figure().subplots()).lines
    >>> line.get_xydata()[-1].round(3)
    array([0.5  , 0.287])
    """
    check_choice("measure", measure, _MEASURES)
    breakdowns = np.linspace(0.01, 0.5, 50)
    curves = []
    for each in _several("dim", dim):
        c = tuning_constant(loss, dim=each, breakdown=breakdowns)
        curves.append((f"dim = {each}", getattr(loss_properties(loss, c, dim=each), measure)))
    ax = new_axes(ax)
    for (label, values), style in zip(curves, _styles(), strict=False):
        ax.plot(breakdowns, values, label=label, **style)
    return finish(ax, "Breakdown point", measure.replace("_", " ").capitalize())


def _several(name: str, value: object) -> list[Any]:
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"{name} is empty.")
    return values


def _styles() -> Iterator[dict[str, Any]]:
    dashes = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
    for colour, dash in zip(itertools.cycle(PALETTE), itertools.cycle(dashes)):
        yield {"color": colour, "linestyle": dash}
