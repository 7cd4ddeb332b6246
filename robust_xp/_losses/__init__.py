"""The losses behind `robust_xp.losses`, and the look-up by name."""

import difflib
import functools
from collections.abc import Callable

from .base import Loss
from .named import LQQ, Biweight, Hampel, Huber, Optimal, Rocke
from .tabulated import Tabulated
from .tanh import Tanh

Loss._tabulate = Tabulated

_BY_NAME: dict[str, Callable[[], Loss]] = {
    "biweight": Biweight,
    "bisquare": Biweight,
    "optimal": Optimal,
    "hampel": Hampel,
    "lqq": LQQ,
    "tanh": Tanh,
    "huber": Huber,
}


def resolve_loss(loss: str | Loss, *, dim: int | None = None, bounded: bool = False) -> Loss:
    """The loss that `loss` stands for, in `dim` dimensions or, for None, in a regression."""
    if isinstance(loss, str):
        loss = _named(loss, dim or 1)
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise TypeError(f"loss must be a name or an object, not a class: pass {loss.__name__}().")
    if not isinstance(loss, Loss):
        raise TypeError(f"loss must be a name or an object from robust_xp.losses, not {loss!r}.")
    loss = loss._resolved()
    if dim is None and isinstance(loss, Rocke):
        raise ValueError("Rocke's loss is for scatter only. For regression, use 'biweight'.")
    if bounded and not loss.bounded:
        raise ValueError(
            f"The {loss.name} loss is unbounded, so it has no breakdown point and suits only M and "
            "GM regression. Use a bounded loss such as 'biweight'."
        )
    return loss


@functools.cache
def _named(name: str, dim: int) -> Loss:
    if name == "rocke":
        return Rocke(dim)
    if name not in _BY_NAME:
        known = ", ".join(map(repr, [*_BY_NAME, "rocke"]))
        nearest = difflib.get_close_matches(name.strip().lower(), [*_BY_NAME, "rocke"], n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"Unknown loss {name!r}. Choose from {known}.{hint}")
    return _BY_NAME[name]()
