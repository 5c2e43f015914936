"""Array operations whose result does not depend on how they are batched or compiled."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def real() -> jnp.dtype:
    """The working float type: float64 when JAX has it switched on, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(float)


def integer() -> jnp.dtype:
    """The integer type as wide as `real()`."""
    return jax.dtypes.canonicalize_dtype(int)


def total(x: Array) -> Array:
    """Sum over the first axis pairwise, in a fixed order, which `jnp.sum` does not promise."""
    power_of_two = 1 << (len(x) - 1).bit_length()
    x = jnp.pad(x, [(0, power_of_two - len(x))] + [(0, 0)] * (x.ndim - 1))
    while len(x) > 1:
        x = x[: len(x) // 2] + x[len(x) // 2 :]
    return x[0]


def saturating_add(x: Array, y: Array) -> Array:
    """The sum of two int32 counts, or the largest int32 if that is less."""
    return jnp.minimum(x, jnp.iinfo(jnp.int32).max - y) + y


def round_for_ties(x: Array) -> Array:
    """Round float64 to 32 bits of mantissa, so that values equal but for rounding error tie.

    Discrete outputs give exact ties, which rounding error would otherwise break. Other types are
    left as they are.
    """
    if x.dtype != jnp.float64:
        return x
    return lax.reduce_precision(x, exponent_bits=11, mantissa_bits=32)


def largest(x: Array) -> tuple[Array, Array]:
    """A vector's largest value and its index. After `round_for_ties`, the lowest index wins."""
    return _extreme(lax.argmax, x)


def smallest(x: Array) -> tuple[Array, Array]:
    """The smallest value of a vector and its index, with ties as in `largest`."""
    return _extreme(lax.argmin, x)


def _extreme(search: Callable[..., Array], x: Array) -> tuple[Array, Array]:
    index = search(round_for_ties(x), 0, jnp.int32)
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False), index


def take(tree: T, index: Array) -> T:
    """The rows `index` of every leaf. The indices must be in range, and are not checked."""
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


def add_at(totals: Array, index: Array, rows: Array) -> Array:
    """`totals.at[index].add(rows)`, with the same rounding every time. Indices may repeat.

    A CPU adds the rows in turn. A GPU would add them atomically, in no fixed order, so there the
    rows of each index are summed first. Indices past the end are dropped. None may be negative.
    """
    return lax.platform_dependent(
        totals,
        index,
        rows,
        cpu=lambda totals, index, rows: totals.at[index].add(rows, mode="drop"),
        default=add_by_sorting,
    )


def add_by_sorting(totals: Array, index: Array, rows: Array) -> Array:
    """`add_at`, by a stable sort and a segmented prefix sum (Hillis and Steele, 1986)."""
    place = jnp.arange(len(index), dtype=jnp.int32)
    index, order = lax.sort_key_val(index.astype(jnp.int32), place)

    def double(power: Array, sums: Array) -> Array:
        earlier = place - (jnp.int32(1) << power)
        other_index, others = take((index, sums), jnp.maximum(earlier, 0))
        same = (earlier >= 0) & (other_index == index)
        return sums + jnp.where(same.reshape(-1, *(1,) * (sums.ndim - 1)), others, 0)

    powers = jnp.arange((len(index) - 1).bit_length(), dtype=jnp.int32)
    sums, _ = lax.scan(lambda sums, power: (double(power, sums), None), rows[order], powers)
    # The last row of each index holds its sum. The others go to distinct places past the end.
    is_last = jnp.append(index[1:] != index[:-1], True) & (index < len(totals))
    index = jnp.where(is_last, index, len(totals) + place)
    return totals.at[index].add(sums, mode="drop", unique_indices=True)


def segment_sum(rows: Array, segments: Array, count: int) -> Array:
    """`jax.ops.segment_sum`, by `add_at`."""
    return add_at(jnp.zeros((count, *rows.shape[1:]), rows.dtype), segments, rows)


def differentiable_rows(matrix: Array, index: Array) -> Array:
    """`matrix[index]`, for a finite matrix, with a gradient that has the same rounding every time.

    The gradient of a gather is a scatter-add, so on a GPU this is a product with indicators.
    """

    def by_product(matrix: Array, index: Array) -> Array:
        indicators = jax.nn.one_hot(index, len(matrix), dtype=matrix.dtype)
        return jnp.matmul(indicators, matrix, precision="highest")

    return lax.platform_dependent(matrix, index, cpu=operator.getitem, default=by_product)


def padded(tree: T, n: int) -> T:
    """`tree` with rows of zeros appended to its two-dimensional leaves, until each has `n`."""
    return jax.tree.map(lambda x: jnp.pad(x, ((0, n - len(x)), (0, 0))), tree)


def row_shapes(table: Any) -> Any:
    """The shapes and types of one row of a pytree of columns, as `jax.ShapeDtypeStruct`s."""

    def one(column: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(column)
        return jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(one, table)


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, where a denominator that is not positive counts as 1. So 0 / 0 is 0."""
    return numerator / jnp.where(denominator > 0, denominator, 1)


def where_tree(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` for each leaf of two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def zeros_like_result(function: Callable[..., T], *args: Any) -> T:
    """Zeros in the shapes of `function(*args)`, which is not run. They can start a loop's carry."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, *args))
