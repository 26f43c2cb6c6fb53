"""The device on which a solve runs: the one that holds its data, or else JAX's default."""

import os
from typing import Any

import jax

_CPU = "cpu"


def chosen_device() -> Any:
    """What `jax.default_device` has set: a device, the name of a platform, or None."""
    return jax.default_device.value


def current_device() -> Any:
    chosen = chosen_device()
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_on_cpu() -> bool:
    return current_device().platform == _CPU


def device_of(arrays: list[Any]) -> Any:
    """What to pass to `jax.default_device`. None if the user has spread them over several."""
    placed = (array for array in arrays if isinstance(array, jax.Array) and array.committed)
    devices = {device for array in placed for device in array.sharding.device_set}
    if not devices:
        return chosen_device()
    return devices.pop() if len(devices) == 1 else None


def accelerator_bytes() -> int | None:
    """The memory that JAX may use on the current device. None on a CPU."""
    return (current_device().memory_stats() or {}).get("bytes_limit")


def visible_gpus() -> list[str]:
    """The GPUs that JAX has found, by the names that CUDA_VISIBLE_DEVICES takes."""
    count = jax.local_device_count() if jax.default_backend() == "gpu" else 0
    names = os.environ.get("CUDA_VISIBLE_DEVICES")
    return names.split(",")[:count] if names else [str(number) for number in range(count)]
