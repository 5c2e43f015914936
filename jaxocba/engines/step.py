"""The inner loop of both engines: sample a scenario's pick, and score that scenario again.

The scenarios advance side by side, one in each lane, and do not interact. On a CPU each function
that a step calls becomes a short sequence of kernels. With `few_kernels`, a GPU's step is three
kernels: one draws the sample, one stores the cell, and one scores the scenario.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxocba._xla.batching import merge_runs_into_lanes
from jaxocba._xla.fusion import fence, grouped_call
from jaxocba.core import statistics
from jaxocba.core.arrays import T, where_tree
from jaxocba.core.problem import PyTree
from jaxocba.core.statistics import Moments
from jaxocba.engines.stage import (
    Inputs,
    Rows,
    Source,
    Stage,
    choose,
    describe_cells,
    set_bit,
    to_ranks,
    transpose,
)
from jaxocba.engines.tables import Call, SeparateTables, SingleTable, Tables
from jaxocba.policies import Policy

# With `few_kernels`, this many steps are unrolled, to share the kernels that count and log them.
_UNROLLED_STEPS = 16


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


class _Lanes(NamedTuple):
    """The state between two steps. Every array has the lanes as its last axis."""

    tables: Tables
    above: list[Array] | None  # each word of `Rows.above`
    rank: Array
    pick: Array
    level: Array  # the running minimum of `rank`, which is the level of the next sample


def advance(
    stage: Stage, rows: Rows, steps: int, limit: Array | None = None, few_kernels: bool = False
) -> Block:
    """Give each scenario its next `steps` samples, where the policy picks them.

    Args:
        stage: the stage, with `only` these scenarios.
        rows: [lanes] their state.
        steps: the length of the block.
        limit: [lanes] if given, each scenario ignores the samples after that many.
        few_kernels: whether to arrange the work for a GPU. The result is the same.
    """
    return _across_lanes(functools.partial(_advance, steps, few_kernels), stage, rows, limit)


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


def _advance(steps: int, few_kernels: bool, stage: Stage, rows: Rows, limit: Array | None) -> Block:
    lanes, k, _ = rows.cells.shape
    # A single step gains more from fusing with the code around it than from kernels of its own.
    call: Call = grouped_call if steps > 1 else operator.call
    # A GPU fuses nothing across a barrier.
    end_kernel: Any = lax.optimization_barrier if few_kernels else lambda tree: tree

    def described(state: _Lanes, new: Moments) -> tuple[PyTree, list[Array] | None]:
        """Only the sampled cell has changed, so the policy describes only that one again."""
        terms, cell_above = describe_cells(stage, new, verdicts=state.above is not None)
        if state.above is None or cell_above is None:
            return terms, None
        return terms, set_bit(state.above, state.pick, cell_above)

    def ranked(level: Array, score: Array, pick: Array) -> tuple[Array, Array, Array]:
        rank, pick = to_ranks(stage, score, pick)
        return rank, pick, jnp.minimum(level, rank)

    def step(state: _Lanes, t: Array) -> _Lanes:
        old = call(state.tables.read, state.pick)
        sample = call(_draw, stage, state.pick, old)
        new = call(_add, old, sample, None if limit is None else t < limit)
        terms, above = call(described, state, new)
        state, new, terms, above = end_kernel((state, new, terms, above))
        tables = state.tables.write(state.pick, new, terms, call)
        score, pick = call(choose, stage, tables.terms)
        rank, pick, level = call(ranked, state.level, score, pick)
        return end_kernel(_Lanes(tables, above, rank, pick, level))

    def logged_step(before: _Lanes, t: Array) -> tuple[_Lanes, tuple[Array, Array | None, Array]]:
        after = call(step, before, t)
        verdict = None if after.above is None else functools.reduce(operator.or_, after.above) != 0
        return after, (before.level, verdict, before.pick.astype(pick_dtype(k)))

    storage = SingleTable if few_kernels and SingleTable.can_store(rows.terms) else SeparateTables
    start = _Lanes(
        tables=storage.of(rows.cells, rows.terms),
        above=None if rows.above is None else list(rows.above.T),
        rank=rows.rank,
        pick=rows.pick,
        level=rows.rank,
    )
    times = jnp.arange(steps, dtype=jnp.int32)
    end, history = lax.scan(logged_step, start, times, unroll=_UNROLLED_STEPS if few_kernels else 1)
    terms, levels, verdicts, picks = transpose((end.tables.terms, *history))
    above = None if end.above is None else jnp.stack(end.above, axis=1)
    rows = Rows(end.tables.cells(lanes), terms, above, end.rank, end.pick)
    return Block(rows=rows, levels=levels, above=verdicts, picks=picks)


def _replay(stage: Stage, cells: Array, picks: Array, limit: Array) -> Array:
    def step(tables: SeparateTables, logged: tuple[Array, Array]) -> tuple[SeparateTables, None]:
        t, pick = logged
        old = tables.read(pick)
        new = _add(old, _draw(stage, pick, old), t < limit)
        return tables.write(pick, new, terms=None, call=operator.call), None

    logged = jnp.arange(picks.shape[1], dtype=jnp.int32), picks.T.astype(jnp.int32)
    tables, _ = lax.scan(step, SeparateTables.of(cells, terms=None), logged)
    return tables.cells(len(cells))


def _draw(stage: Stage, pick: Array, old: Moments) -> Array:
    """The next output of each picked cell. Its index is the number of samples that it has had."""
    return stage.source.draw(stage.inputs.streams, stage.inputs.values, pick, old.size)


def _add(old: Moments, sample: Array, active: Array | None) -> Moments:
    """The moments with one more sample, in the lanes that are `active`."""
    new = statistics.add(old, sample)
    if active is not None:
        new = where_tree(active, new, old)
    return fence(new)
