"""What a regression's summary says of the fit's trustworthiness."""

import numpy as np

from .._backend import to_host
from .._inference.hausman import against_start, has_s_start
from .._record.record import RegressionRecord
from .capture import BY_CHANCE, captured_since_start, is_beyond_chance


def notes_on(fit: RegressionRecord) -> list[str]:
    """A disagreement with the S start, or else what the fit warned of when it was made."""
    check = fit.estimator.check or captured_since_start
    if np.isnan(to_host(fit.params)).all():
        return []
    return _if_far_from_start(fit) or list(filter(None, [check(fit)]))


def _if_far_from_start(fit: RegressionRecord) -> list[str]:
    if not has_s_start(fit):
        return []
    pvalues = to_host(against_start(fit).pvalue)
    count = int(np.count_nonzero(pvalues < BY_CHANCE))
    if not is_beyond_chance(count, pvalues.size):
        return []
    if pvalues.ndim:
        which = f"{count:,} fits and their S starts disagree by more than chance (see hausman)"
    else:
        which = f"The fit and its S start disagree by more than chance (p = {float(pvalues):.2g})"
    return [
        f"{which}. A group of moderate outliers, or skewed errors, may pull the efficient fit. "
        "Compare fit.initial, and follow the fit over efficiency with rx.monitor."
    ]
