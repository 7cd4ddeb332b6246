"""Rows whose weight is 0 or missing, which have no say in a formula's levels, knots and aliases."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._backend import as_float, to_host
from .._data import Labels
from .._data.conversion import to_array
from .._data.frames import Labelled
from .._data.options import WEIGHT_OPTIONS
from .._data.weights import read_weights
from .design import Design


def omit_missing_weights(design: Design, options: dict[str, object]) -> Design:
    """The design without the rows whose weight is missing. In `options`, those weights become 0."""
    for name in WEIGHT_OPTIONS:
        given = options.get(name)
        if given is None:
            continue
        weights, labels = to_array(given, name)
        values = to_host(as_float(weights))
        if values.shape[-2:] == (design.n_rows, 1):
            values = values[..., 0]
        missing = np.isnan(values)
        if missing.any() and missing.shape[-1:] == (design.n_rows,):
            options[name] = Labelled(np.where(missing, 0.0, values), labels)
            if not _has_lag(design):
                design = _only(design, ~missing.reshape(-1, design.n_rows).all(axis=0))
    return design


def weighed_rows(options: Mapping[str, object], n_rows: int, labels: Labels) -> np.ndarray:
    """The rows that have weight, in any member."""
    weighed = np.ones(n_rows, bool)
    for name in WEIGHT_OPTIONS:
        if options.get(name) is not None and n_rows:  # the encoding refuses an empty table
            weights = to_host(read_weights(name, options[name], n_rows, (), labels)[0])
            weighed &= (weights > 0).reshape(-1, n_rows).any(axis=0)
    return weighed


def learnt_from(design: Design, weighed: np.ndarray, keeps_residuals: bool) -> Design:
    """The design with the other rows as missing.

    If it `keeps_residuals` for them, as variance weights do, that is only where its columns change.
    """
    if weighed.all() or _has_lag(design):
        return design
    lean = _only(design, weighed).dealiased()
    return design if keeps_residuals and lean.names == design.names else lean


def _only(design: Design, rows: np.ndarray) -> Design:
    """The design with all rows outside the mask as missing."""
    columns = {
        name: x._replace(present=x.present & rows, values=x.values[rows[x.present]])
        for name, x in design.columns.items()
    }
    return replace(design, columns=columns)


def _has_lag(design: Design) -> bool:
    """Whether a term reads the row before, so that no row can be taken out."""
    return "lag" in design.text and any(
        "lag" in x.other_names for x in design.encoding.parsed.variables
    )
