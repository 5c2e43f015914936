"""Rules for `vmap` that keep loops and kernels cheap."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxocba._xla import OFF

T = TypeVar("T")


def batch_max(x: Array) -> Array:
    """The maximum of `x` over every enclosing `vmap`, as an unbatched value.

    A `while_loop` with a batched condition copies its whole state at each step (JAX issue 13522).
    The engines pass their conditions through here and make surplus steps harmless instead.
    """
    return x if "batch_max" in OFF else _batch_max(x)


@custom_vmap
def _batch_max(x: Array) -> Array:
    return x


@_batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return _batch_max(x.max(axis=0) if batched[0] else x), False


def in_lanes(function: Callable[..., T]) -> Callable[..., T]:
    """`function(fixed, *lanes)`, which treats the leading axis of `lanes` row by row.

    Runs under `vmap` become more lanes of one run, which keeps the kernels one-dimensional.
    """
    folding = custom_vmap(function)

    @folding.def_vmap
    def fold(size: int, batched: list[Any], fixed: Any, *lanes: Any) -> tuple[T, T]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
            result = jax.vmap(function, axes)(fixed, *lanes)
        else:
            lanes = jax.tree.map(
                lambda x, mapped: lax.collapse(x if mapped else lax.broadcast(x, (size,)), 0, 2),
                lanes,
                tuple(batched[1:]),
            )
            result = jax.tree.map(
                lambda x: x.reshape(size, -1, *x.shape[1:]), folding(fixed, *lanes)
            )
        return result, jax.tree.map(lambda _: True, result)

    return function if "lanes" in OFF else folding
