"""Wald's test of linear constraints on a regression's coefficients."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, clamp, constant, eye, inverse_cholesky, namespace, numerics, row_dot
from .._backend.special import f_tail
from .._native import Stage
from .._record.record import RegressionRecord
from .basis import largest, without_null
from .covariance import Covariance, checked_kind
from .freedom import precision_within
from .kinds import Kind, members_for
from .linearise import Linearisation
from .members import FlatFit, run, unless_exact


class Wald(NamedTuple):
    """``statistic * factor / q`` is referred to F on q and `df` degrees of freedom."""

    statistic: Array
    df: Array  # of the denominator
    factor: Array

    def pvalue(self, n_constraints: int) -> Array:
        ratio = clamp(self.statistic * self.factor / n_constraints, 0.0)
        return f_tail(ratio, n_constraints, self.df)


def wald(linear: Linearisation, projector: Array, gap: Array) -> Wald:
    """``W = d' inv(V) d``, for the `gap` d and the covariance V within the projector's range.

    Directions that the rows leave undetermined are left out.
    """
    assert linear.freedom is not None
    xp, projector = namespace(gap), without_null(linear.undetermined, projector)
    gap = row_dot(projector, gap[:, None, :])
    statistic = row_dot(
        row_dot(precision_within(linear.covariance, projector), gap[:, None, :]), gap
    )
    df, factor = linear.freedom.joint(projector)
    statistic = xp.where(xp.isnan(linear.covariance[:, 0, 0]), xp.nan, statistic)
    return Wald(statistic, xp.where(df > 0, df, 1.0), xp.where(factor > 0, factor, 1.0))


def linear_test(
    fit: RegressionRecord, matrix: np.ndarray, value: np.ndarray, kind: str | None, groups: object
) -> tuple[Wald, Array, Array, Array]:
    """The joint test of ``matrix @ params = value``, and each row's estimate, error and df."""
    chosen = checked_kind(fit, kind, groups)
    with numerics(fit.scale):
        rows = constant(matrix, fit.params)
        estimates = row_dot(fit.params[..., None, :], rows)
        if chosen is None:
            none = estimates * float("nan")
            return Wald(*[none[..., 0]] * 3), estimates, none, none
        members = members_for(fit, groups, gaps=estimates - constant(value, fit.params))
        check_clusters(members, len(matrix))
        test, errors, df = run(
            wald_test, fit, members, rows[None, ...], chosen.bytes_each, kind=chosen
        )
        test = test._replace(statistic=unless_exact(fit, test.statistic))
        return test, estimates, unless_exact(fit, errors), df


def check_clusters(members: FlatFit, n_constraints: int) -> None:
    """Refuse q constraints with q groups or fewer, whose covariance would be singular."""
    ends = members.extras.get("cluster_ends")
    if ends is not None and ends.shape[-1] <= n_constraints:
        raise ValueError(
            f"A joint test of {n_constraints} constraints needs more groups than that, but there "
            f"are {ends.shape[-1]}."
        )


@Stage
def wald_test(
    flat: FlatFit, matrix: Array, *, fit_intercept: bool, kind: Kind
) -> tuple[Wald, Array, Array]:
    xp, linear = namespace(matrix), kind.linearise(flat, fit_intercept)
    assert linear.freedom is not None
    directions, sizes = linear.basis.express(matrix)
    df = linear.freedom.each(directions)
    parts = linear.basis, linear.covariance, linear.undetermined, df, df[:, 0], flat.scale
    errors = Covariance(*parts).stderr(matrix)

    # Orthonormalise the constraints by shifted Cholesky QR. Those on uncentred columns are nearly
    # parallel in this basis, so it takes three passes.
    unit = largest(directions)[..., None]
    directions, gaps = (
        directions / unit,
        (flat.extras["gaps"] / sizes / flat.scale[:, None])[..., None] / unit,
    )
    for shift in (16 * float(xp.finfo(matrix.dtype).eps) * matrix.shape[-1] ** 2, 0.0, 0.0):
        change = inverse_cholesky(directions @ directions.mT + shift * eye(matrix.shape[1], matrix))
        directions, gaps = change @ directions, change @ gaps
    test = wald(linear, directions.mT @ directions, (directions.mT @ gaps)[..., 0])
    return test, errors, xp.where(df > 0, df, 1.0)
