"""Rows of weight 0, which have no say in a formula's levels, knots and aliases."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import to_host
from .._data import Labels
from .._data.options import WEIGHT_OPTIONS
from .._data.weights import read_weights
from .design import Design


def weighed_rows(options: Mapping[str, Any], n_rows: int, labels: Labels) -> np.ndarray:
    """The rows that have weight, in any member."""
    weighed = np.ones(n_rows, bool)
    for name in WEIGHT_OPTIONS:
        if options.get(name) is not None:
            weights = to_host(read_weights(name, options[name], n_rows, (), labels)[0])
            weighed &= (weights > 0).reshape(-1, n_rows).any(axis=0)
    return weighed


def learnt_from(design: Design, weighed: np.ndarray, keeps_residuals: bool) -> Design:
    """The design with the other rows as missing.

    If it `keeps_residuals` for them, as variance weights do, that is only where its columns change.
    """
    if weighed.all() or any("lag" in x.other_names for x in design.encoding.parsed.variables):
        return design
    columns = {
        name: x._replace(present=x.present & weighed, values=x.values[weighed[x.present]])
        for name, x in design.columns.items()
    }
    lean = replace(design, columns=columns).dealiased()
    return design if keeps_residuals and lean.names == design.names else lean
