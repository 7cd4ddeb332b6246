"""How much memory a call's tiles may take on a device."""

import sys

from .arrays import Array, is_cupy, is_jax, is_torch, is_traced
from .settings import LEAST_BUDGET, Default, settings

# A tile of members and a tile inside it each take the budget, and their sizes are estimates.
_SHARE_OF_FREE = 1 / 4
_MOST_BUDGET = 8 * 2**30  # beyond it launches no longer matter, and batch sizes outgrow 32 bits


def device_budget(like: Array) -> int | None:
    """The budget that the free memory beside `like` allows; None on the CPU or if one is set.

    It is a power of two, so that the tiles, for which JAX compiles, seldom change between calls.
    """
    free = _free_bytes(like) if isinstance(settings.memory_budget, Default) else None
    if free is None:
        return None
    share = min(max(int(free * _SHARE_OF_FREE), LEAST_BUDGET), _MOST_BUDGET)
    return 1 << (share.bit_length() - 1)


def _free_bytes(like: Array) -> int | None:
    """What the device has left, with what the library's pool holds but does not use."""
    if is_cupy(like):
        pool = sys.modules["cupy"].get_default_memory_pool()  # answers for the current device
        free = like.device.mem_info[0] + pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free
    if is_torch(like):
        torch, device = sys.modules["torch"], like.device
        if device.type == "mps":
            return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
        if device.type in ("cuda", "xpu"):
            module = getattr(torch, device.type)
            pooled = module.memory_reserved(device) - module.memory_allocated(device)
            return module.mem_get_info(device)[0] + pooled
    if is_jax(like):
        jax = sys.modules["jax"]
        devices = jax.local_devices() if is_traced(like) else like.sharding.addressable_devices
        stats = [x.memory_stats() or {} for x in devices if x.platform != "cpu"]
        # The processes that share a mesh must compile one program, so they cannot each choose.
        if stats and all("bytes_limit" in x for x in stats) and jax.process_count() == 1:
            return min(x["bytes_limit"] - x["bytes_in_use"] for x in stats)
    return None
