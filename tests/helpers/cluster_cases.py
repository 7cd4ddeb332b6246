"""Normal rows, of which the first 10 to 30% form distant clusters, tight or as wide as the rest."""

import itertools

import numpy as np

KINDS = ("diagonal", "one column", "mixed columns", "opposite", "two")


def cluster_cases(p, kind="diagonal", n_each=8, seed=0):
    """A stack of data sets of 10p rows, and which rows are bad."""
    rng, n = np.random.default_rng([seed, p]), 10 * p
    samples, flags = [], []
    for share, width, shift, _ in itertools.product((1, 2, 3), (0.1, 1), (10, 25), range(n_each)):
        X, n_bad = rng.normal(size=(n, p)), share * p
        first, second = (x / np.linalg.norm(x) for x in rng.normal(size=(2, p)))
        first = {"diagonal": np.ones(p) / p**0.5, "one column": np.eye(p)[0]}.get(kind, first)
        second = {"opposite": -first, "two": second}.get(kind, first)
        X[:n_bad] = width * X[:n_bad] + shift * np.resize([first, second], (n_bad, p))
        samples.append(X @ rng.normal(size=(p, p)) if kind == "mixed columns" else X)
        flags.append(np.arange(n) < n_bad)
    return np.array(samples), np.array(flags)


def solved(flags, bad):
    """Whether at least 90% of the bad rows are flagged, and at most 20% of the others."""
    found, false = (np.sum(flags & rows, axis=-1) / rows.sum(axis=-1) for rows in (bad, ~bad))
    return (found >= 0.9) & (false <= 0.2)
