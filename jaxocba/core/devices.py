"""Which devices a computation uses, and what they can hold."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxocba._xla import unstable
from jaxocba.core.arrays import T
from jaxocba.core.shards import AXIS

Device = Any  # `jax.Device`, which type checkers cannot use as a type
Devices = tuple[Device, ...]


def cores() -> int:
    """How many CPU cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def use_all_cores() -> None:
    """Give JAX one CPU device for each core that this process may use.

    By default JAX has a single CPU device, and the engines keep only one core busy on each device.
    With several, `replicate`, `compare` and `sweep` share their replications among them, and
    `estimate` shares the scenarios of a large problem.

    JAX fixes its devices when it first computes, so call this before that, at the top of a program.
    A device count that was set by other means, such as `JAX_NUM_CPU_DEVICES` or `XLA_FLAGS`, is
    left alone.

    Raises:
        RuntimeError: from JAX, if it has already started its devices.
    """
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not forced and jax.config.values["jax_num_cpu_devices"] < 0:
        jax.config.update("jax_num_cpu_devices", cores())


def chosen(devices: Sequence[Device]) -> Devices:
    """The user's `devices` argument, checked."""
    if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise TypeError(f"devices must be a list of JAX devices, not {devices!r}")
    if not 0 < len(devices) == len(set(devices)):
        raise ValueError("devices must name at least one device, and none twice")
    return tuple(devices)


def capacity(device: Device) -> float:
    """The bytes of memory that `device` can use, or infinity if the system does not say."""
    if device.platform != "cpu":
        return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return np.inf


def on_each_device(
    function: Callable[..., T], devices: Devices | None, *, split: bool
) -> Callable[..., T]:
    """`function` under `shard_map`, so that each of the `devices` runs it on the same arguments.

    If `split`, their outputs are concatenated. Otherwise they must all be equal, and one is
    returned. Without `devices`, the function is left as it is.
    """
    if devices is None:
        return function
    return jax.shard_map(
        function,
        mesh=Mesh(np.array(devices), (AXIS,)),
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(AXIS) if split else PartitionSpec(),
        check_vma=False,
    )


def fetch(tree: T) -> T:
    """Copy a pytree's arrays from any devices, of any process, to NumPy. Typed keys stay in JAX."""

    def one(x: Any) -> Any:
        if isinstance(x, jax.Array) and not (x.is_fully_addressable or x.is_fully_replicated):
            if unstable.process_allgather is None:
                raise ImportError("several machines need a JAX that has process_allgather")
            return unstable.process_allgather(x, tiled=True)
        typed = jax.dtypes.issubdtype(getattr(x, "dtype", float), jax.dtypes.prng_key)
        return x if typed else np.asarray(x)

    return jax.tree.map(one, tree)


def require_memory(
    size: int,
    device: Device,
    remedy: str = "use fewer scenarios, decisions, replications or recorded budgets",
) -> None:
    """Raise a `MemoryError` if a job needs `size` bytes and `device` does not have them."""
    if size > capacity(device):
        raise MemoryError(
            f"this needs about {size / 1e9:,.1f} GB of memory and the device has "
            f"{capacity(device) / 1e9:,.1f} GB: {remedy}"
        )
