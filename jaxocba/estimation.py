"""`estimate`: one run."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba import policies, request
from jaxocba.devices import Devices, chosen, fetch, spread
from jaxocba.engines import driver
from jaxocba.engines.driver import Order, Plan, Start
from jaxocba.engines.planning import Work, ceil_div
from jaxocba.engines.shards import Shards
from jaxocba.hosting.host import Host
from jaxocba.hosting.runner import complete
from jaxocba.hosting.session import Session
from jaxocba.policies import Policy, PolicyLike
from jaxocba.problem import Problem, is_traced
from jaxocba.request import Record
from jaxocba.result import Result, summarise

_SCENARIOS_PER_DEVICE = 2048  # with fewer, another device costs more than it saves


def estimate(
    problem: Problem,
    *,
    key: Array,
    budget: int,
    policy: PolicyLike = "ocba-2s",
    initial: int = 10,
    variance: str = "shrunk",
    record: Record = 20,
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
        policy: the name of a policy, or a `Policy`.
        initial: samples that every feasible cell gets first.
        variance: "shrunk" pulls each cell's variance toward the pooled one, so that a cell whose
            first samples are all equal is not abandoned. "sample" is the paper's rule.
        record: the budgets at which to note the estimate, or how many evenly spaced ones.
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
    marks = request.budgets(problem, budget, initial, record)
    if isinstance(problem.simulate, Host):
        if engine not in ("auto", "sequential") or devices is not None:
            raise ValueError(
                "a host simulator has no choice of engine or devices: see host(workers=...)"
            )
        with Session(
            problem,
            key=key,
            budget=budget,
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
    rule = policies.resolve(policy)
    if not is_traced(replication):
        replication = request.whole_number("replication", replication, 0)
    order, traits = request.order(problem, key, marks, initial, variance)
    inputs = order, rule, jnp.uint32(replication)
    (n, k), traced = problem.shape, is_traced(inputs)
    if devices is not None:
        team = chosen(devices)[:n]
        if len(team) > 1 and engine == "sequential":
            raise ValueError("the sequential engine cannot share one run between devices")
    else:
        large = n >= _SCENARIOS_PER_DEVICE * jax.device_count() > _SCENARIOS_PER_DEVICE
        shared = large and not (traced or traits.costly or engine == "sequential")
        team = tuple(jax.devices()) if shared else ()
    count, device = len(team) or 1, (team or jax.local_devices())[0]
    samples = int(marks[-1]) - request.initial_cost(problem, initial)
    work = Work(ceil_div(n, count), k, ceil_div(samples, count), runs=1)
    request.fits(2 * n * len(marks), device)
    plan, _ = request.plan(
        traits, "level" if count > 1 and engine == "auto" else engine, work, device
    )
    plan = dataclasses.replace(plan, shards=Shards(count))
    result = _estimate(plan, team or None, *(fetch(inputs) if team and not traced else inputs))
    if not is_traced(result):
        result.raise_for_status()
    return result


def conclude(order: Order, plan: Plan, start: Start, policy: Policy) -> tuple[Result, Array]:
    """Finish a run. Also gives [records, n]: whether any decision was on the winning side."""
    done, invalid = driver.finish(order, plan, start, policy)
    prior = jax.tree.map(lambda x: x[0], start.setting.prior)
    return summarise(order.problem, done, prior, order.marks, invalid), done.above


@functools.partial(jax.jit, static_argnums=(0, 1))
def _estimate(
    plan: Plan, team: Devices | None, order: Order, policy: Policy, replication: Array
) -> Result:
    def run(order: Order, policy: Policy, replication: Array) -> Result:
        return conclude(order, plan, driver.begin(order, plan, replication), policy)[0]

    return spread(run, team, split=False)(order, policy, replication)
