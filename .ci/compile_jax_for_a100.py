"""Compile the JAX programs of MM and `covariance` for an A100. No GPU is needed, and none runs.

python .ci/compile_jax_for_a100.py FOLDER   # where pip put JAX's CUDA plugin and NVIDIA's compiler
"""

import os
import sys
from pathlib import Path

FOLDER = Path(sys.argv[1])
TOOLKIT = next(FOLDER.rglob("ptxas")).parents[1]
sys.path.append(str(FOLDER))
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={TOOLKIT} --xla_gpu_autotune_level=0"

import jax  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import robust_xp as rx  # noqa: E402

# XLA's GpuTargetConfigProto, with the public figures of the 80 GB card.
A100 = """
platform_name: "CUDA"
device_description_str: "A100 80GB"
dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  threads_per_block_limit: 1024
  threads_per_warp: 32
  threads_per_core_limit: 2048
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  core_count: 108
  fpus_per_core: 64
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000
  l2_cache_size: 41943040
  clock_rate_ghz: 1.41
  device_memory_size: 85899345920
}
"""
STACK = 1000, 100, 4


def main():
    jax.config.update("jax_enable_x64", True)
    # A traced array has no device, so the library picks its accelerator paths by this name.
    jax.default_backend = lambda: "gpu"
    topology = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    X, y = (jax.ShapeDtypeStruct(shape, float, sharding=sharding) for shape in (STACK, STACK[:-1]))
    for estimator, data in (rx.mm_regression, (X, y)), (rx.covariance, (X,)):
        program = jax.jit(estimator).lower(*data).compile().as_text()
        if "callback" in program:
            sys.exit(f"{estimator.__name__} calls back to the host.")
        if "cusolver" not in program:
            sys.exit(f"{estimator.__name__} was not compiled for CUDA.")
        print(f"{estimator.__name__}: compiled for an A100, {program.count(' fusion(')} fusions")


if __name__ == "__main__":
    main()
