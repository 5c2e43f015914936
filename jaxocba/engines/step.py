"""The one step that both engines take: sample a scenario's pick, and score that scenario again."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxocba import statistics
from jaxocba.arrays import fence, put, take
from jaxocba.engines.table import Rows, Task, choose, describe_cells, pack, transpose, unpack


class Advance(NamedTuple):
    """Some scenarios after some steps."""

    rows: Rows  # [lanes]
    levels: Array  # [lanes, steps]: the lowest rank at which any sample so far was drawn
    above: Array | None  # [lanes, steps]: whether any decision was above the threshold afterwards


def advance(task: Task, rows: Rows, steps: int, limit: Array | None = None) -> Advance:
    """Give each scenario of `task` its next `steps` samples, side by side in lanes.

    With a `limit` [lanes], each stands still after that many.
    """
    run = functools.partial(_advance, steps)
    folding = custom_vmap(run)

    @folding.def_vmap
    def fold(size: int, batched: list[Any], task: Task, *state: Any) -> tuple[Advance, Advance]:
        """Runs under `vmap` become more lanes of one run, which keeps the kernels 1-dimensional."""
        if any(jax.tree.leaves((batched[0].model, batched[0].policy))):
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
            result = jax.vmap(run, axes)(task, *state)
        else:
            setting, *lanes = jax.tree.map(
                lambda x, mapped: lax.collapse(x if mapped else lax.broadcast(x, (size,)), 0, 2),
                (task.setting, *state),
                (batched[0].setting, *batched[1:]),
            )
            result = folding(dataclasses.replace(task, setting=setting), *lanes)
            result = jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return folding(task, rows, limit)


def _advance(steps: int, task: Task, rows: Rows, limit: Array | None) -> Advance:
    lanes, k, _ = rows.cells.shape
    State = tuple[Rows, Array]

    def step(state: State, t: Array) -> tuple[State, tuple[Array, Array | None]]:
        rows, level = state
        place = jnp.arange(lanes, dtype=jnp.int32) * k + rows.pick
        old = fence(unpack(take(rows.cells, place)))
        sample = task.model.draw(task.setting.streams, task.setting.values, rows.pick, old.size)
        new = statistics.add(old, sample)
        if limit is not None:
            new = jax.tree.map(lambda a, b: jnp.where(t < limit, a, b), new, old)
        new = fence(new)
        picked = jnp.arange(k, dtype=jnp.int32)[:, None] == rows.pick[None]
        terms, above = jax.tree.map(
            lambda one, row: jnp.where(picked, one[None], row),
            describe_cells(task, new, rows.above is not None),
            (rows.terms, rows.above),
        )
        level = jnp.minimum(level, rows.rank)
        after = Rows(put(rows.cells, place, pack(new)), terms, above, *choose(task, terms))
        return (after, level), (level, None if above is None else above.any(axis=0))

    # Inside the loop the scenario is the last axis, so that row scans vectorise across scenarios.
    start = Rows(rows.cells.reshape(lanes * k, 4), *transpose(rows[1:])), rows.rank
    (end, _), trace = lax.scan(step, start, jnp.arange(steps, dtype=jnp.int32))
    return Advance(Rows(end.cells.reshape(lanes, k, 4), *transpose(end[1:])), *transpose(trace))
