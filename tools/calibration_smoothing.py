"""From simulated fits to noisy corrections in each cell, and from those to a smooth table."""

import itertools

import numpy as np
from scipy import linalg, optimize, special, stats

from robust_xp._calibration import BREAKDOWNS, COLUMNS, CROWDINGS, LEVELS
from robust_xp._losses.chi import chi2_quantile

TAILS = 1 - LEVELS
CROWDED = 1.0
N_POOLED = 6  # so many levels, up to 0.99, are read off the pooled rows of every cell


def log_variance_factor(sample, cell, family):
    """The log factor that makes the mean scale, or root of the determinant, 1; and its error."""
    power, dim = (2, 1) if family.is_regression else (1, cell.p)
    sizes = sample.variance ** (1 / power)
    # A few fits say little about their own spread, so it is pooled with a typical one.
    typical = 6 / ((cell.n - cell.p) * dim)
    spread = (sizes.size * np.var(power * sizes / sizes.mean()) + 3 * typical) / (sizes.size + 2)
    return np.array([[-power * np.log(sizes.mean())], [np.sqrt(spread / sizes.size)]])


def cutoff_excess(sample, cell, family):
    """At each level, the log of the squares' quantile over the chi-square one; and its error."""
    dim = 1 if family.is_regression else cell.p
    limits = np.log(chi2_quantile(LEVELS, dim))
    n_rows = sample.squares.size

    def pooled(tails):
        quantiles = np.quantile(sample.squares, np.clip(1 - tails, 0, 1), method="weibull")
        return np.log(np.maximum(quantiles, 0.01 * np.exp(limits)))  # residuals can be exactly 0

    seen, margin = pooled(TAILS), np.sqrt(1.5 * TAILS * LEVELS / n_rows)
    errors = (pooled(TAILS - margin) - pooled(TAILS + margin)) / 2
    normal = np.log(chi2_quantile(np.clip(LEVELS - margin, 0.01, 1), dim))
    errors = np.maximum(errors, (limits - normal) / 2)

    # A row far enough out has no weight, so it is as far as a new row would be.
    last = N_POOLED - 1
    new = _new_row_quantiles(sample, cell, dim)
    far = np.maximum(new, seen[last] + new - new[last])
    far[last + 1] = max(seen[last] + new[last + 1] - new[last], (seen[last] + far[last + 2]) / 2)
    doubt = (far - limits - seen[last] + limits[last]) * np.sqrt(1 / len(sample.variance))
    is_seen = (np.arange(LEVELS.size) <= last) | (n_rows * TAILS >= 2)
    is_seen[last + 2 :] = False
    errors = np.where(is_seen, errors, np.hypot(errors[last], doubt))
    return np.array([np.where(is_seen, seen, far) - limits, errors])


def _new_row_quantiles(sample, cell, dim):
    """Log quantiles of the scaled F law that matches the mean and spread of the log stretch."""
    logs = np.log(sample.stretch)
    spread = max(np.var(logs, ddof=1), special.polygamma(1, (cell.n - cell.p) / 2))
    shape = optimize.brentq(lambda a: special.polygamma(1, a) - spread, 1e-3, 1e9)
    centre = logs.mean() + special.digamma(shape) - np.log(shape)
    return centre + np.log(dim * stats.f.isf(TAILS, dim, 2 * shape))


def cutoff_table(calibration, measured):
    """As `tabulate`, but never below chi-square in crowded samples.

    There the rows' distances all but tie, and a cut-off a little too low would flag every one.
    """
    for cell, (excess, _) in measured.items():
        if calibration.coordinates(*cell)[1] >= CROWDED:
            np.maximum(excess, 0, out=excess)
    table = tabulate(calibration, measured)
    return np.where(CROWDINGS[:, None] >= CROWDED, np.maximum(table, 0), table)


def tabulate(calibration, measured):
    """The table ``(columns, breakdowns, crowdings, levels)`` from each cell's values and errors.

    Corrections vanish like the crowding, so it is their ratio to it that is smoothed, on a scale
    that is logarithmic for large ratios.
    """
    breakdown, crowding = np.array([calibration.coordinates(*cell) for cell in measured]).T
    columns = np.array([cell.p for cell in measured])
    places = _features(columns, breakdown, crowding)
    values, errors = np.stack(list(measured.values()), axis=1) / crowding[:, None]

    simulated = zip((COLUMNS, BREAKDOWNS, CROWDINGS), (columns, breakdown, crowding), strict=True)
    axes = [np.clip(knots, seen.min(), seen.max()) for knots, seen in simulated]
    grid = _features(*np.meshgrid(*axes, indexing="ij"))
    smooth = [
        np.sinh(_krige(places, np.arcsinh(value), error / np.hypot(1, value), grid))
        for value, error in zip(values.T, errors.T, strict=True)
    ]
    return np.stack(smooth, axis=-1) * CROWDINGS[:, None]


def _features(columns, breakdown, crowding):
    return np.stack([np.log1p(columns), 4 * breakdown, np.log(crowding + 0.05)], axis=-1)


def _krige(places, values, errors, grid):
    """A Gaussian process's mean on the grid, with the likeliest of a few Matérn covariances."""

    def covariance(a, b, size, length):
        distance = 3**0.5 * np.linalg.norm((a[..., None, :] - b) / (1.5, 1, 1), axis=-1) / length
        return 10 + size**2 * (1 + distance) * np.exp(-distance)

    candidates = []
    for size, length in itertools.product((0.3, 1, 2), (1.5, 3, 6)):
        prior = covariance(places, places, size, length)
        for misfit in (0.02, 0.08):
            root = linalg.cho_factor(prior + np.diag(errors**2 + misfit**2))
            weights = linalg.cho_solve(root, values)
            deviance = values @ weights + 2 * np.log(np.diag(root[0])).sum()
            candidates.append((deviance, size, length, weights))
    _, size, length, weights = min(candidates, key=lambda candidate: candidate[0])
    return covariance(grid, places, size, length) @ weights
