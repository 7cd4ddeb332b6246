"""The robust final prediction error: Akaike's criterion for an M-estimator.

``RFPE = mean(rho(u)) + (k / n) mean(psi(u)^2) / mean(psi'(u))``, where ``psi = rho'``.
"""

from .._backend import Array, namespace
from .._losses import Loss
from .._record.estimator import titles_of
from .._record.record import RegressionRecord
from .equations import psi_terms
from .members import FlatFit, members_of, refuse_exact, run, unless_exact


def rfpe(fit: RegressionRecord, n_params: int) -> Array:
    if fit.estimator.objective != "loss_at_fixed_scale":
        which = titles_of(lambda e: e.objective == "loss_at_fixed_scale", "or")
        raise ValueError(
            f"The final prediction error needs an {which} fit, not {fit.method.title}."
        )
    refuse_exact(fit, "final prediction error")
    return unless_exact(fit, run(_rfpe, fit, members_of(fit), loss=fit.method.loss, size=n_params))


def _rfpe(flat: FlatFit, _: None, *, fit_intercept: bool, loss: Loss, size: int) -> Array:
    xp, c = namespace(flat.X), flat.details.c
    _weight, psi, slope = psi_terms(flat.u, loss, c)
    # `psi_terms` are divided by rho''(0), which the last factor restores.
    optimism = flat.mean(psi**2) / flat.mean(slope) * 2 * loss._top_slope / c**2
    # The expansion needs mean(psi') > 0.
    optimism = xp.where(optimism >= 0, optimism, xp.inf)
    return flat.mean(loss._rho((flat.u / c[:, None]) ** 2)) + size / flat.count * optimism
