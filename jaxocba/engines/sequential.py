"""Algorithm 1, one sample at a time. This engine defines the right answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxocba.arrays import batch_max, put, take
from jaxocba.engines.step import advance
from jaxocba.engines.table import (
    Allocation,
    Rows,
    Task,
    any_above,
    assess,
    broken,
    lowest_rank,
    unpack,
)
from jaxocba.statistics import Moments

_FAN = 8  # children per node of the tree that finds the highest score


class _State(NamedTuple):
    rows: Rows
    tree: list[Array]  # from the leaves up, [nodes, _FAN]: the highest rank under each child
    used: Array
    failed: Array


def allocate(task: Task, moments: Moments, marks: Array) -> Allocation:
    """Draw `marks[-1]` more samples, and note the verdicts on reaching each of `marks`.

    It stops early at an output that is not finite, so that a costly simulator is not run on.
    """

    def reach(state: _State, mark: Array) -> tuple[_State, Array]:
        def step(state: _State) -> _State:
            scenario = _winner(state.tree)[None]  # equation 15
            row = take(state.rows, scenario)
            active = wanted(state).astype(jnp.int32)  # under vmap, other runs may need longer
            new = advance(task.only(scenario), row, 1, active[None]).rows
            sampled = unpack(take(new.cells[0], row.pick[0]))
            return _State(
                put(state.rows, scenario, new),
                _promote(state.tree, scenario[0], new.rank[0]),
                state.used + active,
                state.failed | broken(sampled),
            )

        def wanted(state: _State) -> Array:
            return (state.used < mark) & ~state.failed

        state = lax.while_loop(lambda state: batch_max(wanted(state)), step, state)
        return state, any_above(task, unpack(state.rows.cells))

    rows = assess(task, moments)
    start = _State(rows, _grow(rows.rank), jnp.int32(0), broken(moments).any())
    state, above = lax.scan(reach, start, marks)
    return Allocation(unpack(state.rows.cells), above, jnp.int32(0))


def _grow(ranks: Array) -> list[Array]:
    nodes = jnp.pad(ranks, (0, -len(ranks) % _FAN), constant_values=lowest_rank() - 1)
    nodes = nodes.reshape(-1, _FAN)
    return [nodes] if len(nodes) == 1 else [nodes, *_grow(nodes.max(axis=1))]


def _winner(tree: list[Array]) -> Array:
    index = jnp.int32(0)
    for nodes in reversed(tree):
        index = index * _FAN + lax.argmax(take(nodes, index), 0, jnp.int32)
    return index


def _promote(tree: list[Array], index: Array, rank: Array) -> list[Array]:
    updated = []
    for nodes in tree:
        index, child = lax.div(index, jnp.int32(_FAN)), lax.rem(index, jnp.int32(_FAN))
        node = jnp.where(jnp.arange(_FAN, dtype=jnp.int32) == child, rank, take(nodes, index))
        updated.append(put(nodes, index, node))
        rank = node.max()
    return updated
