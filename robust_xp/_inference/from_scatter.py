"""The covariances that a scatter estimator can declare for the regression built on it."""

from scipy import special

from .._backend import Array, clamp, full, namespace, row_dot
from .._losses import Loss
from .._losses.chi import chi2_quantile
from .._record.record import RegressionRecord, ScatterRecord
from . import equations, smoothed
from .density import scatter_density
from .kinds import Covariances
from .members import FAR, FlatFit
from .rejection import AFTER_REJECTION, inflation, tabulated

_GROSS_LEVEL = 0.9999  # rows beyond this quantile are outliers, and not part of the model's tail


def joint_of(fit: RegressionRecord) -> ScatterRecord:
    """The scatter fit of the predictors and the response together."""
    assert isinstance(fit.initial, ScatterRecord)
    return fit.initial


def _inputs(fit: RegressionRecord) -> dict[str, Array]:
    """The joint distances, the residual scale that the scatter implies, and ``d(x)^2``."""
    joint = joint_of(fit)
    whitener = joint.whitener
    inputs = {"distances": joint.distances, "scatter_scale": 1 / whitener[..., -1, -1]}
    standard = (fit.data.X - joint.location[..., None, :-1]) @ whitener[..., :-1, :-1].mT
    inputs["design_squares"] = row_dot(standard, standard)
    if joint.data.n_columns > whitener.shape[-1]:  # other responses add to a row's distance
        own = clamp(fit.residuals * whitener[..., -1:, -1], -FAR, FAR)
        rest = clamp(joint.distances, high=FAR) ** 2 - own**2
        inputs["design_squares"] = namespace(rest).maximum(rest, inputs["design_squares"])
    return inputs


def _intercept_share(fit: RegressionRecord) -> Array:
    """``S^-1 m / (1 + m' S^-1 m)``, for the location m and the scatter S of the predictors."""
    joint = joint_of(fit)
    whitener = joint.whitener[..., :-1, :-1]
    centre = row_dot(whitener, joint.location[..., None, :-1])
    share = row_dot(whitener.mT, centre[..., None, :])
    return share / (1 + row_dot(centre, centre))[..., None]


def _smooth_inputs(fit: RegressionRecord) -> dict[str, Array]:
    return {**_inputs(fit), "scatter_c": joint_of(fit).details.c}


def _student_inputs(fit: RegressionRecord) -> dict[str, Array]:
    return {**_inputs(fit), "scatter_df": joint_of(fit).own("df")}


def _rejection_inputs(fit: RegressionRecord) -> dict[str, Array]:
    joint = joint_of(fit)
    dim = joint.data.n_columns
    cutoff = _effective_cutoff(joint, dim)
    return {
        **_inputs(fit),
        "joint_cutoff": cutoff,
        "centre_inflation": inflation(joint, cutoff, dim, dim),
        # The slopes are off-diagonal elements, whose moments have two more degrees of freedom.
        "inflation": inflation(joint, cutoff, dim, dim + 2),
    }


def after_repeated_rejection(level: float) -> Covariances:
    """For a fit that rejects rows beyond the `level` quantile q of its own distances.

    At that fixed point the start has no influence, and the variance inflation is
    ``P(chi2[j] < q) / P(chi2[j + 2] < q)``, with j = p for the centre and p + 2 for the slopes.
    """

    def inputs(fit: RegressionRecord) -> dict[str, Array]:
        dim = joint_of(fit).data.n_columns
        shares = special.chdtr([dim, dim + 2, dim + 4], chi2_quantile(level, dim))
        centre, slopes = (
            full(fit.scale.shape, float(x), fit.scale) for x in shares[:-1] / shares[1:]
        )
        cutoff = full(fit.scale.shape, float(chi2_quantile(level, dim)) ** 0.5, fit.scale)
        own = {"centre_inflation": centre, "inflation": slopes, "joint_cutoff": cutoff}
        return {**_inputs(fit), **own}

    return FROM_REWEIGHTED_SCATTER._replace(inputs=inputs)


def _effective_cutoff(joint: ScatterRecord, dim: int) -> Array:
    """The chi quantile at the share of rows that this reweighting kept, gross outliers apart.

    It tends to the nominal cut-off, but in a finite sample the first fit's error rejects more rows.
    """
    xp = namespace(joint.distances)
    kept = joint.weights > 0
    regular = kept | (joint.distances**2 <= float(chi2_quantile(_GROSS_LEVEL, dim)))
    n_kept, n_regular = (xp.sum(xp.where(x, joint.copies, 0.0), axis=-1) for x in (kept, regular))
    return tabulated(
        lambda share: chi2_quantile(share * _GROSS_LEVEL, dim) ** 0.5, n_kept / n_regular, 1.0
    )


def _studentizing(flat: FlatFit, loss: Loss | None) -> tuple[Array, Array]:
    return equations.scatter_weights(flat, loss)[1], flat.scale * equations.a_scale(flat)


FROM_SMOOTH_SCATTER = Covariances(
    {
        "sandwich": equations.scatter_sandwich,
        "normal": equations.scatter_normal,
        "density": scatter_density,
    },
    _smooth_inputs,
    studentizing=_studentizing,
    equation=equations.scatter_equation,
    intercept_share=_intercept_share,
)
FROM_STUDENT_SCATTER = Covariances(
    {"sandwich": equations.scatter_sandwich},
    _student_inputs,
    studentizing=_studentizing,
    equation=equations.scatter_equation,
    intercept_share=_intercept_share,
)
FROM_REWEIGHTED_SCATTER = Covariances(
    AFTER_REJECTION.kinds,
    _rejection_inputs,
    equation=smoothed.after_joint_rejection,
    intercept_share=_intercept_share,
)
