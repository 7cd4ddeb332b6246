"""The types that a checker infers for typical expressions."""

from collections.abc import Sequence
from typing import assert_type

import numpy as np
from numpy.typing import ArrayLike, NDArray

import robust_xp as rx

Floats = NDArray[np.floating]


class Tensor:
    """Stands for JAX's and PyTorch's arrays, whose packages are slow to check."""

    def __array__(self) -> np.ndarray:
        raise NotImplementedError

    def __dlpack__(self) -> object:
        raise NotImplementedError


class Frame:
    """Stands for the frames of pandas and Polars."""

    def __array__(self) -> np.ndarray:
        raise NotImplementedError

    def to_numpy(self) -> np.ndarray:
        raise NotImplementedError


def host_input_gives_numpy(counts: NDArray[np.int64], frame: Frame, y: Sequence[float]) -> None:
    assert_type(rx.mm_regression(counts, y), rx.RegressionFit[Floats])
    assert_type(rx.lts_regression(frame, frame), rx.RegressionFit[Floats])
    assert_type(rx.mcd([[1.0, 2.0], [3.0, 5.0]]), rx.ScatterFit[Floats])
    assert_type(rx.pca(frame).scores, Floats)
    assert_type(rx.qn(y), Floats)


def other_arrays_keep_their_type(X: Tensor, y: Tensor, host: Floats) -> None:
    fit = rx.mm_regression(X, y)
    assert_type(fit, rx.RegressionFit[Tensor])
    assert_type(rx.s_regression(host, y), rx.RegressionFit[Tensor])
    assert_type(fit.coef, Tensor)
    assert_type(fit.outliers(), Tensor)
    assert_type(rx.reweight(fit), rx.RegressionFit[Tensor])
    assert_type(rx.bootstrap(fit).conf_int(), Tensor)
    assert_type(rx.compare(fit, fit).pvalue, Tensor)
    assert_type(rx.covariance(X).covariance, Tensor)
    assert_type(rx.multivariate_regression(X, y), rx.MultivariateFit[Tensor])
    assert_type(rx.forward_search(X), rx.ForwardSearch[Tensor])
    assert_type(rx.qn(y), Tensor)
    rx.plot.residuals(fit)


def array_like_is_accepted(X: ArrayLike, y: ArrayLike) -> None:
    """It may be of any library, so nothing is assumed of the result's arrays."""
    rx.mm_regression(X, y).coef[0].round(2)
    rx.mcd(X).location.mean()


def parts_of_a_fit(X: Floats, y: Floats) -> None:
    fit = rx.mm_regression(X, y, loss="bisquare", initial=[0.0, 1.0])
    assert_type(fit.coef, Floats)
    assert_type(fit.stderr, Floats)
    assert_type(fit.predict(X), Floats)
    assert_type(fit.outliers(), NDArray[np.bool_])
    assert_type(rx.mcd(X).outliers(), NDArray[np.bool_])
    assert_type(fit.initial, rx.RegressionFit | rx.ScatterFit | None)
    assert_type(rx.mcd(X).initial, rx.ScatterFit | None)
    assert_type(fit[0], rx.RegressionFit)
    assert_type(fit.test("x0 = 0").pvalue, Floats)
    assert_type(rx.anova(fit), rx.Anova[Floats])
    assert_type(rx.hausman(fit), rx.Comparison[Floats])
    assert_type(rx.tuning_constant("biweight", efficiency=0.95), float)
    assert_type(rx.tuning_constant("biweight", efficiency=y), Floats)
    assert_type(rx.loss_properties("huber", 1.345).efficiency, float)


def workflows_hold_their_estimators_fits(X: Floats, y: Floats, frame: Frame) -> None:
    assert_type(rx.by_group(rx.mm_regression, X, y, groups=frame)["a"], rx.RegressionFit)
    assert_type(rx.by_group(rx.mcd, X, groups="firm").fits, rx.ScatterFit)
    assert_type(rx.rolling(rx.pca, X, window=30).fits, rx.PCAFit)
    assert_type(rx.monitor(rx.mcd, X, breakdown=[0.5, 0.4]).fits, rx.ScatterFit)
    assert_type(rx.forward_search(X, y).fit, rx.RegressionFit | rx.ScatterFit)
    assert_type(rx.formula("y ~ x", frame, efficiency=0.85), rx.RegressionFit)
    assert_type(rx.formula("y ~ x", frame, by="firm"), rx.GroupFits[rx.RegressionFit])
    assert_type(rx.formula("y ~ x", frame, estimator=rx.m_regression, n_steps=1), rx.RegressionFit)
