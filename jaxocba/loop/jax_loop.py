"""A run with a JAX simulator: the functions of `steps`, in a pure `lax.while_loop`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.batching import batch_max
from jaxocba._xla.threefry import KeyData
from jaxocba._xla.tracing import is_traced
from jaxocba.core import addresses
from jaxocba.core.arrays import take
from jaxocba.core.status import Fault
from jaxocba.engines.simulator import Model
from jaxocba.engines.stage import Engine
from jaxocba.loop import steps
from jaxocba.loop.result import Notes, Result, drawn_only, noted, warn_of_outputs
from jaxocba.loop.state import LoopState, Run
from jaxocba.policies import Policy


class RunState(NamedTuple):
    """One run under way.

    Attributes:
        state: what `steps` carries from one stage to the next.
        values: [n] the scenarios, as the simulator gets them.
        streams: [n] the key of each scenario's samples.
        features: what `Run.features` gives for those scenarios, until `start` has used them.
        memory: what the engine carries from one stage to the next, such as a rule's state.
    """

    state: LoopState
    values: Any
    streams: KeyData
    features: Any = None
    memory: Any = None

    @property
    def finished(self) -> Array:
        """[] whether the run is over."""
        return self.state.finished


def init(engine: Engine, run: Run, model: Model, number: Array) -> RunState:
    """Run the initial stage of the replication with this number. All policies can share it."""
    scenarios, initial = run.question.scenarios, run.allocator.initial
    rows = jnp.arange(scenarios.size + scenarios.extra, dtype=jnp.int32)
    streams = addresses.stream(run.root, number, rows)
    values = scenarios.values(model.scenarios, streams)
    features = None if model.features is None else model.features.of(values)
    values, streams = jax.tree.map(lambda x: x[: scenarios.size], (values, streams))
    first = jax.tree.map(lambda x: x[: scenarios.first], (values, streams, scenarios.feasible))
    pilot = engine.initial(model.simulator, initial, *first)
    # In place of each cell that is not feasible, a feasible one was run and its output dropped.
    counts = pilot.moments.size
    discarded = counts.size * initial - counts.sum(dtype=jnp.int32)
    state = steps.init(run, pilot, features, number, discarded)
    return RunState(state, values, streams, features)


def start(run: Run, model: Model, policy: Policy | None, begun: RunState) -> RunState:
    """Make the state that `init` gave ready for the first `step` under one policy."""
    first = stage(run, model, policy, begun)
    memory = run.allocator.first_memory(
        first, begun.state.moments, begun.features, run.checkpoints[-1]
    )
    return begun._replace(features=None, memory=memory)


def step(
    engine: Engine, run: Run, model: Model, policy: Policy | None, current: RunState
) -> RunState:
    """One stage: draw the samples that are due, update the estimator, and allocate the next."""
    state = current.state
    drawn = engine.draw(stage(run, model, policy, current), state.moments, state.stage_checkpoints)
    state = steps.allocate(run, steps.update(run, state, drawn))
    return current._replace(state=state, memory=drawn.memory)


def finish(
    engine: Engine, run: Run, model: Model, policy: Policy | None, begun: RunState
) -> tuple[LoopState, Fault]:
    """Run all the stages after `init`. Gives the last two arguments of `steps.conclude`."""
    first = start(run, model, policy, begun)

    def advance(carry: tuple[LoopState, Any]) -> tuple[LoopState, Any]:
        after = step(engine, run, model, policy, first._replace(state=carry[0], memory=carry[1]))
        return after.state, after.memory

    carry = first.state, first.memory
    if run.staged:
        state, memory = lax.while_loop(lambda x: batch_max(~x[0].finished), advance, carry)
    else:
        state, memory = advance(carry)
    return state, invalid(run, model, policy, first._replace(state=state, memory=memory))


def stage(run: Run, model: Model, policy: Policy | None, current: RunState) -> Any:
    """What the engine needs to draw the samples that are due."""
    return run.allocator.stage(
        run.question,
        current.state.estimator_state,
        current.state.allocation,
        source=model.simulator,
        policy=policy,
        values=current.values,
        streams=current.streams,
        memory=current.memory,
    )


def invalid(run: Run, model: Model, policy: Policy | None, current: RunState) -> Fault:
    """Whether and where the policy has failed."""
    return run.allocator.invalid(stage(run, model, policy, current), current.state.moments)


def result(
    run: Run, state: LoopState, invalid: Fault, scenarios: Any, notes: Callable[[], Notes]
) -> Result:
    """`steps.conclude` for a user. Outside `jit` and `vmap` it raises, warns and adds `notes`."""
    found = dataclasses.replace(steps.conclude(run, state, invalid), scenarios=scenarios)
    if is_traced(found):
        return found
    found.raise_for_status()
    found = noted(drawn_only(found), notes())
    warn_of_outputs(found, stacklevel=4)
    return found


def every_cell(run: Run, model: Model, indices: Array) -> Array:
    """[indices, n, k] the oriented samples with these `indices` in every listed cell.

    They are those of replication 0. An infeasible cell repeats its scenario's first feasible one.
    """
    scenarios, simulator = run.question.scenarios, model.simulator
    rows, columns = jnp.arange(scenarios.size), jnp.arange(simulator.num_decisions)
    index, scenario, pick = jnp.meshgrid(indices, rows, columns, indexing="ij")
    if scenarios.feasible is not None:
        feasible = jnp.asarray(scenarios.feasible)
        pick = jnp.where(feasible[scenario, pick], pick, feasible.argmax(axis=1)[scenario])
    inputs = take((addresses.stream(run.root, 0, rows), model.scenarios), scenario.ravel())
    return simulator.draw(*inputs, pick.ravel(), index.ravel()).reshape(*index.shape[:2], -1)
