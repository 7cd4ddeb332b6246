"""The robust final prediction error: Akaike's criterion for an M-estimator."""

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


def _rfpe(rows: FlatFit, _: None, *, fit_intercept: bool, loss: Loss, size: int) -> Array:
    xp, c = namespace(rows.X), rows.details.c
    _weight, psi, slope = psi_terms(rows.u, loss, c)
    # `psi_terms` are over the curvature of the loss at 0.
    optimism = rows.mean(psi**2) / rows.mean(slope) * 2 * loss._top_slope / c**2
    # Where the loss curves down on average, the fit is no minimum that theory speaks of.
    optimism = xp.where(optimism >= 0, optimism, xp.inf)
    return rows.mean(loss._rho((rows.u / c[:, None]) ** 2)) + size / rows.count * optimism
