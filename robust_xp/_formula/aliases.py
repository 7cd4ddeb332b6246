"""Columns that are linear combinations of earlier ones."""

import numpy as np

# A column is aliased if what is left of it is within this many rounding errors of its relation.
# R's 1e-7 of its length would also drop a cubic in calendar years, which the estimators can fit.
_ROUNDING_ERRORS = 256
_COARSENESS = 2.0**24  # which makes those 8 rounding errors of float32
_CLEARLY_INDEPENDENT = 1e-7  # a share of unexplained variance that cross-products can resolve
_TINY = np.finfo(float).tiny  # below it, products have lost digits
_SAME_RELATION = 1e-7


def aliased_columns(
    X: np.ndarray, has_intercept: bool, coarse: np.ndarray | None = None
) -> tuple[int, ...]:
    """The places of the columns of a finite `X` that those before them determine.

    `coarse` marks columns that have only the precision of float32.
    """
    if not X.size or _is_clearly_independent(X, has_intercept):
        return ()
    from scipy.linalg import solve_triangular  # which is slow to import

    table, sizes, _ = _balanced(X, has_intercept)
    if coarse is not None:
        sizes[int(has_intercept) :] *= np.where(coarse, _COARSENESS, 1)
    triangle = np.asarray(np.linalg.qr(table, mode="r"))
    n_rows, n_columns = triangle.shape
    basis, factor = np.zeros((n_rows, n_columns)), np.zeros((n_columns, n_columns))
    kept: list[int] = []
    for j, column in enumerate(triangle.T):
        rank = len(kept)
        along = np.zeros(rank)
        for _ in range(2):  # the second pass removes the rounding errors of the first
            step = column @ basis[:, :rank]
            column, along = column - basis[:, :rank] @ step, along + step
        relation = solve_triangular(factor[:rank, :rank], along) if rank else along
        noise = np.finfo(float).eps * (sizes[j] + np.abs(relation) @ sizes[kept])
        left = np.linalg.norm(column)
        if left > _ROUNDING_ERRORS * noise:
            basis[:, rank], factor[:rank, rank], factor[rank, rank] = column / left, along, left
            kept.append(j)
    return tuple(j - has_intercept for j in range(n_columns) if j not in kept)


def maybe_aliased(
    X: np.ndarray, rows: np.ndarray, sizes: np.ndarray, has_intercept: bool
) -> np.ndarray:
    """Which groups `aliased_columns` must look at. `rows` has each group's `sizes` rows in turn.

    The others have cross-products whose scaled least eigenvalue is clearly positive.
    """
    doubtful = np.zeros(len(sizes), bool)
    starts, classes = sizes.cumsum() - sizes, np.frexp(sizes)[1]
    for size_class in np.unique(classes[sizes > 1]) if X.shape[1] else ():
        groups = np.flatnonzero(classes == size_class)
        # Padding repeats a group's last row, which does not change its rank.
        places = np.minimum(np.arange(sizes[groups].max()), sizes[groups, None] - 1)
        stack = X[rows[starts[groups, None] + places]]
        with np.errstate(all="ignore"):
            firsts = stack[:, :1].copy()
            if has_intercept:
                stack -= firsts
            products = stack.mT @ stack
            lengths = np.sqrt(np.diagonal(products, axis1=1, axis2=2))[:, None, :]
            lengths = np.where(lengths > _CLEARLY_INDEPENDENT * np.abs(firsts), lengths, np.inf)
            scaled = np.nan_to_num(products / lengths / lengths.mT, posinf=0.0, neginf=0.0)
        doubtful[groups] = np.linalg.eigvalsh(scaled)[:, 0] < _CLEARLY_INDEPENDENT
    return doubtful


def breaks_relation(
    X: np.ndarray, new: np.ndarray, aliased: tuple[int, ...], has_intercept: bool
) -> np.ndarray:
    """Which `new` rows lack the relation that the `aliased` columns have to the others in `X`."""
    table, _, (centre, spread) = _balanced(X, has_intercept)
    dropped = np.isin(np.arange(table.shape[1]) - has_intercept, aliased)
    relation = np.linalg.lstsq(table[:, ~dropped], table[:, dropped])[0]
    new = (_with_ones(new, has_intercept) - centre) / spread
    gap = np.abs(new[:, dropped] - new[:, ~dropped] @ relation)
    size = 1 + np.abs(new[:, dropped]) + np.abs(new[:, ~dropped]) @ np.abs(relation)
    return (gap > _SAME_RELATION * size).any(axis=1)


def _is_clearly_independent(X: np.ndarray, has_intercept: bool) -> bool:
    with np.errstate(all="ignore"):
        if _has_full_rank(X, has_intercept):  # which needs no copy, and is the usual case
            return True
        if not has_intercept:
            return False
        centred = X - X[0]  # for columns far from 0, such as dates
        spread = np.sqrt(np.mean(centred**2, axis=0))
        is_resolved = spread > _CLEARLY_INDEPENDENT * np.abs(X[0])
        return bool(is_resolved.all()) and _has_full_rank(centred, has_intercept)


def _has_full_rank(X: np.ndarray, has_intercept: bool) -> bool:
    """Whether C - t diag(X'X) is positive definite, for t = 1e-7 and C = X'X less its means."""
    products = X.T @ X
    margins = _CLEARLY_INDEPENDENT * products.diagonal()
    if has_intercept:
        sums = np.add.reduce(X)
        products -= sums[:, None] * (sums / len(X))
    products.flat[:: len(products) + 1] -= margins
    if not (np.isfinite(products).all() and margins.min() > _TINY):
        return False
    try:
        np.linalg.cholesky(products)
    except np.linalg.LinAlgError:
        return False
    return True


def _with_ones(X: np.ndarray, has_intercept: bool) -> np.ndarray:
    return np.column_stack([np.ones(len(X)), X]) if has_intercept else X


def _balanced(
    X: np.ndarray, has_intercept: bool
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The design with rows and columns of like size, so that no unit or outlier hides the rest.

    Also the columns' lengths before centring, which set their rounding errors, and the centres and
    spreads.
    """
    X = _with_ones(X, has_intercept)
    centre = np.quantile(X, 0.5, axis=0, method="lower") * has_intercept
    centre[:has_intercept] = 0
    deviations = np.abs(X - centre)
    spread = np.array([np.median(x[x > 0]) if x.any() else 1.0 for x in deviations.T])
    radius = np.maximum((deviations / spread).max(axis=1, keepdims=True), 1)
    sizes = np.linalg.norm(X / radius / spread, axis=0)
    table = (X - centre) / radius / spread
    return table, sizes + np.linalg.norm(table, axis=0), (centre, spread)
