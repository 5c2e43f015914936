"""The inner loop of both engines: sample a scenario's pick, and score that scenario again.

The scenarios advance side by side, one in each lane, and do not interact. The division of a step
into small functions is tuned for XLA's CPU backend: each one becomes a short sequence of kernels.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxocba._xla.batching import merge_runs_into_lanes
from jaxocba._xla.fusion import fence, grouped_call
from jaxocba.core import statistics
from jaxocba.core.arrays import T, put, take, where_tree
from jaxocba.core.problem import PyTree
from jaxocba.core.statistics import Moments
from jaxocba.engines.stage import (
    Inputs,
    Rows,
    Source,
    Stage,
    choose,
    describe_cells,
    pack,
    set_bit,
    to_ranks,
    transpose,
    unpack,
)
from jaxocba.policies import Policy


class Block(NamedTuple):
    """Some consecutive samples in each lane.

    Attributes:
        rows: [lanes] the scenarios after the last sample.
        levels: [lanes, steps] the running minimum of the ranks at which the samples were drawn.
        above: [lanes, steps] the verdict after each sample, or None if `rows.above` is None.
        picks: [lanes, steps] the decision of each sample.
    """

    rows: Rows
    levels: Array
    above: Array | None
    picks: Array


def advance(stage: Stage, rows: Rows, steps: int, limit: Array | None = None) -> Block:
    """Give each scenario its next `steps` samples, where the policy picks them.

    Args:
        stage: the stage, with `only` these scenarios.
        rows: [lanes] their state.
        steps: the length of the block.
        limit: [lanes] if given, each scenario ignores the samples after that many.
    """
    return _across_lanes(functools.partial(_advance, steps), stage, rows, limit)


def replay(stage: Stage, cells: Array, picks: Array, limit: Array) -> Array:
    """Draw logged samples again, without asking the policy, and give the new packed moments.

    Args:
        stage: the stage, with `only` these scenarios.
        cells: [lanes, k, 4] their packed moments before the block.
        picks: [lanes, steps] the decisions that the block sampled.
        limit: [lanes] how many of those samples each scenario keeps.
    """
    return _across_lanes(_replay, stage, cells, picks, limit)


def pick_dtype(k: int) -> DTypeLike:
    """The integer type in which picks among `k` decisions are logged."""
    return jnp.uint8 if k <= 256 else jnp.int32


def _across_lanes(function: Callable[..., T], stage: Stage, *state: PyTree) -> T:
    """`function(stage, *state)`. Under `vmap`, the runs become more lanes of a single call."""

    def run(shared: tuple[Source, Policy], inputs: Inputs, *state: PyTree) -> T:
        source, policy = shared
        return function(Stage(source, policy, inputs), *state)

    return merge_runs_into_lanes(run)((stage.source, stage.policy), stage.inputs, *state)


def _advance(steps: int, stage: Stage, rows: Rows, limit: Array | None) -> Block:
    lanes, k, _ = rows.cells.shape
    lane = jnp.arange(lanes, dtype=jnp.int32)
    # A single step gains more from fusing with the code around it than from kernels of its own.
    call: Any = grouped_call if steps > 1 else operator.call
    Carry = tuple[Rows, Array]  # the scenarios, and the level of each one's latest sample

    def store_terms(rows: Rows, new: PyTree) -> PyTree:
        # A `where` would become masked stores, which AMD's AVX2 makes slower than all the rest.
        index = rows.pick * lanes + lane
        return jax.tree.map(
            lambda one, table: put(table.ravel(), index, one).reshape(table.shape), new, rows.terms
        )

    def record_choice(
        state: Carry, cell_above: Array, score: Array, pick: Array
    ) -> tuple[Array | None, Array, Array, Array]:
        rows, level = state
        above = None if rows.above is None else set_bit(rows.above, rows.pick, cell_above)
        rank, pick = to_ranks(stage, score, pick)
        # The sample that was just drawn was drawn at the old rank.
        return above, rank, pick, jnp.minimum(level, rows.rank)

    def step(state: Carry, t: Array) -> Carry:
        rows, _ = state
        old = call(_read_cell, stage, rows.cells, rows.pick)
        sample = call(_draw, stage, rows.pick, old)
        new = call(_add, old, sample, None if limit is None else t < limit)
        # Only the sampled cell has changed, so the policy describes only that one again.
        cell_terms, cell_above = call(describe_cells, stage, new, rows.above is not None)
        cells = call(_write_cell, stage, rows.cells, rows.pick, new)
        terms = call(store_terms, rows, cell_terms)
        score, pick = call(choose, stage, terms)
        above, rank, pick, level = call(record_choice, state, cell_above, score, pick)
        return Rows(cells=cells, terms=terms, above=above, rank=rank, pick=pick), level

    def logged_step(state: Carry, t: Array) -> tuple[Carry, tuple[Array, Array | None, Array]]:
        before, _ = state
        rows, level = call(step, state, t)
        verdict = None if rows.above is None else rows.above.any(axis=0)
        return (rows, level), (level, verdict, before.pick.astype(pick_dtype(k)))

    start = _change_layout(rows, (lanes * k, 4)), rows.rank
    (end, _), history = lax.scan(logged_step, start, jnp.arange(steps, dtype=jnp.int32))
    end = _change_layout(end, (lanes, k, 4))
    levels, verdicts, picks = transpose(history)
    return Block(rows=end, levels=levels, above=verdicts, picks=picks)


def _change_layout(rows: Rows, cells_shape: tuple[int, ...]) -> Rows:
    """Convert to the layout of the inner loop, or back.

    There the cells are one flat table, and everything else has the lanes as its last axis, so that
    a policy's reductions over decisions are vectorised across scenarios.
    """
    cells = rows.cells.reshape(cells_shape)
    return transpose(rows._replace(cells=None))._replace(cells=cells)  # type: ignore[arg-type]


def _replay(stage: Stage, cells: Array, picks: Array, limit: Array) -> Array:
    lanes, k, _ = cells.shape

    def step(cells: Array, logged: tuple[Array, Array]) -> tuple[Array, None]:
        t, pick = logged
        old = _read_cell(stage, cells, pick)
        new = _add(old, _draw(stage, pick, old), t < limit)
        return _write_cell(stage, cells, pick, new), None

    logged = jnp.arange(picks.shape[1], dtype=jnp.int32), picks.T.astype(jnp.int32)
    table, _ = lax.scan(step, cells.reshape(lanes * k, 4), logged)
    return table.reshape(cells.shape)


def _flat_index(stage: Stage, pick: Array) -> Array:
    """[lanes] where each lane's picked cell lies in the flat table [lanes * k, 4]."""
    return jnp.arange(len(pick), dtype=jnp.int32) * stage.source.num_decisions + pick


def _read_cell(stage: Stage, cells: Array, pick: Array) -> Moments:
    return fence(unpack(take(cells, _flat_index(stage, pick))))


def _write_cell(stage: Stage, cells: Array, pick: Array, new: Moments) -> Array:
    return put(cells, _flat_index(stage, pick), pack(new))


def _draw(stage: Stage, pick: Array, old: Moments) -> Array:
    """The next output of each picked cell. Its index is the number of samples that it has had."""
    return stage.source.draw(stage.inputs.streams, stage.inputs.values, pick, old.size)


def _add(old: Moments, sample: Array, active: Array | None) -> Moments:
    """The moments with one more sample, in the lanes that are `active`."""
    new = statistics.add(old, sample)
    if active is not None:
        new = where_tree(active, new, old)
    return fence(new)
