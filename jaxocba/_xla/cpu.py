"""Compiler options and dispatch for XLA's CPU backend.

On any other platform, or with its name in `OFF`, each function falls back on JAX's default.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxocba._xla import OFF, unstable

T = TypeVar("T")
CompilerOptions = dict[str, Any]


def _applies(workaround: str) -> bool:
    return workaround not in OFF and jax.default_backend() == "cpu"


def wide_vectors() -> CompilerOptions:
    """Return the option to use 512-bit vectors. Without it, XLA leaves AVX-512 unused."""
    return {"xla_cpu_prefer_vector_width": 512} if _applies("wide_vectors") else {}


def older_emitters() -> CompilerOptions:
    """Return the option to generate code with the emitters that XLA's fusion emitters replaced.

    They compile a program of hundreds of small kernels twice as fast. From 0.11, jaxlib no longer
    has them and refuses the option.
    """
    if unstable.JAX_VERSION < (0, 11) and _applies("older_emitters"):
        return {"xla_cpu_use_fusion_emitters": False}
    return {}


def many_kernels() -> CompilerOptions:
    """Return the options for a hot program of hundreds of kernels, such as the surrogate's."""
    return wide_vectors() | older_emitters()


def fast_compile(small_inputs: bool) -> CompilerOptions:
    """Return the options for code that runs about once, so that compiling is most of its cost.

    With `small_inputs`, LLVM's optimisations take longer than they save, and are switched off.
    """
    options = older_emitters()
    if small_inputs and _applies("fast_compile"):
        options["xla_backend_optimization_level"] = 0
    return options


def one_kernel(function: Callable[..., T], *args: Any) -> T:
    """Compute `function(*args)` in a single kernel.

    Otherwise XLA schedules the sixty or so tiny kernels of a step on its thread pool, which takes
    longer than running them. A single kernel supports only some operations, so `function` must not
    call a user's code.
    """
    if not _applies("one_kernel"):
        return function(*args)
    with unstable.set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        # The new lambda keeps JAX from reusing a trace that was made without the metadata.
        return jax.jit(lambda *args: function(*args))(*args)
