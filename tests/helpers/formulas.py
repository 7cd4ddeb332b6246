"""The matrices behind a formula."""

import numpy as np
import pytest

import robust_xp as rx

pd = pytest.importorskip("pandas")
RNG = np.random.default_rng(0)
a, b, y = RNG.normal(size=(3, 60))
k = RNG.choice([20, 35, 50, 65], 60)
g, h = np.array(list("pqr") * 20), np.repeat(["no", "yes"], 30)
TABLE = pd.DataFrame(
    {"y": y, "a": a, "b": b, "k": k.astype("int8"), "u": k.astype("uint8"), "g": g, "h": h}
).assign(A=a > 0, B=b > 0)


def matrices(text, table=TABLE, **options):
    """The X and y that an estimator is given."""
    return rx.formula(text, table, estimator=lambda X, y, **_: (X, y), **options)


def design_of(text, table=TABLE):
    return matrices(text, table)[0].labels.design
