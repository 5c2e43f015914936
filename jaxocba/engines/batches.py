"""Algorithm 1 for samples that come from outside: propose some cells, then absorb their outputs."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba.core import statistics
from jaxocba.core.arrays import real, take
from jaxocba.core.sense import Sense
from jaxocba.engines.stage import Rows, Stage, unpack
from jaxocba.engines.step import Advance, advance
from jaxocba.engines.tree import Ranking


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observed:
    """Stands in for a simulator: its next output is `value`, oriented."""

    value: Array | None
    width: int = dataclasses.field(metadata={"static": True})
    sense: Sense

    def draw(self, *_: object) -> Array:
        return jnp.reshape(jnp.asarray(self.value), 1)


def propose(stage: Stage, state: Ranking, size: int) -> Array:
    """[size, 3] the scenario, decision and index of the next samples.

    Each goes to the highest score, supposing that the earlier ones came out at their cells' means.
    So one scenario may get several, and a batch cut short is the start of the whole one.
    """

    def step(state: Ranking, _: None) -> tuple[Ranking, Array]:
        scenario = state.winner()
        row = state.row(scenario)
        cell = unpack(take(row.cells[0], row.pick[0]))
        address = jnp.stack([scenario[0], row.pick[0], cell.size])
        if size > 1:
            mean = statistics.margin(cell, jnp.zeros((), real()))
            state = state.update(scenario, _observe(stage, scenario, row, mean).rows)
        return state, address

    return lax.scan(step, state, length=size)[1]


def suppose(stage: Stage, state: Ranking, addresses: Array, count: Array) -> Ranking:
    """As if the first `count` of some samples had come out at their cells' means."""

    def step(turn: Array, state: Ranking) -> Ranking:
        address = take(addresses, turn)
        row = state.row(address[:1])._replace(pick=address[1:2])
        mean = statistics.margin(unpack(take(row.cells[0], address[1])), jnp.zeros((), real()))
        return state.update(address[:1], _observe(stage, address[:1], row, mean).rows)

    return lax.fori_loop(jnp.int32(0), count, step, state)


def absorb(
    stage: Stage, state: Ranking, addresses: Array, values: Array, count: Array
) -> tuple[Ranking, Array | None]:
    """Take in the first `count` outputs. Also gives each one's scenario's verdict after it."""

    def step(state: Ranking, told: tuple[Array, Array, Array]) -> tuple[Ranking, Array | None]:
        address, value, wanted = told
        row = state.row(address[:1])._replace(pick=address[1:2])
        new = _observe(stage, address[:1], row, value, wanted[None].astype(jnp.int32))
        return state.update(address[:1], new.rows), None if new.above is None else new.above[0, 0]

    return lax.scan(step, state, (addresses, values, jnp.arange(len(values)) < count))


def _observe(
    stage: Stage, scenario: Array, row: Rows, value: Array, limit: Array | None = None
) -> Advance:
    told = Observed(value, stage.source.width, stage.source.sense)
    return advance(dataclasses.replace(stage.only(scenario), source=told), row, 1, limit)
