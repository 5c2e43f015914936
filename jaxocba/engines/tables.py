"""Two ways to store the cells of the scenarios in the lanes, while a block is drawn.

A step reads one cell in each lane, writes it back with its new terms, and then reads all the terms.
Both classes keep the terms with the lanes as their last axis, so that a policy's reductions over
decisions are vectorised across scenarios. They give the same results.

`SeparateTables` suits a CPU, where the cost is in the numbers that are moved one at a time.
`SingleTable` suits a GPU, where the cost is in launching kernels: it needs one scatter a step,
however many terms the policy has.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxocba._xla.fusion import fence
from jaxocba.core.arrays import integer, put, real, take
from jaxocba.core.problem import PyTree
from jaxocba.core.statistics import Moments
from jaxocba.engines.stage import pack, transpose, unpack

Call = Callable[..., Any]  # `fusion.grouped_call`, or a plain call

_MOMENTS = len(Moments._fields)


class SeparateTables(NamedTuple):
    """A table of packed moments, and a table for each of the policy's terms.

    Attributes:
        packed: [lanes * k, 4] the moments.
        terms: the leaves are [k, lanes].
    """

    packed: Array
    terms: PyTree

    @classmethod
    def of(cls, cells: Array, terms: PyTree) -> "SeparateTables":
        """Store packed moments [lanes, k, 4], and terms whose leaves are [lanes, k]."""
        return cls(lax.collapse(cells, 0, 2), transpose(terms))

    def cells(self, lanes: int) -> Array:
        """[lanes, k, 4] the packed moments."""
        return self.packed.reshape(lanes, -1, _MOMENTS)

    def read(self, pick: Array) -> Moments:
        """[lanes] the moments of one decision in each lane."""
        return fence(unpack(take(self.packed, self._row(pick))))

    def write(self, pick: Array, moments: Moments, terms: PyTree, call: Call) -> "SeparateTables":
        """Replace the moments and the terms of one decision in each lane."""

        def write_term(table: Array, new: Array) -> Array:
            # A `where` would become masked stores, which AMD's AVX2 makes slower than all the rest.
            return put(table.ravel(), _position(pick), new).reshape(table.shape)

        return SeparateTables(
            packed=call(lambda: put(self.packed, self._row(pick), pack(moments))),
            terms=call(lambda: jax.tree.map(write_term, self.terms, terms)),
        )

    def _row(self, pick: Array) -> Array:
        lanes = len(pick)
        return jnp.arange(lanes, dtype=jnp.int32) * (len(self.packed) // lanes) + pick


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SingleTable:
    """The bits of the moments and of the terms, in one table of integers.

    Attributes:
        words: [fields, k, lanes], flattened. The four moments come first, and then the terms.
        like_terms: the terms' pytree, with an empty array [0, k, lanes] of its type for each leaf.
    """

    words: Array
    like_terms: PyTree

    @classmethod
    def of(cls, cells: Array, terms: PyTree) -> "SingleTable":
        """Store packed moments [lanes, k, 4], and terms whose leaves are [lanes, k]."""
        columns = jax.tree.map(lambda x: x.T[None], terms)
        words = jnp.concatenate([cells.T, *map(_to_words, jax.tree.leaves(columns))])
        return cls(words.ravel(), jax.tree.map(lambda x: x[:0], columns))

    @staticmethod
    def can_store(terms: PyTree) -> bool:
        """Whether each of the terms is a float, an integer or a boolean, and so fits in a word."""
        kinds = jnp.bool_, jnp.integer, jnp.floating
        return all(any(jnp.issubdtype(x.dtype, y) for y in kinds) for x in jax.tree.leaves(terms))

    @property
    def terms(self) -> PyTree:
        """The terms, whose leaves are [k, lanes]."""
        leaves, structure = jax.tree.flatten(self.like_terms)
        tables = [
            _from_words(self.words.reshape(-1, *like.shape[1:])[field], like.dtype)
            for field, like in enumerate(leaves, start=_MOMENTS)
        ]
        return jax.tree.unflatten(structure, tables)

    def cells(self, lanes: int) -> Array:
        """[lanes, k, 4] the packed moments."""
        return self.words.reshape(self._fields, -1, lanes)[:_MOMENTS].T

    def read(self, pick: Array) -> Moments:
        """[lanes] the moments of one decision in each lane."""
        size, *reals = (take(self.words, index) for index in self._indices(pick)[:_MOMENTS])
        return Moments(size.astype(jnp.int32), *(_from_words(x, real()) for x in reals))

    def write(self, pick: Array, moments: Moments, terms: PyTree, call: Call) -> "SingleTable":
        """Replace the moments and the terms of one decision in each lane."""
        new = jnp.concatenate([_to_words(x) for x in jax.tree.leaves((moments, terms))])
        return SingleTable(call(put, self.words, self._indices(pick).ravel(), new), self.like_terms)

    @property
    def _fields(self) -> int:
        return _MOMENTS + len(jax.tree.leaves(self.like_terms))

    def _indices(self, pick: Array) -> Array:
        """[fields, lanes] where the picked cells lie in `words`."""
        starts = jnp.arange(self._fields, dtype=jnp.int32) * (len(self.words) // self._fields)
        return starts[:, None] + _position(pick)


Tables = SeparateTables | SingleTable


def _position(pick: Array) -> Array:
    """[lanes] where each lane's pick lies in a flattened array [k, lanes]."""
    return pick * len(pick) + jnp.arange(len(pick), dtype=jnp.int32)


def _to_words(x: Array) -> Array:
    """Integers of the working width, from which `_from_words` restores every bit of `x`."""
    if jnp.issubdtype(x.dtype, jnp.floating):
        x = lax.bitcast_convert_type(x, _integer_as_wide_as(x.dtype))
    return x.astype(integer())


def _from_words(words: Array, dtype: DTypeLike) -> Array:
    if jnp.issubdtype(dtype, jnp.floating):
        return lax.bitcast_convert_type(words.astype(_integer_as_wide_as(dtype)), dtype)
    return words.astype(dtype)


def _integer_as_wide_as(dtype: DTypeLike) -> DTypeLike:
    return jnp.dtype(f"int{8 * jnp.dtype(dtype).itemsize}")
