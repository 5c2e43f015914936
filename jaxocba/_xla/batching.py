"""Custom `vmap` rules that keep the engines fast when whole runs are mapped, as in a study.

The engines advance several scenarios of one run side by side, along an axis whose positions are
called lanes. The fallback of every function here is JAX's own batching, which gives the same
results more slowly.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxocba._xla import OFF, unstable

T = TypeVar("T")


def batch_max(x: Array) -> Array:
    """Return the maximum of `x` over every enclosing `vmap`, as an unbatched value.

    A `while_loop` with a batched condition selects between its old and its new state at every
    step, which copies all of it (JAX issue 13522). With its condition passed through here, a loop
    goes on for all runs until the last has ended, so its body must leave a finished run unchanged.
    """
    return x if "batch_max" in OFF else _batch_max(x)


def batch_min(x: Array) -> Array:
    """Return the minimum of `x` over every enclosing `vmap`. See `batch_max`."""
    return -batch_max(-x)


def _batch_max_rule(axis_size: int, in_batched: list[bool], x: Array) -> tuple[Array, bool]:
    if in_batched[0]:
        x = x.max(axis=0)
    return _batch_max(x), False  # Calling it again deals with the next `vmap` out.


if "batch_max" not in OFF:
    _batch_max = unstable.custom_vmap(lambda x: x)
    _batch_max.def_vmap(_batch_max_rule)


def sequential_vmap(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` loop over the runs, where one run fits the processor's cache and all do not."""
    return function if "lanes" in OFF else unstable.sequential_vmap(function)


def merge_runs_into_lanes(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` merge the runs into the lanes of `function(shared, *per_lane)`.

    `function` must treat the leading axis of `per_lane` position by position. Plain `vmap` would
    give it arrays of shape [runs, lanes, ...], whose kernels vectorise worse than those for
    [runs * lanes, ...]. If `shared` is batched, this is plain `vmap`.
    """
    if "lanes" in OFF:
        return function
    wrapped = unstable.custom_vmap(function)
    jitted = jax.jit(wrapped)  # Batching a loop applies the rule repeatedly, and `jit` traces once.

    @wrapped.def_vmap
    def rule(axis_size: int, in_batched: list[Any], shared: Any, *per_lane: Any) -> tuple[T, T]:
        def merge(x: Array, is_batched: bool) -> Array:
            return lax.collapse(x if is_batched else lax.broadcast(x, (axis_size,)), 0, 2)

        def split(x: Array) -> Array:
            return x.reshape(axis_size, -1, *x.shape[1:])

        if any(jax.tree.leaves(in_batched[0])):
            in_axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(in_batched))
            result = jax.vmap(function, in_axes)(shared, *per_lane)
        else:
            merged = jax.tree.map(merge, per_lane, tuple(in_batched[1:]))
            result = jax.tree.map(split, jitted(shared, *merged))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
