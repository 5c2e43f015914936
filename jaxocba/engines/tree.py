"""A shallow tree that keeps track of the highest score."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.fusion import fence
from jaxocba.core.arrays import put, take
from jaxocba.engines.stage import Rows, lowest_rank

_FAN = 8  # children per node


class Ranking(NamedTuple):
    """Every scenario's row, in a tournament by rank."""

    rows: Rows
    tree: list[Array]  # from the leaves up, [nodes, _FAN]: the highest rank under each child

    def winner(self) -> Array:
        """[1] the scenario with the highest score (equation 15). Ties go to the lowest."""
        index = jnp.int32(0)
        for nodes in reversed(self.tree):
            index = index * _FAN + lax.argmax(take(nodes, index), 0, jnp.int32)
        return index[None]

    def row(self, scenario: Array) -> Rows:
        """The row [1] of a scenario [1]. The fence lets a later `update` write in place."""
        row = take(self.rows, scenario)
        terms, above = fence((row.terms, row.above))
        return row._replace(terms=terms, above=above)

    def update(self, scenario: Array, row: Rows) -> "Ranking":
        """With the row [1] of a scenario [1] replaced."""
        tree, index, rank = [], scenario[0], row.rank[0]
        for nodes in self.tree:
            index, child = lax.div(index, jnp.int32(_FAN)), lax.rem(index, jnp.int32(_FAN))
            node = jnp.where(jnp.arange(_FAN, dtype=jnp.int32) == child, rank, take(nodes, index))
            tree.append(put(nodes, index, node))
            rank = node.max()
        return Ranking(put(self.rows, scenario, row), tree)


def ranking(rows: Rows) -> Ranking:
    """Rank all scenarios."""
    return Ranking(rows, _grow(rows.rank))


def _grow(ranks: Array) -> list[Array]:
    nodes = jnp.pad(ranks, (0, -len(ranks) % _FAN), constant_values=lowest_rank() - 1)
    nodes = nodes.reshape(-1, _FAN)
    return [nodes] if len(nodes) == 1 else [nodes, *_grow(nodes.max(axis=1))]
