"""A stated limit is checked before the data is converted, which here no memory could hold."""

import numpy as np
import pytest

import robust_xp as rx
from tests.helpers.catalogue import ALL_SPECIAL, every, normal

VAST = np.broadcast_to(np.int8(1), (10**13, 3))
X = normal(30, 3)


@every(also=ALL_SPECIAL)
def test_too_many_rows(estimator):
    with pytest.raises(ValueError, match="limit"):
        estimator.on(VAST)


@pytest.mark.parametrize(
    "call",
    [
        lambda: rx.outlyingness(VAST),
        lambda: rx.forward_search(VAST),
        lambda: rx.by_group(rx.mcd, VAST, groups=VAST[:, 0]),
        lambda: rx.rolling(rx.mcd, VAST, window=20),
        lambda: rx.monitor(rx.s_covariance, X, breakdown=range(len(VAST))),
        lambda: rx.bias.sensitivity_curve(rx.mcd, X, X0=VAST),
    ],
)
def test_other_functions(call):
    with pytest.raises(ValueError, match=r"limit|1 to 1,000"):
        call()
