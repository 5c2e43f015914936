"""The engine of a `Rule`: ask it for a batch of cells, draw those, and repeat.

A batch may straddle a checkpoint or the end of a stage, so that those do not change the run.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.batching import batch_max
from jaxocba._xla.cpu import older_emitters
from jaxocba._xla.threefry import STANDARD, KeyData
from jaxocba.core import addresses, statistics
from jaxocba.core.arrays import put, real, take, total, where_tree, zeros_like_result
from jaxocba.core.pilot import Pilot
from jaxocba.core.problem import PyTree
from jaxocba.core.statistics import Moments
from jaxocba.engines.engine import initial_stage
from jaxocba.engines.stage import Source, Stage, StageResult, any_above, non_finite
from jaxocba.policies.rule import Table

_MOST_LANES = 64  # samples drawn at once


class Memory(NamedTuple):
    """What a run under a rule carries from one stage to the next, besides its samples.

    Attributes:
        features, budget: as in `Table`.
        state: the rule's own. It is a placeholder until `has_state`.
        has_state: [] whether `Rule.init` has been called.
        batch: [size, 2] the scenarios and the decisions that the rule chose last.
        drawn: [] how many of those have been drawn.
        refused: [size] which of them were not feasible. If any was, the run is over.
    """

    features: Any
    budget: Array
    state: Any
    has_state: Array
    batch: Array
    drawn: Array
    refused: Array


class RuleStage(NamedTuple):
    """All that a `RuleEngine` needs besides the moments.

    Attributes:
        shared: as for a per-scenario policy, but its `policy` is a captured `Rule`.
        initial: the samples that each cell of a new scenario gets before the rule sees it.
        memory: as of the start of the stage.
    """

    shared: Stage
    initial: Array
    memory: Memory


def first_memory(stage: Stage, moments: Moments, features: Any, budget: Array) -> Memory:
    """The memory before the rule is first called. Only the shapes of `moments` matter."""
    rule: Any = stage.policy
    key = _key(stage, 0)
    table = _table(stage, moments, moments.size, features, budget)
    state = zeros_like_result(rule.init, key, table)
    size = len(jax.eval_shape(rule.allocate, key, state, table)[0])
    return Memory(
        features=features,
        budget=jnp.int32(budget),
        state=state,
        has_state=jnp.array(False),
        batch=jnp.zeros((size, 2), jnp.int32),
        drawn=jnp.int32(size),
        refused=jnp.zeros(size, bool),
    )


def next_batch(stage: Stage, memory: Memory, moments: Moments, counts: Array) -> Memory:
    """Ask the rule for a batch, and check it. `counts` [n, k] include any samples under way."""
    rule: Any = stage.policy
    table = _table(stage, moments, counts, memory.features, memory.budget)

    def with_first_state() -> Any:
        return where_tree(memory.has_state, memory.state, rule.init(_key(stage, 0), table))

    state = lax.cond(batch_max(~memory.has_state), with_first_state, lambda: memory.state)
    scenario, decision, state = rule.allocate(_key(stage, table.used), state, table)
    is_feasible = table.feasible.at[scenario, decision].get(
        mode="fill", fill_value=False, wrap_negative_indices=False
    )
    return memory._replace(
        state=state,
        has_state=jnp.array(True),
        batch=jnp.column_stack([scenario, decision]),
        drawn=jnp.int32(0),
        refused=~is_feasible,
    )


def shortfall(stage: RuleStage, counts: Array) -> Array:
    """[n, k] the initial samples that the scenarios in play still lack."""
    return jnp.where(_in_play(stage.shared), jnp.maximum(stage.initial - counts, 0), 0)


def _in_play(stage: Stage) -> Array:
    """[n, k] the feasible cells of the scenarios that have been drawn."""
    inputs = stage.inputs
    cells = jnp.ones((len(inputs.threshold), stage.source.num_decisions), bool)
    if inputs.feasible is not None:
        cells &= inputs.feasible
    return cells if inputs.weight is None else cells & (inputs.weight[:, None] > 0)


def _table(stage: Stage, moments: Moments, counts: Array, features: Any, budget: Array) -> Table:
    inputs, in_play = stage.inputs, _in_play(stage)
    threshold, prior = take((inputs.threshold, inputs.prior), jnp.int32(0))  # All rows are equal.
    # With a Python simulator, a new scenario's initial samples may still be under way.
    has_variances = jnp.all(moments.size >= 2, axis=1, where=in_play)
    feasible = in_play & has_variances[:, None]
    weights = jnp.where(feasible.any(axis=1), 1 if inputs.weight is None else inputs.weight, 0)
    return Table(
        counts=counts,
        means=statistics.margin(moments, jnp.zeros((), real())),
        variances=statistics.view(moments, threshold, prior, stage.source.sense).variance,
        feasible=feasible,
        weights=weights.astype(real()) / total(weights.astype(real())),
        features=features,
        threshold=threshold,
        used=counts.sum(dtype=jnp.int32),
        budget=jnp.int32(budget),
    )


def _key(stage: Stage, used: Any) -> Array:
    """The key of the call after `used` samples. `init` has that for 0."""
    key_data = addresses.policy_key_data(take(stage.inputs.streams, jnp.int32(0)), used)
    return jax.random.wrap_key_data(key_data, impl=STANDARD)


class _Progress(NamedTuple):
    moments: Moments
    memory: Memory
    used: Array  # the samples drawn in this stage
    discarded: Array
    is_finite: Array  # whether all the outputs have been


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RuleEngine:
    """An `Engine` that runs a `Rule`. If the simulator is `costly`, it wastes no sample."""

    costly: bool

    def compiler_options(self, one_run: bool) -> dict[str, Any]:
        return older_emitters()

    def initial(
        self, source: Source, size: Array, values: PyTree, streams: KeyData, feasible: Array | None
    ) -> Pilot:
        return initial_stage(source, size, values, streams, feasible)

    def draw(self, stage: RuleStage, moments: Moments, checkpoints: Array) -> StageResult:
        """Draw `checkpoints[-1]` more samples: first any initial ones, and then the rule's."""
        shared, k = stage.shared, stage.shared.source.num_decisions
        size = len(stage.memory.batch)
        lane = jnp.arange(1 if self.costly else min(size, _MOST_LANES), dtype=jnp.int32)

        def room(now: _Progress, checkpoint: Array) -> Array:
            """The samples that may be drawn before the checkpoint."""
            return jnp.where(now.is_finite & ~now.memory.refused.any(), checkpoint - now.used, 0)

        def draw_initial(now: _Progress) -> _Progress:
            ends = jnp.cumsum(shortfall(stage, now.moments.size).ravel(), dtype=jnp.int32)
            cells = jnp.searchsorted(ends, lane, side="right").astype(jnp.int32)
            return _sampled(shared, now, cells, jnp.minimum(ends[-1], room(now, checkpoints[0])))

        def lacks_initial(now: _Progress) -> Array:
            lacking = shortfall(stage, now.moments.size).any()
            return batch_max(lacking & (room(now, checkpoints[0]) > 0))

        def draw_chosen(now: _Progress, checkpoint: Array) -> _Progress:
            is_due = (now.memory.drawn == size) & (room(now, checkpoint) > 0)

            def refilled() -> Memory:
                new = next_batch(shared, now.memory, now.moments, now.moments.size)
                return where_tree(is_due, new, now.memory)

            now = now._replace(memory=lax.cond(batch_max(is_due), refilled, lambda: now.memory))
            batch, drawn = now.memory.batch, now.memory.drawn
            scenario, decision = take(batch, jnp.minimum(drawn + lane, size - 1)).T
            count = jnp.minimum(size - drawn, room(now, checkpoint))
            after = _sampled(shared, now, scenario * k + decision, count)
            return after._replace(memory=now.memory._replace(drawn=drawn + after.used - now.used))

        def run_to(start: _Progress, checkpoint: Array) -> tuple[_Progress, Array]:
            end = lax.while_loop(
                lambda now: batch_max(room(now, checkpoint) > 0),
                lambda now: draw_chosen(now, checkpoint),
                start,
            )
            return end, any_above(shared, end.moments)

        zero = jnp.int32(0)
        start = _Progress(moments, stage.memory, zero, zero, is_finite=~non_finite(moments).any())
        primed = lax.while_loop(lacks_initial, draw_initial, start)
        end, above = lax.scan(run_to, primed, checkpoints)
        failed = end.memory.refused.any()
        return StageResult(end.moments, above, end.discarded, memory=end.memory, failed=failed)


def _sampled(stage: Stage, now: _Progress, cells: Array, count: Array) -> _Progress:
    """Draw a sample in each of the first `count` of `cells`, which are flat indices i k + j."""
    k, lane = stage.source.num_decisions, jnp.arange(len(cells), dtype=jnp.int32)
    count = jnp.minimum(count, len(cells))
    # The simulator must never see a cell that is not feasible, so idle lanes repeat one that is.
    cells = jnp.where(lane < count, cells, lax.argmax(_in_play(stage).ravel(), 0, jnp.int32))
    table = jax.tree.map(jnp.ravel, now.moments)
    # Lanes that share a cell take consecutive samples of it.
    repeats = ((cells[:, None] == cells) & (lane < lane[:, None])).sum(axis=1, dtype=jnp.int32)
    streams, scenarios = take((stage.inputs.streams, stage.inputs.values), cells // k)
    outputs = stage.source.draw(streams, scenarios, cells % k, take(table.size, cells) + repeats)

    def add(repeat: Array, table: Moments) -> Moments:
        """Take in at most one sample of each cell. The other lanes write past the end."""
        places = jnp.where((repeats == repeat) & (lane < count), cells, len(table.size) + lane)
        return put(table, places, statistics.add(take(table, cells), outputs))

    most_repeats = jnp.max(repeats, where=lane < count, initial=0)
    table = lax.fori_loop(jnp.int32(0), batch_max(most_repeats) + 1, add, table)
    return now._replace(
        moments=jax.tree.map(lambda x: x.reshape(-1, k), table),
        used=now.used + count,
        discarded=now.discarded + jnp.where(count > 0, len(cells) - count, 0),
        is_finite=now.is_finite & ~non_finite(take(table, cells)).any(),
    )
