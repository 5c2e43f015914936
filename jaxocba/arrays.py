"""Array operations whose result does not depend on how they are batched or compiled."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def real() -> jnp.dtype:
    """The working float type: float64 when JAX has it switched on, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(float)


def integer() -> jnp.dtype:
    """The integer type as wide as `real()`."""
    return jax.dtypes.canonicalize_dtype(int)


def total(x: Array) -> Array:
    """Sum over the first axis pairwise, in a fixed order, which `jnp.sum` does not promise."""
    x = jnp.pad(x, [(0, (1 << (len(x) - 1).bit_length()) - len(x))] + [(0, 0)] * (x.ndim - 1))
    while len(x) > 1:
        x = x[: len(x) // 2] + x[len(x) // 2 :]
    return x[0]


def saturating_add(x: Array, y: Array) -> Array:
    """The sum of two int32 counts, or the largest int32 if that is less."""
    return jnp.minimum(x, jnp.iinfo(jnp.int32).max - y) + y


def settle(x: Array) -> Array:
    """Round float64 to 32 bits of mantissa, so that values equal but for rounding error tie."""
    return lax.reduce_precision(x, 11, 32) if x.dtype == jnp.float64 else x


def largest(x: Array) -> tuple[Array, Array]:
    """The largest value of a vector and its index. Ties go to the lowest index."""
    index = lax.argmax(settle(x), 0, jnp.int32)
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False), index


def smallest(x: Array) -> tuple[Array, Array]:
    """The smallest value of a vector and its index. Ties go to the lowest index."""
    value, index = largest(-x)
    return -value, index


def take(tree: T, index: Array) -> T:
    """Rows of every leaf, for indices known to be in range."""
    return jax.tree.map(
        lambda x: (
            jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        tree,
    )


def put(tree: T, index: Array, rows: Any) -> T:
    """`tree` with the rows at distinct indices replaced. Indices past the end are dropped."""
    return jax.tree.map(
        lambda x, new: x.at[index].set(
            new, mode="drop", unique_indices=True, wrap_negative_indices=False
        ),
        tree,
        rows,
    )


def fence(tree: T) -> T:
    """The same values, computed once.

    XLA's CPU backend copies cheap operations into every kernel that needs their result, and would
    run the random generator eight times per sample. Older jaxlibs drop `optimization_barrier`
    before they fuse, but no version fuses across a conditional whose predicate it cannot see.
    """

    def conditional(tree: T) -> T:
        true = lax.optimization_barrier(jnp.array(True))
        return lax.cond(true, lambda: tree, lambda: jax.tree.map(jnp.zeros_like, tree))

    if _BARRIERS_HOLD:
        return lax.optimization_barrier(tree)
    return lax.platform_dependent(tree, cpu=conditional, default=lambda tree: tree)


_BARRIERS_HOLD = jax.__version_info__ >= (0, 12)


@custom_vmap
def batch_max(x: Array) -> Array:
    """The maximum of `x` over every enclosing `vmap`, as an unbatched value.

    A `while_loop` with a batched condition copies its whole state at each step. The engines pass
    their conditions through here and make surplus steps harmless instead.
    """
    return x


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return batch_max(x.max(axis=0) if batched[0] else x), False
