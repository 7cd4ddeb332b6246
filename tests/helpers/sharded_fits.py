"""Fits on four of JAX's CPU devices, which only a new process can have. See test_jax.py."""

import functools
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import robust_xp as rx
from tests.helpers.catalogue import BY_NAME, contaminated, estimate

TABLE = contaminated((8, 30, 3))
RAGGED = np.where(np.arange(30)[:, None] < 30 - np.arange(8)[:, None, None], TABLE, np.nan)
MEMBERS = PartitionSpec("members")


def placed(table, spec=MEMBERS, kind=AxisType.Explicit, shape=(4,)):
    mesh = jax.make_mesh(shape, ("members", "more")[: len(shape)], (kind,) * len(shape))
    return jax.device_put(table, NamedSharding(mesh, spec))


def check(fit, expected, table):
    assert_allclose(estimate(fit), estimate(expected), rtol=1e-5, atol=1e-5)
    check_sharded(fit.weights, table)
    check_sharded(fit.status, table)


def check_sharded(x, table):
    assert x.sharding.mesh == table.sharding.mesh
    stack = table.sharding.shard_shape(table.shape)[:-2]
    assert x.sharding.shard_shape(x.shape)[: len(stack)] == stack, x.sharding


def plain(estimator):
    table, expected = placed(TABLE), estimator.on(TABLE)
    fit = estimator.on(table)
    check(fit, expected, table)
    check_sharded(fit.outliers(), table)
    assert (np.asarray(fit.outliers()) == expected.outliers()).all()
    assert_allclose(estimate(fit[5]), estimate(expected[5]), rtol=1e-5, atol=1e-5)
    assert repr(fit) == repr(expected)
    with jax.set_mesh(table.sharding.mesh):
        check(estimator.on(table), expected, table)


def inference(estimator):
    table, expected = placed(TABLE), estimator.on(TABLE)
    fit = estimator.on(table)
    for read in (lambda x: x.pvalues, lambda x: x.predict(TABLE[0, :, :-1])):
        assert_allclose(read(fit), read(expected), rtol=1e-4, atol=1e-8)
        check_sharded(read(fit), table)


def automatic(estimator):
    table = placed(TABLE, kind=AxisType.Auto)
    check(estimator.on(table), estimator.on(TABLE), table)


def two_axes(estimator):
    ragged, fit = RAGGED.reshape(2, 4, 30, 3), functools.partial(estimator.on, nan_policy="omit")
    table = placed(ragged, PartitionSpec("members", "more"), shape=(2, 2))
    check(fit(table), fit(ragged), table)


def rows(estimator):
    fit = estimator.on(placed(TABLE[0, :28]))
    assert_allclose(estimate(fit), estimate(estimator.on(TABLE[0, :28])), rtol=1e-5, atol=1e-5)


def under_jit(estimator):
    table = placed(TABLE)
    compiled = jax.jit(estimator.on).lower(table).compile()
    check(compiled(table), estimator.on(TABLE), table)
    assert not any(x in compiled.as_text() for x in ("all-gather", "all-reduce", "all-to-all"))


def in_shard_map(estimator):
    table = placed(TABLE, shape=(2, 2))
    each = jax.shard_map(
        estimator.on, mesh=table.sharding.mesh, in_specs=MEMBERS, out_specs=MEMBERS
    )
    check(jax.jit(each)(table), estimator.on(TABLE), table)


def traces(_):
    """The other searches get as far as a program, inside `shard_map`."""
    table = placed(TABLE)
    for estimator in map(BY_NAME.get, ["lts", "mcd", "stahel_donoho"]):
        each = jax.shard_map(
            estimator.on, mesh=table.sharding.mesh, in_specs=MEMBERS, out_specs=MEMBERS
        )
        assert jax.eval_shape(each, table).weights.shape == TABLE.shape[:2]


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    rx.configure(progress=False, compiled=False)
    for case in sys.argv[1:]:
        function, name = case.split(":")
        globals()[function](BY_NAME.get(name))
        print(case, flush=True)
