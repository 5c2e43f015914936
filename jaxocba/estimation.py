"""`estimate`: one run, from whichever source of samples the problem has."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba._xla.compiling import compiled
from jaxocba._xla.tracing import is_traced
from jaxocba.core import activity, checks
from jaxocba.core.cautions import collecting
from jaxocba.core.devices import Devices, chosen, fetch, on_each_device, require_memory
from jaxocba.core.problem import Problem
from jaxocba.core.status import Fault
from jaxocba.derivatives.hooks import warn_if_differentiated
from jaxocba.engines import planning
from jaxocba.engines.simulator import Model
from jaxocba.engines.stage import Engine
from jaxocba.hosting.ask_tell import AskTellRun
from jaxocba.hosting.backends.runner import run_until_done
from jaxocba.hosting.progress import progress_bar
from jaxocba.interfaces.schedule import Record
from jaxocba.loop import captured_policies, capturing, jax_loop
from jaxocba.loop.preparing import prepare, repeating
from jaxocba.loop.result import Notes, Result
from jaxocba.loop.state import LoopState, Run
from jaxocba.measures.base import Measure
from jaxocba.policies import Policy, PolicyLike
from jaxocba.selection.running import estimate_within_limits

_SCENARIOS_PER_DEVICE = 2048  # with fewer, another device costs more than it saves


def estimate(
    problem: Problem,
    *,
    key: Array,
    budget: int | None = None,
    tolerance: float | None = None,
    confidence: float = 0.95,
    measure: Measure | None = None,
    policy: PolicyLike | None = None,
    initial: int = 10,
    variance: str | None = None,
    record: Record | None = None,
    replication: Any = 0,
    engine: str = "auto",
    devices: Sequence[Any] | None = None,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = False,
    results: Any = None,
) -> Result:
    """Estimate the probability that the best decision's mean exceeds the threshold.

    That is P* = sum_i w_i 1{max_j mu_ij > threshold}, over scenarios i with probabilities w_i and
    decisions j with means mu_ij. By default this is Algorithm 1 of Wang, Xu, Hu and Chen (2022),
    with shrunk variances (`variance="sample"` gives the paper's). It spends the budget where a
    verdict is likeliest to change, and puts the sample means in place of the mu_ij. With a JAX
    simulator it is a pure function, so `jit` and `vmap` work on it, if it has no `limits`.

    Args:
        problem: the simulator, the scenarios, the decisions and the threshold.
        key: a JAX key. With `replication` it fixes every sample.
        budget: how many calls of the model to use, the initial stage and reused ones included.
        tolerance: stop as soon as the interval is at most this wide. `budget` is then a cap,
            by default 10,000 samples a cell, and at least a million.
        confidence: of the interval.
        measure: `VaR(level)`, `CVaR(level)`, `Mean()`, `ValueOfInformation()` or
            `CorrectSelection()`, in place of the probability.
        policy: the name of a policy, a `Policy` or a `Rule`. The default is "ocba-2s". For VaR it
            is "tail-quantile", and for CVaR "tail-mean". For a costly simulator, "surrogate"
            learns across scenarios from their features. It has no use for `initial`, `variance`
            or `engine`. The last three measures, pairing and limits take no other.
        initial: samples that every feasible cell gets first.
        variance: "shrunk" pulls each cell's variance toward the pooled one, so that a cell whose
            first samples are all equal is not abandoned. "skewed" also allows for skewed outputs.
            "sample" is the paper's rule. The default is "shrunk", or "skewed" with a sampler.
        record: the budgets at which to note the estimate, or how many evenly spaced ones (20 by
            default). A tolerance is checked at these, which by default then grow by a tenth. It
            is refused with VaR, CVaR or sampled scenarios, which record at their own stages.
        replication: which replication of `replicate` under the same key this run is.
        engine: "level", "sequential" or "auto". They differ in speed, and not in the result, but
            for near-ties in float32.
        devices: JAX devices to share the scenarios. By default a large problem uses them all.
        directory: for a `host` simulator, where to keep every sample. The run starts from all
            there that apply, whatever question they were drawn for.
        progress: whether to show what it is doing: a bar, for a `host` simulator.
        results: for a `host` simulator, a table of past runs to start from, as `analyse` takes.

    Returns:
        The estimate with its interval, each scenario's verdict, and each cell's samples.

    Raises:
        SimulationError: if an output is not finite or a host simulator fails. Under `jit` or
            `vmap`, see `Result.status`.

    >>> import jax, jax.numpy as jnp, jaxocba as jo
    >>> def simulate(key, scenario, decision):
    ...     return scenario * decision + jax.random.normal(key)
    >>> problem = jo.Problem(simulate, jnp.arange(4.0), jnp.array([0.5, 1.0]), threshold=2.5)
    >>> result = jo.estimate(problem, key=jax.random.key(0), budget=1000)
    >>> float(result.probability), int(result.counts.sum())
    (0.25, 1000)
    """
    asked: dict[str, Any] = {
        "key": key,
        "budget": budget,
        "tolerance": tolerance,
        "confidence": confidence,
        "measure": measure,
        "policy": policy,
        "initial": initial,
        "variance": variance,
        "record": record,
    }
    if isinstance(problem, Problem) and problem.limits and problem.designs is None:
        if engine != "auto" or devices is not None:
            raise ValueError("a run with limits has no choice of engine or devices")
        return estimate_within_limits(problem, asked, replication, directory, results, progress)
    if isinstance(problem, Problem) and problem.on_host:
        if engine not in ("auto", "sequential") or devices is not None:
            raise ValueError(
                "a host simulator has no choice of engine or devices: see host(workers=...)"
            )
        with activity.shown("getting ready", progress):
            ask_tell = AskTellRun(problem, asked, replication, directory, results)
        with contextlib.closing(ask_tell):
            bar = progress_bar(ask_tell) if progress else contextlib.nullcontext(lambda: None)
            with bar as on_output, collecting(ask_tell.cautions):
                run_until_done(ask_tell, problem.simulate, on_output, ask_tell.batch_size)
            with activity.shown("working out the answer", progress):
                return ask_tell.result()
    if directory is not None or results is not None:
        raise ValueError(
            "a run directory and results are for host simulators; a JAX run repeats from its key"
        )

    run = prepare(problem, **asked)
    if is_traced(replication):
        number = jnp.uint32(replication)
    else:
        number = np.uint32(checks.whole_number("replication", replication, 0))
    with collecting() as cautions:
        model = capturing.model(problem, run)
    captured = captured_policies.for_model(policy, run, model)
    warn_if_differentiated((run.question.measure, model, captured), "estimate")
    traced = is_traced((run, model, captured, number))
    picked, team = _engine(engine, devices, run, model, traced)
    if team and not traced:
        run, model, captured = fetch((run, model, captured))

    def notes() -> Notes:
        return Notes(settings=repeating(run, asked, replication), cautions=tuple(cautions))

    with activity.shown("running the simulator", progress):
        state, invalid, drawn = _whole_run(picked, team, run, model, captured, number)
        return jax_loop.result(run, state, invalid, drawn, notes)


def _engine(
    name: str, devices: Sequence[Any] | None, run: Run, model: Model, traced: bool
) -> tuple[Engine, Devices | None]:
    """The engine, and the devices that share the scenarios."""
    n, costly = run.question.scenarios.size, capturing.calls_out(model)
    sequential = "the sequential engine" if name == "sequential" else None
    one_device = run.allocator.one_device or sequential or run.question.scenarios.one_device
    if devices is not None:
        team = chosen(devices)[:n]
        if len(team) > 1 and one_device:
            raise ValueError(f"{one_device} cannot share one run between devices")
    else:
        large = jax.device_count() > 1 and n >= _SCENARIOS_PER_DEVICE * jax.device_count()
        team = tuple(jax.devices()) if large and not (traced or one_device or costly) else ()
    count, device = len(team) or 1, (team or jax.local_devices())[0]
    require_memory(2 * n * len(run.checkpoints), device)
    if count > 1 and name == "auto":
        name = "level"
    plan = run.allocator.plan(name, run.work(runs=1, devices=count), device, costly, count)
    return plan.engine, team or None


@compiled(static=2, options=planning.options_for_one)
def _whole_run(
    engine: Engine, team: Devices | None, run: Run, model: Model, policy: Any, number: Array
) -> tuple[LoopState, Fault, Any]:
    """The last state, where the policy failed, and the scenarios if they were drawn."""

    def local(
        run: Run, model: Model, policy: Policy, number: Array
    ) -> tuple[LoopState, Fault, Any]:
        begun = jax_loop.init(engine, run, model, number)
        state, invalid = jax_loop.finish(engine, run, model, policy, begun)
        return state, invalid, run.question.scenarios.drawn(begun.values)

    return on_each_device(local, team, split=False)(run, model, policy, number)
