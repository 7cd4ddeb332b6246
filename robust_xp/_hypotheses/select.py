"""Backward elimination of a regression's terms, by the robust final prediction error."""

from dataclasses import replace

from .._backend import Array, indices, namespace, numerics, public
from .._data import Labels, inner_fit
from .._formula.design import Term
from .._inference.members import is_single
from .._inference.prediction_error import rfpe
from .._results.regression import RegressionFit
from .._util.keywords import keywords_of
from .._util.types import A
from .anova import containing, terms_of
from .compare import refitted_at_scale


@public
def select(fit: RegressionFit[A], **options: object) -> RegressionFit[A]:
    """Remove terms one by one, for as long as that lowers the robust final prediction error.

    Every model is judged at the scale of `fit`, and on its rows. A factor goes as a whole, and a
    term stays while an interaction contains it. The intercept stays. Without a formula, each column
    is a term. Like Akaike's criterion, this keeps about one useless column in six. The tests of the
    result do not allow for the selection, so its p-values are too small.

    Parameters
    ----------
    fit : RegressionFit
        One MM, SMDM or M fit of the largest model.
    **options
        For the estimator's refits, which otherwise have the fit's own options.

    Returns
    -------
    RegressionFit
        The chosen model's own fit, with its own scale. Its `names` say what was kept.

    See Also
    --------
    RegressionFit.rfpe : The criterion.
    anova : A test of each term.

    References
    ----------
    Maronna, R. A., Martin, R. D. and Yohai, V. J. (2006). *Robust Statistics: Theory and Methods*,
    Section 5.12. Wiley.

    Examples
    --------
    >>> import numpy as np
    >>> import robust_xp as rx
    >>> x, error = np.split(np.random.default_rng(0).normal(size=(100, 4)), [3], axis=1)
    >>> rx.select(rx.mm_regression(x, 2 * x[:, 1] + error[:, 0])).names
    ['intercept', 'x1']
    """
    terms_of(fit)
    if not is_single(fit._record):
        raise ValueError("select takes one fit, outside jax.jit. From a stack, pass fit[i].")
    best, least = fit, float(fit.rfpe)
    options = {**_options_of(fit), **options}
    while True:
        terms = terms_of(best)
        removable = [term for term in terms if not containing(term, terms)]
        if not fit._fit_intercept and len(terms) == 1:
            return best
        with inner_fit():
            fits = [_without(best, term, options) for term in removable]
        errors = [_error_at_scale(smaller, fit) for smaller in fits]
        better = [(error, j) for j, error in enumerate(errors) if error < least]
        if not better:
            return best
        least, place = min(better)
        best = fits[place]


def _options_of(fit: RegressionFit[Array]) -> dict[str, object]:
    """The fit's own options, with the name of its start in place of a fit or coefficients."""
    record = fit._record
    start = record.initial and record.initial.estimator.start
    known = {  # all that a fit saved before release 0.3 can say
        "loss": record.method.loss,
        "breakdown": float(record.details.breakdown),
        "efficiency": float(record.details.efficiency),
        "initial": start and start.name,
    }
    accepted = keywords_of(record.estimator.function) or ()
    options = {name: x for name, x in fit.options.items() if name in accepted} if fit._call else {}
    if not isinstance(options.get("initial"), str):
        options.pop("initial", None)
    return {name: x for name, x in known.items() if name in accepted and x} | options


def _without(
    fit: RegressionFit[Array], term: Term, options: dict[str, object]
) -> RegressionFit[Array]:
    record, labels = fit._record, fit._labels
    estimator, design = record.estimator.function, labels.design
    assert estimator is not None
    options = {**options, "fit_intercept": fit._fit_intercept, "nan_policy": "omit"}
    if hasattr(design, "without"):
        design = design.without(term.label)  # type: ignore[union-attr]
        X, names = design.training_data(labels.rows)[0].values, design.names
    else:
        kept = [j for j in range(fit._X.shape[-1]) if j not in term.columns]
        X = namespace(fit._X).take(fit._X, indices(kept, fit._X), axis=-1)
        names = tuple((labels.columns or labels.column_names(len(kept) + 1))[j] for j in kept)
    xp, given = namespace(fit._y), record.data.as_given
    options |= {"var_weights": given.var_weights, "freq_weights": given.freq_weights}
    smaller = estimator(X, xp.where(record.used, fit._y, xp.nan), **options)
    return _relabelled(smaller, replace(labels, columns=names, design=design))


def _relabelled(fit: RegressionFit[Array], labels: Labels) -> RegressionFit[Array]:
    initial = fit.initial
    if isinstance(initial, RegressionFit):
        initial = _relabelled(initial, labels)
    return replace(fit, initial=initial, _labels=labels)


def _error_at_scale(smaller: RegressionFit[Array], full: RegressionFit[Array]) -> float:
    record = full._record
    with numerics(full.scale):
        residuals = record.data.y - refitted_at_scale(smaller._record, record)
    return float(rfpe(replace(record, residuals=residuals), smaller.params.shape[-1]))
