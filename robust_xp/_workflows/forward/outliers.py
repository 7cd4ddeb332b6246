"""The forward search's test: how many rows are clean, and when to doubt the answer."""

from ..._backend import Array, iterate, namespace, sort
from ..._record.check import Check
from ..._record.record import FitRecord
from ..._util.status import Status
from .envelopes import Law, envelope

TIED_SHARE = 0.2  # as when values are rounded to half a standard deviation
LAST_STEPS = 3  # as in Riani, Atkinson and Cerioli's rule
MOST_RETREATS = 20  # one or two are usual


def clean_size(
    law: Law, level: float, count: Array, sizes: Array, statistic: Array, threshold: Array
) -> Array:
    """The largest sample whose threshold the path stays below, by bisection.

    Once outliers are known to exist, its last steps are held to their own, lower envelopes.
    """
    xp = namespace(count)

    def halve(
        ends: tuple[Array, Array], sizes: Array, statistic: Array
    ) -> tuple[tuple[Array, Array], Array]:
        low, high = ends
        middle = xp.floor((low + high) / 2)
        signal = xp.any(statistic > envelope(law, level, True, middle, sizes), axis=-1)
        low, high = xp.where(signal, low, middle), xp.where(signal, middle, high)
        return (low, high), high - low <= 1

    def retreat(size: Array, sizes: Array, statistic: Array) -> tuple[Array, Array]:
        is_last = sizes >= size[:, None] - LAST_STEPS
        signal = xp.any(is_last & (statistic > envelope(law, level, False, size, sizes)), axis=-1)
        return xp.where(signal, size - 1, size), ~signal

    clean = ~xp.any(statistic > threshold, axis=-1)
    ends = xp.where(clean, count, sizes[:, 0]), count
    most = sizes.shape[1].bit_length()
    size = iterate(halve, ends, sizes, statistic, max_iter=most, done=clean)[0][0]
    return iterate(retreat, size, sizes, statistic, max_iter=MOST_RETREATS, done=clean)[0]


def _is_coarse(fit: FitRecord) -> Array:
    """Half of such rows lie closer together than normal rows would, so the others look far."""
    xp, data = namespace(fit.weights), fit.data
    values = data.X.mT if data.y is None else data.y[..., None, :]
    ordered = sort(xp.where(fit.used[..., None, :], values, xp.nan))
    span = max(int(TIED_SHARE * data.n_rows), 2)
    is_coarse = xp.any(ordered[..., span:] == ordered[..., :-span], axis=(-2, -1))
    many = xp.count_nonzero(fit.weights == 0, axis=-1) > 1
    return is_coarse & many & (fit.status == int(Status.OK))


def _ties_message(fit: FitRecord) -> str:
    where = "a column" if fit.data.y is None else "y"
    return (
        f"over {TIED_SHARE:.0%} of the rows share one value of {where}. The forward search's test "
        "is for normal data, and on such coarse data it can reject many good rows. Compare with "
        "the outliers of its fit's `initial`."
    )


TIED_VALUES = Check("tied_values", _is_coarse, _ties_message, warns="always")
