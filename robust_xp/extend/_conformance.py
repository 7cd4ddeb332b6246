"""The conventions that every estimator keeps, as checks of a user's own."""

import pickle
import warnings
from collections.abc import Callable, Collection

import numpy as np

from .._backend import Array, to_host
from .._data import check_choice
from .._results.fit import Fit
from .._util.status import Status
from ._decorator import count_data

# Relative to the size of the estimates: above the error of an iteration that stops at 1e-6.
_TOLERANCE = 1e-4
_N_ROWS, _N_COLUMNS = 60, 3


class _Subject:
    """An estimator on a table whose last column is the response, if it takes one."""

    def __init__(self, function: Callable[..., Fit[Array]]) -> None:
        self.function, self.is_regression = function, count_data(function) == 2

    def fit(self, table: np.ndarray) -> Fit[Array]:
        data = (table[..., :-1], table[..., -1]) if self.is_regression else (table,)
        fit = self.function(*data)
        _require(isinstance(fit, Fit), f"it returned {type(fit).__name__}, which is no fit")
        return fit

    def by_row(self, fit: Array) -> np.ndarray:
        """Residuals over the scale, or distances, which no equivariant change of the data moves."""
        if self.is_regression:
            return to_host(fit.residuals) / to_host(fit.scale)[..., None]
        return to_host(fit.distances)

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return self.by_row(self.fit(table))


def _table(*stack: int) -> np.ndarray:
    """Normal rows near a plane, with three mild outliers."""
    table = np.random.default_rng(0).normal(size=(*stack, _N_ROWS, _N_COLUMNS))
    table[..., -1] += 1 + table[..., :-1].sum(axis=-1)
    table[..., :3, -1] += 8
    return table


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def _agree(found: np.ndarray, expected: np.ndarray, otherwise: str) -> None:
    close = found.shape == expected.shape and np.allclose(found, expected, _TOLERANCE, _TOLERANCE)
    _require(close, otherwise)


def _results(subject: _Subject) -> None:
    fit: Array = subject.fit(_table())
    _require(int(fit.status) == Status.OK, "ordinary data did not get the status OK")
    fit.summary()
    _agree(
        subject.by_row(pickle.loads(pickle.dumps(fit))), subject.by_row(fit), "pickle changed it"
    )


def _repeats(subject: _Subject) -> None:
    table = _table()
    first = subject(table)
    _require(np.array_equal(table, _table()), "it changed its input")
    _agree(subject(table), first, "a second call gave another fit; fix the seed by default")


def _stacks(subject: _Subject) -> None:
    tables = _table(2, 3)
    together = subject(tables)
    _require(together.shape == tables.shape[:-1], "a stack of 2 x 3 did not give 2 x 3 fits")
    _agree(together[1, 2], subject(tables[1, 2]), "a member's fit is not the one it gets alone")


def _bad_member(subject: _Subject) -> None:
    tables = _table(3)
    tables[0, 5, 0] = np.nan
    _agree(subject(tables)[2], subject(tables[2]), "NaN in one member changed another")


def _shift_and_units(subject: _Subject) -> None:
    moved = (_table() + np.array([5.0, -20.0, 100.0])) * np.array([1e-3, 1e3, 1e-2])
    _agree(subject(moved), subject(_table()), "the fit depends on the columns' origins or units")


def _affine_equivariance(subject: _Subject) -> None:
    # Lower rows of 0 keep the response out of the predictors, as regression equivariance needs.
    mixing = np.array([[1.0, 0.5, 2.0], [-0.7, 1.0, -1.0], [0.0, 0.0, 1.0]])
    _agree(subject(_table() @ mixing), subject(_table()), "mixing the columns changed the fit")


def _order_of_rows(subject: _Subject) -> None:
    _agree(subject(_table()[::-1])[::-1], subject(_table()), "reversing the rows changed the fit")


def _extreme_units(subject: _Subject) -> None:
    for unit in 1e-12, 1e12:
        rescaled = _table() * np.array([1.0, 1.0, unit])
        _agree(subject(rescaled), subject(_table()), f"a column times {unit:g} changed the fit")


def _layouts(subject: _Subject) -> None:
    whole = np.round(1000 * _table())
    expected, read_only = subject(whole), np.asfortranarray(whole)
    read_only.flags.writeable = False
    _agree(subject(whole.astype(int)), expected, "integers gave another fit than floats")
    _agree(subject(read_only), expected, "a read-only Fortran array gave another fit")


def _missing_values(subject: _Subject) -> None:
    table = _table()
    table[-1, 0] = np.nan
    try:
        fit = subject.fit(table)
    except ValueError:
        return
    if int(fit.status) == Status.OK:
        message = "a row with NaN was neither refused nor omitted"
        _agree(subject.by_row(fit)[:-1], subject(table[:-1]), message)


def _exact_fit(subject: _Subject) -> None:
    table = _table()
    table[:, -1] = 1 + table[:, :-1] @ np.array([2.0, -3.0])
    try:
        fit: Array = subject.fit(table)
    except ValueError:
        return
    if subject.is_regression:
        _agree(to_host(fit.fitted), table[:, -1], "rows on a plane did not give that plane")
    else:
        is_flat = np.linalg.cond(to_host(fit.covariance)) > 1e10
        _require(int(fit.status) != Status.OK or is_flat, "rows on a plane went unnoticed")


_CHECKS = {
    check.__name__[1:]: check
    for check in (
        _results,
        _repeats,
        _stacks,
        _bad_member,
        _shift_and_units,
        _affine_equivariance,
        _order_of_rows,
        _extreme_units,
        _layouts,
        _missing_values,
        _exact_fit,
    )
}


def check_estimator(function: Callable[..., Fit[Array]], *, skip: Collection[str] = ()) -> None:
    """Check that your estimator keeps the library's conventions, on small seeded NumPy arrays.

    The checks are "results", "repeats", "stacks", "bad_member", "shift_and_units",
    "affine_equivariance", "order_of_rows", "extreme_units", "layouts", "missing_values" and
    "exact_fit". They do not measure robustness or efficiency; a study does that.

    Parameters
    ----------
    function : callable
        ``function(X, y)`` for a regression, or ``function(X)`` for scatter.
    skip : collection of str
        Checks of properties that the estimator is not meant to have.

    Raises
    ------
    AssertionError
        With the name of each check that failed, and why.

    Examples
    --------
    >>> import robust_xp as rx
    >>> rx.extend.check_estimator(rx.mm_regression)
    """
    skip = [skip] if isinstance(skip, str) else skip
    for name in skip:
        check_choice("skip", name, _CHECKS)
    subject, failures = _Subject(function), []
    for name in (name for name in _CHECKS if name not in skip):
        try:
            with warnings.catch_warnings(action="ignore"):
                _CHECKS[name](subject)
        except AssertionError as error:
            failures.append(f"{name}: {error}.")
        except Exception as error:
            failures.append(f"{name}: it raised {type(error).__name__}: {error}")
    if failures:
        title = getattr(function, "__name__", "The estimator")
        raise AssertionError("\n  ".join([f"{title} failed these checks:", *failures]))
