"""Planning and compiling for an A100 of 40 GB, on a machine without one.

It needs JAX's CUDA plugin and NVIDIA's `ptxas`, as `pip install ".[cuda]"` gives them.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

from jaxocba._xla import gpu
from jaxocba.engines import planning

MEMORY = 40 * 2**30
JAX_SHARE = 0.75  # JAX takes this much of a card's memory, unless it is told otherwise.
BANDWIDTH = 1.555e12  # bytes a second

# The fields of XLA's `GpuDeviceInfoProto`, from NVIDIA's data sheet and compute capability 8.0.
_CARD = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": int(BANDWIDTH),
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_TARGET = f"""
    platform_name: "CUDA"
    device_description_str: "A100"
    runtime_version {{ major: 13 }}
    dnn_version_info {{ major: 9 minor: 10 }}
    gpu_device_info {{ {" ".join(f"{name}: {value}" for name, value in _CARD.items())} }}
"""


def start_jax() -> None:
    """Let JAX load its CUDA plugin with no card, and compute on the CPU. Call this first."""
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")


@contextlib.contextmanager
def planned() -> Iterator[None]:
    """A context in which runs get the engines, buffers and batches that they would on the card."""
    card = planning.hardware("gpu", JAX_SHARE * MEMORY)
    with mock.patch.object(planning, "hardware_of", return_value=card):
        yield


def compiled(function: Callable[..., Any], *args: Any) -> Any:
    """Compile a function of arrays like `args` for the card. The result cannot be run."""
    machine = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=_TARGET)
    on_card = jax.sharding.SingleDeviceSharding(machine.devices[0])
    shapes = (
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_card, weak_type=x.weak_type)
        for x in args
    )
    return jax.jit(function).lower(*shapes).compile(gpu.CUBLAS)
