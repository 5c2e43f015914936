"""Barriers to fusion on a CPU. They change no value, and the fallback is to place none.

XLA's CPU backend duplicates operations that it thinks cheap into every kernel that needs their
result. Without barriers it would run the random generator eight times for each sample. It would
also copy a loop's arrays at every step where they are read and then updated (JAX issue 17845).

`lax.optimization_barrier` does the job from JAX 0.12. Earlier versions remove it before they fuse,
so there the barrier is a call that XLA may not inline, since nothing is fused across a call.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxocba._xla import OFF, unstable

T = TypeVar("T")


def fence(tree: T) -> T:
    """Return `tree` unchanged, but computed once and stored before anything reads it."""
    if "fence" in OFF:
        return tree
    barrier = lax.optimization_barrier if unstable.JAX_VERSION >= (0, 12) else _identity_call()
    return lax.platform_dependent(tree, cpu=barrier, default=_identity)


def grouped_call(function: Callable[..., T], *args: Any) -> T:
    """Compute `fence(function(*args))`, with its kernels grouped in a call of their own.

    XLA runs a sequence of up to eight kernels directly, and a longer one through a scheduler that
    costs as much for each kernel as a small kernel does. Grouping keeps every sequence short. From
    JAX 0.12 this is only a fence.
    """
    if "fence" in OFF or unstable.JAX_VERSION >= (0, 12):
        return fence(function(*args))
    jitted = jax.jit(lambda: function(*args))  # `jit` traces it once for all the uses below.
    if jitted.trace().jaxpr.effects:  # Such a call would hide a user's callback from JAX.
        return fence(jitted())
    return lax.platform_dependent(cpu=_never_inlined(jitted), default=jitted)


def _never_inlined(function: Callable[..., T]) -> Callable[..., T]:
    return unstable.xla_metadata_call(function, inlineable="false")


def _identity(tree: T) -> T:
    return tree


@functools.cache  # JAX reuses the traces of a function only while the same object is passed.
def _identity_call() -> Callable[..., Any]:
    return _never_inlined(_identity)
