"""The one step that both engines take: sample a scenario's pick, and score that scenario again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.batching import in_lanes
from jaxocba._xla.fusion import fence
from jaxocba.core import statistics
from jaxocba.core.arrays import put, take
from jaxocba.engines.stage import (
    Inputs,
    Rows,
    Source,
    Stage,
    choose,
    describe_cells,
    pack,
    transpose,
    unpack,
)
from jaxocba.policies import Policy


class Advance(NamedTuple):
    """Some scenarios after some steps."""

    rows: Rows  # [lanes]
    levels: Array  # [lanes, steps]: the lowest rank at which any sample so far was drawn
    above: Array | None  # [lanes, steps]: whether any decision was above the threshold afterwards


def advance(stage: Stage, rows: Rows, steps: int, limit: Array | None = None) -> Advance:
    """Give each scenario of `stage` its next `steps` samples, side by side in lanes.

    With a `limit` [lanes], each stands still after that many.
    """

    def run(fixed: tuple[Source, Policy], inputs: Inputs, *state: Any) -> Advance:
        return _advance(steps, Stage(*fixed, inputs), *state)

    return in_lanes(run)((stage.source, stage.policy), stage.inputs, rows, limit)


def _advance(steps: int, stage: Stage, rows: Rows, limit: Array | None) -> Advance:
    lanes, k, _ = rows.cells.shape
    State = tuple[Rows, Array]

    def step(state: State, t: Array) -> tuple[State, tuple[Array, Array | None]]:
        rows, level = state
        place = jnp.arange(lanes, dtype=jnp.int32) * k + rows.pick
        old = fence(unpack(take(rows.cells, place)))
        sample = stage.source.draw(stage.inputs.streams, stage.inputs.values, rows.pick, old.size)
        new = statistics.add(old, sample)
        if limit is not None:
            new = jax.tree.map(lambda a, b: jnp.where(t < limit, a, b), new, old)
        new = fence(new)
        picked = jnp.arange(k, dtype=jnp.int32)[:, None] == rows.pick[None]
        terms, above = jax.tree.map(
            lambda one, row: jnp.where(picked, one[None], row),
            describe_cells(stage, new, rows.above is not None),
            (rows.terms, rows.above),
        )
        level = jnp.minimum(level, rows.rank)
        after = Rows(put(rows.cells, place, pack(new)), terms, above, *choose(stage, terms))
        return (after, level), (level, None if above is None else above.any(axis=0))

    # Inside the loop the scenario is the last axis, so that row scans vectorise across scenarios.
    start = Rows(rows.cells.reshape(lanes * k, 4), *transpose(rows[1:])), rows.rank
    (end, _), trace = lax.scan(step, start, jnp.arange(steps, dtype=jnp.int32))
    return Advance(Rows(end.cells.reshape(lanes, k, 4), *transpose(end[1:])), *transpose(trace))
