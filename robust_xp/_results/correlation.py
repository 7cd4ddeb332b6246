"""The result of `correlation`."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic

import numpy as np

from .._backend import Array, is_traced, namespace, numerics, public, register_result, to_host
from .._inference.covariance import Errors
from .._util.extras import require
from .._util.pickles import Versioned
from .._util.status import Status
from .._util.types import A
from .fit import STATIC
from .format import format_pvalue, table_of
from .hypothesis import brief
from .table import Summary

if TYPE_CHECKING:
    import pandas

_MOST_SHOWN = 30  # pairs in a summary


@public
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Correlation(Versioned, Generic[A]):
    """Robust correlations, from `correlation`.

    For all pairs of p columns the arrays are symmetric, ``(..., p, p)``. For each column with y
    they are ``(..., p)``, and for two vectors they are scalars.

    Attributes
    ----------
    estimate
    pvalue
        Two-sided, for a correlation of 0. It is not adjusted for the number of pairs.
    n_rows
        The rows that each pair had, with their frequency weights.
    status
        Integers, which compare with `Status`.
    names : tuple of str
        The columns' names, and last that of y if there was one.
    """

    estimate: A
    pvalue: A
    n_rows: A
    status: A
    _stderr: Array  # of Fisher's z
    _df: Array
    names: tuple[str, ...] = field(metadata=STATIC)
    _n_axes: int = field(metadata=STATIC)  # those after the stack's

    def __post_init__(self) -> None:
        register_result(type(self))

    def conf_int(self, level: float = 0.95) -> A:
        """Student's intervals for ``atanh(estimate)``, mapped back; their ends are on a last axis.

        Parameters
        ----------
        level : float
            The chance that an interval covers its correlation.
        """
        xp = namespace(self._stderr)
        with numerics(self._stderr):
            return xp.tanh(Errors(xp.atanh(self.estimate), self._stderr, self._df).interval(level))

    def to_frame(self, *, level: float = 0.95) -> "pandas.DataFrame":
        """A pandas frame with a row for each pair. A stack adds ``member``, or one for each axis.

        Its columns are ``first``, ``second``, ``estimate``, ``pvalue``, ``conf_low``,
        ``conf_high``, ``n_rows`` and ``status``.

        Parameters
        ----------
        level : float
            The chance that an interval covers its correlation.
        """
        return require("pandas", "formula").DataFrame(self._columns(level))

    def summary(self) -> Summary:
        """The pairs with the smallest p-values, as text or as HTML in a notebook."""
        columns = self._columns(0.95)
        shown = np.argsort(columns["pvalue"], kind="stable")[:_MOST_SHOWN]
        labels = [x for name, x in columns.items() if name.startswith(("member", "first", "sec"))]
        cells = {
            "estimate": [f"{x:.3f}" for x in columns["estimate"][shown]],
            "p": [format_pvalue(x) for x in columns["pvalue"][shown]],
            "2.5%": [f"{x:.3f}" for x in columns["conf_low"][shown]],
            "97.5%": [f"{x:.3f}" for x in columns["conf_high"][shown]],
            "rows": [f"{x:,.10g}" for x in columns["n_rows"][shown]],
        }
        table = table_of([", ".join(str(x[i]) for x in labels) for i in shown], cells)
        n_pairs, notes = len(columns["pvalue"]), []
        if n_pairs > len(shown):
            notes.append(f"These are {len(shown)} of {n_pairs:,} pairs; to_frame() has all.")
        if n_pairs > 1:
            notes.append("The p-values are not adjusted for the number of pairs.")
        tally = zip(*np.unique(columns["status"], return_counts=True), strict=True)
        facts = (("status", ", ".join(f"{count:,} {name}" for name, count in tally)),)
        return Summary("Robust correlation", table, facts, tuple(notes))

    def _columns(self, level: float) -> dict[str, np.ndarray]:
        if is_traced(self.status):
            raise TypeError("A table needs the values. Call it outside jax.jit and jax.vmap.")
        shape, names = tuple(self.status.shape), np.array(self.names, object)
        stack = shape[: len(shape) - self._n_axes]
        first, second = pairs_of(len(names), with_last=self._n_axes < 2)
        places = first * len(names) + second if self._n_axes == 2 else first
        n_members = math.prod(stack)

        def of_pairs(x: Array) -> np.ndarray:
            return to_host(x).reshape(n_members, -1)[:, places].ravel()

        ends = to_host(self.conf_int(level))
        members = np.indices(stack).reshape(len(stack), n_members).repeat(len(first), axis=-1)
        axes = ["member"] if len(stack) == 1 else [f"member_{j}" for j in range(len(stack))]
        return dict(zip(axes, members, strict=True)) | {
            "first": np.tile(names[first], n_members),
            "second": np.tile(names[second], n_members),
            "estimate": of_pairs(self.estimate),
            "pvalue": of_pairs(self.pvalue),
            "conf_low": of_pairs(ends[..., 0]),
            "conf_high": of_pairs(ends[..., 1]),
            "n_rows": of_pairs(self.n_rows),
            "status": np.array([x.name for x in Status], object)[of_pairs(self.status)],
        }

    def __repr__(self) -> str:
        if is_traced(self.status):
            return "Correlation(traced)"
        return f"Correlation(estimate={brief(self.estimate)}, pvalue={brief(self.pvalue)})"


def pairs_of(n_columns: int, with_last: bool) -> tuple[np.ndarray, np.ndarray]:
    """The two columns of each pair: all pairs, or those `with_last` column."""
    if with_last:
        return np.arange(n_columns - 1), np.full(n_columns - 1, n_columns - 1)
    first, second = np.triu_indices(n_columns, 1)
    return first, second
