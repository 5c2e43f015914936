"""`estimate`: one run."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba import request, wording
from jaxocba.capturing import calls_out
from jaxocba.compiling import compiled
from jaxocba.conclusion import conclude
from jaxocba.devices import Devices, chosen, fetch, spread
from jaxocba.engines import driver
from jaxocba.engines.driver import Order, Plan
from jaxocba.engines.planning import Work, ceil_div
from jaxocba.engines.shards import Shards
from jaxocba.hosting.host import Host
from jaxocba.hosting.runner import complete
from jaxocba.hosting.session import Session
from jaxocba.measures import Measure
from jaxocba.policies import Policy, PolicyLike
from jaxocba.problem import Problem, is_traced
from jaxocba.request import USUAL_RECORD, Record
from jaxocba.result import Result, drawn_only
from jaxocba.sampler import Sampled

_SCENARIOS_PER_DEVICE = 2048  # with fewer, another device costs more than it saves


def estimate(
    problem: Problem,
    *,
    key: Array,
    budget: int,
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
) -> Result:
    """Estimate the probability that the best decision's mean exceeds the threshold.

    With a JAX simulator this is a pure function, so `jit` and `vmap` work on it.

    Args:
        key: a JAX key. With `replication` it fixes every sample.
        budget: how many samples to use, the initial stage included.
        tolerance: stop as soon as the interval is at most this wide. `budget` is then a cap.
        confidence: of the interval.
        measure: `VaR(level)` or `CVaR(level)` of the best mean, in place of the probability.
        policy: the name of a policy, or a `Policy`. The default is "ocba-2s". For VaR it is
            "tail-quantile", and for CVaR "tail-mean".
        initial: samples that every feasible cell gets first.
        variance: "shrunk" pulls each cell's variance toward the pooled one, so that a cell whose
            first samples are all equal is not abandoned. "skewed" also allows for skewed outputs.
            "sample" is the paper's rule. The default is "shrunk", or "skewed" with a sampler.
        record: the budgets at which to note the estimate, or how many evenly spaced ones (20 by
            default). A tolerance is checked at these, which by default then grow by a tenth.
        replication: which replication of `replicate` under the same key this run is.
        engine: "level", "sequential" or "auto". They differ in speed, not in the result.
        devices: JAX devices to share the scenarios. By default a large problem uses them all.
        directory: for a `host` simulator, where to keep every sample. If the run has begun there,
            it continues, and `budget` may be larger than before.
        progress: for a `host` simulator, whether to show a progress bar.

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
    if isinstance(problem, Problem) and isinstance(problem.simulate, Host):
        if engine not in ("auto", "sequential") or devices is not None:
            raise ValueError(
                "a host simulator has no choice of engine or devices: see host(workers=...)"
            )
        with Session(
            problem,
            key=key,
            budget=budget,
            tolerance=tolerance,
            confidence=confidence,
            measure=measure,
            policy=policy,
            initial=initial,
            variance=variance,
            record=record,
            replication=replication,
            directory=directory,
        ) as session:
            complete(session, problem.simulate, int(budget) if progress else None)
            return session.result()
    if directory is not None:
        raise ValueError("a run directory is for host simulators; a JAX run repeats from its key")
    goal = request.goal(measure, confidence, tolerance)
    order = request.prepare(problem, key, budget, initial, variance, goal, record, USUAL_RECORD)
    rule = request.policy(order, policy)
    if not is_traced(replication):
        replication = request.whole_number("replication", replication, 0)
    order = request.captured(order)
    inputs = order, rule, jnp.uint32(replication)
    (n, k), traced = order.problem.shape, is_traced(inputs)
    drawing = isinstance(problem.scenarios, Sampled)
    if devices is not None:
        team = chosen(devices)[:n]
        if len(team) > 1 and (drawing or engine == "sequential"):
            which = "a run on sampled scenarios" if drawing else "the sequential engine"
            raise ValueError(f"{which} cannot share one run between devices")
    else:
        large = n >= _SCENARIOS_PER_DEVICE * jax.device_count() > _SCENARIOS_PER_DEVICE
        costly = calls_out(order.problem.simulate)
        shared = large and not (traced or drawing or costly or engine == "sequential")
        team = tuple(jax.devices()) if shared else ()
    count, device = len(team) or 1, (team or jax.local_devices())[0]
    work = Work(ceil_div(n, count), k, ceil_div(request.stage_size(order), count), 1, drawing)
    request.fits(2 * n * len(order.marks), device)
    plan, _ = request.plan(
        order, "level" if count > 1 and engine == "auto" else engine, work, device
    )
    plan = dataclasses.replace(plan, shards=Shards(count))
    result = _estimate(plan, team or None, *(fetch(inputs) if team and not traced else inputs))
    if is_traced(result):
        return result
    result.raise_for_status()
    return wording.cautioned(drawn_only(result) if drawing else result)


@compiled(static=2)
def _estimate(
    plan: Plan, team: Devices | None, order: Order, policy: Policy, replication: Array
) -> Result:
    def run(order: Order, policy: Policy, replication: Array) -> Result:
        return conclude(order, plan, driver.begin(order, plan, replication), policy)[0]

    return spread(run, team, split=False)(order, policy, replication)
