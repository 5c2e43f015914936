"""`algorithm`: a run with a JAX simulator as pure functions, which the caller drives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxocba._xla.batching import batch_max
from jaxocba._xla.compiling import compiled
from jaxocba.core.addresses import root_key_data
from jaxocba.core.cautions import collecting
from jaxocba.core.devices import require_memory
from jaxocba.core.problem import Problem
from jaxocba.derivatives.hooks import warn_if_differentiated
from jaxocba.engines import planning
from jaxocba.engines.simulator import Model
from jaxocba.engines.stage import Engine
from jaxocba.interfaces.schedule import Record
from jaxocba.loop import captured_policies, capturing, jax_loop
from jaxocba.loop.jax_loop import RunState
from jaxocba.loop.preparing import prepare
from jaxocba.loop.result import Notes, Result
from jaxocba.loop.state import Run
from jaxocba.measures.base import Measure
from jaxocba.policies import Policy, PolicyLike


class Algorithm(NamedTuple):
    """What `algorithm` returns. A state is an immutable pytree, with the attribute `finished`.

    Attributes:
        init: `init(key)` gives the state at the first checkpoint.
        step: `step(state)` gives the state at the next. A finished state stays as it is.
        result: `result(state)` gives the `Result` so far. Its `budgets[-1]` is the samples used.
    """

    init: Callable[[Array], RunState]
    step: Callable[[RunState], RunState]
    result: Callable[[RunState], Result]


def algorithm(
    problem: Problem,
    *,
    budget: int | None = None,
    tolerance: float | None = None,
    confidence: float = 0.95,
    measure: Measure | None = None,
    policy: PolicyLike | None = None,
    initial: int = 10,
    variance: str | None = None,
    record: Record | None = None,
    engine: str = "auto",
) -> Algorithm:
    """`estimate` taken apart into `init`, `step` and `result`, to watch a run or stop it yourself.

    All three are pure, so `jit`, `vmap` and `lax.scan` work on them. A step goes from one recorded
    budget to the next: see `record` in `estimate`. There is a key only for `init`, since a sample's
    key follows from that one and the sample's address.

    Each argument is as in `estimate`, and a finished run has drawn the same samples. The one
    exception is the surrogate with neither `record` nor `tolerance`. There `estimate` takes fewer
    posterior draws before its last stage, so the two differ as two keys would.

    >>> import jax, jax.numpy as jnp, jaxocba as jo
    >>> def simulate(key, scenario, decision):
    ...     return scenario * decision + jax.random.normal(key)
    >>> problem = jo.Problem(simulate, jnp.arange(4.0), jnp.array([0.5, 1.0]), threshold=2.5)
    >>> ocba = jo.algorithm(problem, budget=1000, record=[200, 600])
    >>> state = ocba.init(jax.random.key(0))
    >>> while not state.finished:
    ...     state = ocba.step(state)
    ...     print(ocba.result(state))
    Result(value=0.25, 4 scenarios, 2 decisions, 600 samples)
    Result(value=0.25, 4 scenarios, 2 decisions, 1000 samples)
    """
    if isinstance(problem, Problem) and problem.on_host:
        raise TypeError("algorithm needs a JAX simulator: drive a host simulator with a Session")
    whole = prepare(
        problem,
        key=np.zeros(2, np.uint32),  # type: ignore[arg-type]  # `init` has the real one
        budget=budget,
        tolerance=tolerance,
        confidence=confidence,
        measure=measure,
        policy=policy,
        initial=initial,
        variance=variance,
        record=record,
    )
    run = whole._replace(schedule=whole.schedule.stepwise())
    with collecting() as cautions:
        model = capturing.model(problem, run)
    captured = captured_policies.for_model(policy, run, model)
    warn_if_differentiated((run.question.measure, model, captured), "algorithm")
    device = jax.local_devices()[0]
    require_memory(2 * run.question.scenarios.size * len(run.checkpoints), device)
    chosen = run.allocator.plan(engine, whole.work(1), device, capturing.calls_out(model)).engine

    def step(state: RunState) -> RunState:
        return _to_next_checkpoint(chosen, run, model, captured, state)

    def init(key: Array) -> RunState:
        return step(_initial_stage(chosen, run._replace(root=root_key_data(key)), model, captured))

    def result(state: RunState) -> Result:
        invalid, notes = _invalid(run, model, captured, state), Notes(cautions=tuple(cautions))
        drawn = run.question.scenarios.drawn(state.values)
        return jax_loop.result(run, state.state, invalid, drawn, lambda: notes)

    return Algorithm(init=init, step=step, result=result)


_invalid = compiled(fast_compile=True)(jax_loop.invalid)


@compiled(static=1, options=planning.options_for_one)
def _initial_stage(engine: Engine, run: Run, model: Model, policy: Policy | None) -> RunState:
    begun = jax_loop.init(engine, run, model, np.uint32(0))  # type: ignore[arg-type]
    return jax_loop.start(run, model, policy, begun)


@compiled(static=1, options=planning.options_for_one)
def _to_next_checkpoint(
    engine: Engine, run: Run, model: Model, policy: Policy | None, start: RunState
) -> RunState:
    """As many stages as that takes."""
    passed = (run.checkpoints <= start.state.trace.budgets[-1]).sum()

    def short_of_it(now: RunState) -> Any:
        used = now.state.trace.budgets[-1]
        return batch_max(~now.finished & ((run.checkpoints <= used).sum() == passed))

    return lax.while_loop(
        short_of_it, lambda now: jax_loop.step(engine, run, model, policy, now), start
    )
