"""Small data sets that the robust literature returns to, each from its published table."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

__all__ = ["Dataset", "bushfire", "hbk", "stars", "telephone"]


@dataclass(frozen=True, eq=False)
class Dataset:
    """A data set and where it comes from.

    Attributes
    ----------
    X : (n, p) ndarray
    y : (n,) ndarray or None
    feature_names : tuple of str
    target_name : str or None
    source : str
    """

    X: np.ndarray = field(repr=False)
    y: np.ndarray | None = field(repr=False)
    feature_names: tuple[str, ...]
    target_name: str | None
    source: str


def telephone() -> Dataset:
    """International calls from Belgium, 1950 to 1973, in tens of millions.

    From 1964 to 1969 minutes were recorded instead of calls, and 1963 and 1970 are partly affected.
    """
    return _load(
        "telephone",
        "Belgian Statistical Survey, as in Table 1 of Rousseeuw and Yohai (1984), Robust "
        "regression by means of S-estimators.",
    )


def stars() -> Dataset:
    """Log light intensity against log surface temperature for 47 stars of the cluster CYG OB1.

    Four giants are bad leverage points. The first star has its usual light intensity, 5.23, where
    the source prints 5.32.
    """
    return _load(
        "stars",
        "C. Doom, from data of Humphreys (1978), as in Table 2 of Rousseeuw and Yohai (1984), "
        "Robust regression by means of S-estimators.",
    )


def hbk() -> Dataset:
    """75 artificial rows: the first 10 are bad leverage points, and the next 4 are good ones."""
    return _load(
        "hbk",
        "Hawkins, Bradu and Kass (1984), Location of several outliers in multiple-regression data "
        "using elemental sets, Technometrics 26, 197-208.",
    )


def bushfire() -> Dataset:
    """Satellite readings in five frequency bands for 38 pixels, used to find bushfire scars."""
    return _load(
        "bushfire",
        "Campbell (1989), as in Table 4 of Maronna and Yohai (1995), The behavior of the "
        "Stahel-Donoho robust multivariate estimator, JASA 90, 330-341.",
        has_response=False,
    )


def _load(name: str, source: str, has_response: bool = True) -> Dataset:
    header, *rows = Path(__file__).with_name(f"{name}.csv").read_text("ascii").splitlines()
    names, table = tuple(header.split(",")), np.loadtxt(rows, delimiter=",")
    if not has_response:
        return Dataset(table, None, names, None, source)
    return Dataset(table[:, :-1].copy(), table[:, -1].copy(), names[:-1], names[-1], source)
