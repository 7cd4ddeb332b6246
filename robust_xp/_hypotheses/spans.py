"""Type II hypotheses for a formula whose coefficients do not belong to one term each.

With aliased columns, or a factor coded in full, a term's columns depend on the order of the terms
and the names of the levels. Its span S(T), with a column for every level and cell, does not. Let R
be the sum of the spans of the other terms that do not contain T. The hypothesis is that the
projection of ``X beta`` on the part of R + S(T) orthogonal to R is 0.
"""

import functools
from collections.abc import Sequence

import numpy as np

from .._formula.design import Design

_INDEPENDENT = 1e-9  # a unit vector with less than this outside a span lies in it


class Spans:
    """The spans of a formula's terms, as orthonormal bases in coordinates ``triangle @ beta``."""

    def __init__(self, design: Design) -> None:
        encoding = design.encoding
        X = encoding.X[:, design.kept]
        X = np.column_stack([np.ones(len(X)), X]) if design.has_intercept else X
        # Rows of like size, so that no outlier hides the others. That changes no linear relation.
        spreads = np.array([np.median(np.abs(x[x != 0])) for x in X.T])
        row_sizes = np.maximum(np.abs(X / spreads).max(axis=1, keepdims=True), 1)
        basis, self.triangle = np.linalg.qr(X / row_sizes)

        def span_of(columns: np.ndarray) -> np.ndarray:
            return _extension(np.empty((X.shape[1], 0)), basis.T @ (columns / row_sizes))

        self.of_terms = [span_of(_full_coding(design, j)) for j in range(len(encoding.terms))]
        is_factor = [list(map(encoding._spans_intercept, x.variables)) for x in encoding.terms]
        self.has_factor = list(map(any, is_factor))
        has_constant = design.has_intercept or any(map(all, is_factor))
        self.constant = span_of(np.ones((len(X), int(has_constant))))

    def is_nested(self, outer: int, inner: int) -> bool:
        """Whether the levels of the term `inner` subdivide those of `outer`, as plots do sites."""
        coarse, fine = self.of_terms[outer], self.of_terms[inner]
        is_smaller = self.has_factor[outer] and coarse.shape[1] < fine.shape[1]
        return is_smaller and not _extension(fine, coarse).size

    def constraints(
        self, term: int, others: Sequence[int], weighted_X: np.ndarray | None
    ) -> np.ndarray:
        """The rows L of ``L beta = 0`` for a `term` after `others`; none if they determine it.

        The projection is in the inner product of `weighted_X`. That matters only if the term and
        the others do not span the whole model.
        """
        columns = np.hstack([self.constant, *(self.of_terms[j] for j in others)])
        reduced = _extension(self.constant[:, :0], columns)
        added = _extension(reduced, self.of_terms[term])
        if weighted_X is None or not added.size:
            return added.T @ self.triangle
        root = np.linalg.qr(np.linalg.solve(self.triangle.T, weighted_X.T).T, mode="r")
        added = root @ added
        added -= root @ reduced @ np.linalg.lstsq(root @ reduced, added)[0]
        return added.T @ root @ self.triangle


def is_coded_by_term(design: Design) -> bool:
    """Whether each term's own columns are all that it adds to the terms that it contains."""
    encoding = design.encoding
    return not design.aliased and all(
        reduced or not encoding._spans_intercept(encoding.predictors[j])
        for blocks in encoding.blocks
        for block in blocks
        for j, reduced in block
    )


def _full_coding(design: Design, term: int) -> np.ndarray:
    """All products of one column of each of a term's variables, where a factor has a 1 too."""
    encoding = design.encoding
    n_rows, parts = len(encoding.y), []
    for variable in encoding.terms[term].variables:
        has_one = encoding._spans_intercept(variable)
        columns = encoding._coded(variable, encoding.values, encoding.finite, n_rows, has_one)[0]
        parts.append(np.vstack([np.ones(n_rows), columns]) if has_one else columns)
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, n_rows), parts).T


def _extension(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what `columns` add to the span of an orthonormal `basis`."""
    lengths = np.linalg.norm(columns, axis=0)
    rest = columns[:, lengths > 0] / lengths[lengths > 0]
    if not rest.size:
        return rest
    for _ in range(2):  # the second pass removes the rounding errors of the first
        rest = rest - basis @ (basis.T @ rest)
    vectors, values, _ = np.linalg.svd(rest, full_matrices=False)
    return vectors[:, values > _INDEPENDENT]
