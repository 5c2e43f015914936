"""The level engine's short cut for policies that serve the scenarios in round robin.

Under EA, EA-OCBA and EA-NkOCBA, equally likely scenarios take turns whatever their outputs are.
Each one's share of any budget is then known beforehand, so there is no log, cut or rollback.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.batching import batch_max
from jaxocba.core.arrays import take
from jaxocba.core.statistics import Moments
from jaxocba.engines.speculation import Layout
from jaxocba.engines.stage import Rows, Stage, StageResult, any_above, non_finite, score_all, unpack
from jaxocba.engines.step import advance
from jaxocba.policies import EaNkOcba, EaOcba, Equal


def turn_length(stage: Stage) -> int | None:
    """How many samples a scenario gets in each turn, or None if the stage is no round robin.

    Weights and infeasible cells make the turns uneven. A subclass may score scenarios in any way,
    so only the built-in classes themselves qualify.
    """
    if stage.inputs.weight is not None or stage.inputs.feasible is not None:
        return None
    if type(stage.policy) is Equal:
        return stage.source.num_decisions
    if type(stage.policy) in (EaOcba, EaNkOcba):
        return 1
    return None


def allocate(
    stage: Stage, moments: Moments, checkpoints: Array, layout: Layout, turn_length: int
) -> StageResult:
    """Draw `checkpoints[-1]` more samples, and record the verdicts at each checkpoint.

    The earlier samples, in `moments`, must have followed the same round robin.
    """
    n, steps = len(moments.size), layout.steps
    earlier = moments.size.sum(axis=1, dtype=jnp.int32)
    checkpoints = jnp.where(non_finite(moments).any(), 0, checkpoints)

    # A total budget is some whole cycles, and a remainder that goes to the lowest scenarios.
    cycles, remainder = jnp.divmod(earlier.sum(dtype=jnp.int32) + checkpoints, n * turn_length)
    turn_start = jnp.arange(n, dtype=jnp.int32)[:, None] * turn_length
    totals = cycles * turn_length + jnp.clip(remainder - turn_start, 0, turn_length)
    shares = totals - earlier[:, None]  # [n, checkpoints]
    blocks = -(-batch_max(shares.max()) // steps)
    first_verdicts = any_above(stage, moments)

    def run_lanes(scenarios: Array) -> tuple[Array, Array]:
        """The final packed moments of some scenarios, and their verdicts [lanes, checkpoints]."""
        lanes = stage.only(scenarios)
        start, own_shares, verdicts = take((moments, shares, first_verdicts), scenarios)

        def next_block(number: Array, carry: tuple[Rows, Array]) -> tuple[Rows, Array]:
            rows, above = carry
            left = own_shares - number * steps
            block = advance(lanes, rows, steps, limit=left[:, -1], few_kernels=layout.few_kernels)
            if block.above is not None:
                last = jnp.clip(left - 1, 0, steps - 1)
                latest = jnp.take_along_axis(block.above, last, axis=1)
                above = jnp.where(left > 0, latest, above)
            return block.rows, above

        rows = score_all(lanes, start, verdicts=len(checkpoints) > 1)
        above = jnp.broadcast_to(verdicts[:, None], own_shares.shape)
        rows, above = lax.fori_loop(jnp.int32(0), blocks, next_block, (rows, above))
        return rows.cells, above

    # Copies of the last scenario fill the last group of lanes.
    padded = jnp.arange(n + -n % layout.lanes, dtype=jnp.int32)
    groups = lax.map(run_lanes, jnp.minimum(padded, n - 1).reshape(-1, layout.lanes))
    cells, above = (lax.collapse(x, 0, 2)[:n] for x in groups)
    end = unpack(cells)
    discarded = len(padded) * blocks * steps - checkpoints[-1]
    return StageResult(end, above.T.at[-1].set(any_above(stage, end)), discarded)
