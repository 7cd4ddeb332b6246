"""For each array library: how to put data on a device, wait for it and see its memory."""

import tracemalloc

import numpy as np


class NumPy:
    name = "numpy"
    description = None

    def __init__(self, device=None):
        if device not in (None, "cpu"):
            raise SystemExit(f"NumPy has no device {device!r}. Choose another --backend.")

    def array(self, x):
        return np.asarray(x)

    def wait(self, result):
        return result

    def peak_bytes(self, function):
        """The most memory that a call holds beyond its input, if the library can tell."""
        tracemalloc.start()
        try:
            function()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()


class Jax:
    name = "jax"

    def __init__(self, device=None):
        import jax

        jax.config.update("jax_enable_x64", True)
        platform, _, index = (device or "").partition(":")
        self.jax, self.device = jax, jax.devices(platform or None)[int(index or 0)]
        self.description = f"JAX {jax.__version__} on {self.device.device_kind}"

    def array(self, x):
        return self.wait(self.jax.device_put(x, self.device))

    def wait(self, result):
        return self.jax.block_until_ready(result)

    def peak_bytes(self, function):
        """JAX keeps one peak for the whole process, and none on the CPU."""
        return (self.device.memory_stats() or {}).get("peak_bytes_in_use")


class Torch:
    name = "torch"

    def __init__(self, device=None):
        import torch

        self.torch, self.device = torch, torch.device(device or "cpu")
        self.on_cuda = self.device.type == "cuda"
        kind = torch.cuda.get_device_name(self.device) if self.on_cuda else self.device
        self.description = f"PyTorch {torch.__version__} on {kind}"

    def array(self, x):
        return self.wait(self.torch.asarray(x, device=self.device))

    def wait(self, result):
        if self.device.type != "cpu":
            self.torch.accelerator.synchronize(self.device)
        return result

    def peak_bytes(self, function):
        if not self.on_cuda:
            return None
        cuda = self.torch.cuda
        cuda.reset_peak_memory_stats(self.device)
        before = cuda.memory_allocated(self.device)
        function()
        return cuda.max_memory_allocated(self.device) - before


class CuPy:
    name = "cupy"

    def __init__(self, device=None):
        import cupy

        index = (device or "").rpartition(":")[2]
        self.cupy, self.device = cupy, cupy.cuda.Device(int(index) if index.isdigit() else 0)
        self.device.use()
        kind = cupy.cuda.runtime.getDeviceProperties(self.device.id)["name"].decode()
        self.description = f"CuPy {cupy.__version__} on {kind}"

    def array(self, x):
        return self.wait(self.cupy.asarray(x))

    def wait(self, result):
        self.device.synchronize()
        return result

    def peak_bytes(self, function):
        pool = self.cupy.get_default_memory_pool()
        pool.free_all_blocks()
        before = pool.total_bytes()
        function()
        return pool.total_bytes() - before


BACKENDS = {backend.name: backend for backend in (NumPy, Jax, Torch, CuPy)}
