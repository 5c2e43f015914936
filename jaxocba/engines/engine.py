"""The engine of a per-scenario policy: the initial stage, and the dispatch of every later one."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.batching import batch_max
from jaxocba._xla.cpu import older_emitters, wide_vectors
from jaxocba._xla.fusion import fence
from jaxocba._xla.threefry import KeyData
from jaxocba.core import pilot
from jaxocba.core.arrays import T, padded, take, where_tree
from jaxocba.core.pilot import Pilot
from jaxocba.core.problem import PyTree
from jaxocba.core.shards import ONE_DEVICE, Shards
from jaxocba.core.statistics import Moments
from jaxocba.engines import level, round_robin, sequential
from jaxocba.engines.speculation import Layout
from jaxocba.engines.stage import Source, Stage, StageResult, transpose

# With more lanes than this, XLA's older emitters would halve the speed.
_MOST_LANES_FOR_OLDER_EMITTERS = 64


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PolicyEngine:
    """An `Engine` that runs a `Policy`. `planning.choose` makes one.

    Its methods take and return all the scenarios, even where each device works on only some.

    Attributes:
        layout: the level engine's buffers, or None for the sequential engine.
        shards: how the scenarios of one run are shared among devices.
        tiers: for sampled scenarios, some smaller numbers of rows in rising order, each with its
            layout. A stage uses the first that holds all the scenarios drawn so far.
    """

    layout: Layout | None
    shards: Shards = ONE_DEVICE
    tiers: tuple[tuple[int, Layout], ...] = ()

    def initial(
        self, source: Source, size: Array, values: PyTree, streams: KeyData, feasible: Array | None
    ) -> Pilot:
        n = len(streams[0])
        values, streams, feasible = self._scatter((values, streams, feasible), n)
        return self._gather(initial_stage(source, size, values, streams, feasible), n)

    def draw(self, stage: Stage, moments: Moments, checkpoints: Array) -> StageResult:
        if self.layout is None:
            return sequential.allocate(stage, moments, checkpoints)
        turn_length = round_robin.turn_length(stage)
        if turn_length is not None and self.shards == ONE_DEVICE:
            return round_robin.allocate(stage, moments, checkpoints, self.layout, turn_length)
        n = len(moments.size)

        def on_first(rows: int, layout: Layout) -> StageResult:
            """Run the level engine on the first so many scenarios."""
            first = jax.tree.map(lambda x: x[:rows], (stage.inputs, moments))
            local_inputs, local_moments = self._scatter(first, rows)
            local_stage = dataclasses.replace(stage, inputs=local_inputs)
            drawn = level.allocate(
                local_stage, local_moments, checkpoints, layout, self.shards, rows
            )
            all_moments, above = padded(self._gather((drawn.moments, drawn.above.T), rows), n)
            return StageResult(all_moments, above.T, drawn.discarded)

        if not self.tiers:
            return on_first(n, self.layout)
        # The scenarios that have not been drawn yet come last, and have the weight 0.
        in_play = batch_max(jnp.count_nonzero(jnp.asarray(stage.inputs.weight)))
        tier = sum((in_play > rows).astype(jnp.int32) for rows, _ in self.tiers)
        sizes = [*self.tiers, (n, self.layout)]
        return lax.switch(tier, [functools.partial(on_first, *size) for size in sizes])

    def compiler_options(self, one_run: bool) -> dict[str, Any]:
        if not one_run:
            return wide_vectors()
        # One run with few lanes takes far longer to compile than to run, and these compile faster.
        if self.layout is None or self.layout.lanes <= _MOST_LANES_FOR_OLDER_EMITTERS:
            return older_emitters()
        return {}

    def _scatter(self, tree: T, n: int) -> T:
        """This device's rows among `n`. Copies of the last row serve as padding."""
        if self.shards == ONE_DEVICE:
            return tree
        return take(tree, jnp.minimum(self.shards.local(n), n - 1))

    def _gather(self, tree: T, n: int) -> T:
        """The inverse of `_scatter`."""
        return jax.tree.map(lambda x: x[:n], self.shards.gather(tree))


def initial_stage(
    source: Source, size: Array, scenarios: PyTree, streams: KeyData, feasible: Array | None
) -> Pilot:
    """[n, k] the first `size` samples of each cell, the paper's m0. Infeasible cells stay empty."""
    n = len(streams[0])

    def column(decision: Array) -> Pilot:
        pick = jnp.full(n, decision)
        if feasible is not None:
            # The simulator must never see an infeasible pair, so a feasible one takes its lane.
            allowed = jnp.asarray(feasible)[:, decision]
            pick = jnp.where(allowed, pick, lax.argmax(feasible, 1, jnp.int32))

        def add(index: Array, old: Pilot) -> Pilot:
            new = pilot.add(old, source.draw(streams, scenarios, pick, old.moments.size))
            # Under `vmap`, the loop runs to the largest `size` of any run.
            return fence(where_tree(index < size, new, old))

        return lax.fori_loop(jnp.int32(0), batch_max(size), add, pilot.empty((n,)))

    table = transpose(lax.map(column, jnp.arange(source.num_decisions, dtype=jnp.int32)))
    if feasible is None:
        return table
    return jax.tree.map(lambda x: jnp.where(feasible, x, jnp.zeros_like(x)), table)
