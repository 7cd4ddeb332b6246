"""Planted mistakes. mypy reports an ignore that is unused, and so each one that it misses."""

import numpy as np

import robust_xp as rx


def names(X: np.ndarray, y: np.ndarray) -> object:
    rx.mm_regression(X, y, efficency=0.9)  # type: ignore[call-arg]
    rx.formula("y ~ x", {}, efficency=0.9)  # type: ignore[call-overload]
    rx.mm_regression(X, y).coef.nonsense()  # type: ignore[attr-defined]
    rx.by_group(rx.mcd, X, groups=y)["a"].predict(X)  # type: ignore[attr-defined]
    rx.monitor(rx.mcd, X, breakdown=[0.5]).fits.conf_int()  # type: ignore[attr-defined]
    return rx.nonexistent  # type: ignore[attr-defined]


def choices(X: np.ndarray, y: np.ndarray) -> None:
    rx.mm_regression(X, y, loss="bisqare")  # type: ignore[arg-type]
    rx.mm_regression(X, y, initial="ltss")  # type: ignore[arg-type]
    rx.mm_regression(X, y, initial="lad")  # type: ignore[arg-type]
    rx.mm_regression(X, y, nan_policy="drop")  # type: ignore[arg-type]
    rx.mm_regression(X, y).summary(kind="sandwhich")  # type: ignore[arg-type]
    rx.formula("y ~ x", {}, loss="bisqare")  # type: ignore[call-overload]
    rx.gm_regression(X, y, kind="malows")  # type: ignore[arg-type]
    rx.stahel_donoho(X, directions="grd")  # type: ignore[arg-type]
    rx.tuning_constant("bisqare", efficiency=0.95)  # type: ignore[call-overload]
    rx.sklearn.MMRegressor(loss="bisqare")  # type: ignore[arg-type]


def arguments(X: np.ndarray, y: np.ndarray) -> None:
    rx.mm_regression(X)  # type: ignore[call-arg]
    rx.mm_regression(X, y, efficiency="high")  # type: ignore[arg-type]
    rx.bootstrap(rx.mcd(X))  # type: ignore[arg-type]
