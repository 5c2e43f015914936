"""Algorithm 1, one sample at a time. This engine defines the right answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxocba.arrays import batch_max, take
from jaxocba.engines.step import advance
from jaxocba.engines.table import Allocation, Task, any_above, assess, broken, unpack
from jaxocba.engines.tree import Ranking, ranking
from jaxocba.statistics import Moments


class _State(NamedTuple):
    ranking: Ranking
    used: Array
    failed: Array


def allocate(task: Task, moments: Moments, marks: Array) -> Allocation:
    """Draw `marks[-1]` more samples, and note the verdicts on reaching each of `marks`.

    It stops early at an output that is not finite, so that a costly simulator is not run on.
    """

    def reach(state: _State, mark: Array) -> tuple[_State, Array]:
        def wanted(state: _State) -> Array:
            return (state.used < mark) & ~state.failed

        def step(state: _State) -> _State:
            scenario = state.ranking.winner()
            row = state.ranking.row(scenario)
            active = wanted(state).astype(jnp.int32)  # under vmap, other runs may need longer
            new = advance(task.only(scenario), row, 1, active[None]).rows
            failed = state.failed | broken(unpack(take(new.cells[0], row.pick[0])))
            return _State(state.ranking.update(scenario, new), state.used + active, failed)

        state = lax.while_loop(lambda state: batch_max(wanted(state)), step, state)
        return state, any_above(task, unpack(state.ranking.rows.cells))

    start = _State(ranking(assess(task, moments)), jnp.int32(0), broken(moments).any())
    state, above = lax.scan(reach, start, marks)
    return Allocation(unpack(state.ranking.rows.cells), above, jnp.int32(0))
