"""`replicate` and `compare`: many independent runs under `vmap`, on every device."""

import functools
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm.auto import tqdm

from jaxocba import request
from jaxocba.compiling import compiled
from jaxocba.conclusion import conclude
from jaxocba.devices import COMPILER_OPTIONS, Devices, chosen, fetch, spread
from jaxocba.engines import driver, planning
from jaxocba.engines.driver import Order, Plan
from jaxocba.engines.planning import Work, ceil_div
from jaxocba.engines.shards import AXIS
from jaxocba.measures import Measure
from jaxocba.policies import PAPER, Policy, PolicyLike, labelled
from jaxocba.problem import Problem, is_traced
from jaxocba.request import Record
from jaxocba.sampler import Sampled
from jaxocba.status import raise_for
from jaxocba.study import Study
from jaxocba.verdicts import share, true_value, true_verdicts

SAMPLES_PER_CALL = 4e8  # on each device: progress and Ctrl-C are served between compiled calls


def replicate(
    problem: Problem,
    *,
    key: Array,
    budget: int,
    replications: int | range,
    tolerance: float | None = None,
    confidence: float | None = None,
    measure: Measure | None = None,
    policy: PolicyLike | None = None,
    initial: int = 10,
    variance: str | None = None,
    record: Record | None = None,
    engine: str = "auto",
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Study:
    """Run `estimate` many times on independent samples.

    Args:
        replications: how many, or a range of their numbers, to do a long study in parts.
        confidence: give it, or a tolerance, to get each run's interval too.
        record: as in `estimate`, but by default a run without stages notes only its last estimate.
        devices: JAX devices to share the replications. The default is all of them.
        progress: whether to show a progress bar.

    The other arguments are those of `estimate`.
    """
    return compare(
        problem,
        key=key,
        budget=budget,
        replications=replications,
        tolerance=tolerance,
        confidence=confidence,
        measure=measure,
        policies={"": policy},
        initial=initial,
        variance=variance,
        record=record,
        engine=engine,
        devices=devices,
        progress=progress,
    )[""]


def compare(
    problem: Problem,
    *,
    key: Array,
    budget: int,
    replications: int | range,
    tolerance: float | None = None,
    confidence: float | None = None,
    measure: Measure | None = None,
    policies: Sequence[str] | Mapping[str, PolicyLike | None] = PAPER,
    initial: int = 10,
    variance: str | None = None,
    record: Record | None = None,
    engine: str = "auto",
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> dict[str, Study]:
    """`replicate` for several policies, on the same samples, in one compiled function.

    Args:
        policies: their names, or a mapping from labels to policies. The default is the paper's six.

    The other arguments are those of `replicate`.
    """
    goal = request.goal(measure, 0.95 if confidence is None else confidence, tolerance)
    order = request.prepare(problem, key, budget, initial, variance, goal, record, 1)
    rules = {name: request.policy(order, rule) for name, rule in labelled(policies).items()}
    numbers, marks = _numbers(replications), order.marks
    intervals = confidence is not None or tolerance is not None
    order = request.captured(order)
    inputs = order, tuple(rules.values())
    traced = is_traced((inputs, jnp.zeros(())))  # under `jit`, even new arrays are traced
    team = chosen(devices) if devices is not None else () if traced else tuple(jax.devices())
    count, device = len(team) or 1, (team or jax.local_devices())[0]
    (n, k), samples = order.problem.shape, request.stage_size(order)
    request.fits(2 * len(rules) * len(numbers) * (n + 16 * len(marks) + 16), device)
    work = Work(
        n, k, samples, ceil_div(len(numbers), count), isinstance(problem.scenarios, Sampled)
    )
    plan, hardware = request.plan(order, engine, work, device)
    per_call = work.runs if traced else int(SAMPLES_PER_CALL // (int(marks[-1]) * len(rules)))
    shape = call_shape(work.runs, planning.batch(work, plan.layout, hardware), per_call)
    stride = count * shape[0] * shape[1]
    inputs = inputs if traced else fetch(inputs)

    parts = []
    with tqdm(total=len(numbers), unit=" replications", disable=not progress, leave=False) as bar:
        for done in range(0, len(numbers), stride):
            due = numbers[done : done + stride]
            runs = (_traced if traced else _compiled)(
                plan,
                team or None,
                shape,
                intervals,
                *inputs,
                np.array([due[0], due[-1]], np.uint32),
            )
            runs = jax.tree.map(itemgetter(slice(len(due))), runs if traced else fetch(runs))
            for run in () if traced else runs:
                raise_for(run.status, run.fault, due)
            parts.append(runs)
            bar.update(len(due))
    whole = jax.tree.map(lambda *x: jnp.asarray((jnp if traced else np).concatenate(x)), *parts)
    common: dict[str, Any] = {
        "measure": goal.measure,
        "truth": None if problem.truth is None else true_value(order.problem, goal.measure),
        "replications": jnp.arange(numbers.start, numbers.stop),
        "budgets": jnp.asarray(marks),
    }
    return {
        name: Study(**common, **runs._asdict()) for name, runs in zip(rules, whole, strict=True)
    }


class Runs(NamedTuple):
    """What a study keeps of its runs."""

    path: Array
    interval: Array | None
    samples: Array
    scenarios: Array
    exceeds: Array
    misclassified: Array | None
    discarded: Array
    status: Array
    fault: Array


def one_replication(
    plan: Plan, intervals: bool, order: Order, policies: tuple[Policy, ...], replication: Array
) -> tuple[Runs, ...]:
    """Each policy's run, from one shared initial stage."""
    problem, start, runs = order.problem, driver.begin(order, plan, replication), []
    for policy in policies:
        run, exceeds = conclude(order, plan, start, policy)
        wrong = None
        if problem.truth is not None and exceeds is not None:
            wrong = share(problem, exceeds != true_verdicts(problem)[None])
        runs.append(
            Runs(
                path=run.path,
                interval=run.interval if intervals else None,
                samples=run.counts.sum(dtype=jnp.int32),
                scenarios=run.counts.any(axis=1).sum(dtype=jnp.int32),
                exceeds=run.exceeds,
                misclassified=wrong,
                discarded=run.discarded,
                status=run.status,
                fault=run.fault,
            )
        )
    return tuple(runs)


def _experiment(
    plan: Plan,
    team: Devices | None,
    shape: tuple[int, int],
    intervals: bool,
    order: Order,
    policies: tuple[Policy, ...],
    span: Array,
) -> tuple[Runs, ...]:
    """Replications span[0] to span[1], in `shape` = (batches, runs) on each device."""

    def local(order: Order, policies: tuple[Policy, ...], span: Array) -> tuple[Runs, ...]:
        offsets = jnp.arange(shape[0] * shape[1], dtype=jnp.uint32).reshape(shape)
        if team is not None:
            offsets += lax.axis_index(AXIS).astype(jnp.uint32) * offsets.size
        numbers = jnp.minimum(span[0] + offsets, span[1])  # spare places repeat the last one
        one = functools.partial(one_replication, plan, intervals, order, policies)
        runs = lax.map(jax.vmap(one), numbers)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), runs)

    return spread(local, team, split=True)(order, policies, span)


_traced = compiled(static=4)(_experiment)
_compiled = compiled(static=4, compiler_options=COMPILER_OPTIONS)(_experiment)


def call_shape(runs: int, batch: int, per_call: int) -> tuple[int, int]:
    """Batches in one compiled call and runs in one batch, with few places to spare."""
    batches = ceil_div(runs, batch)
    calls = ceil_div(batches, max(per_call // batch, 1))
    batches = ceil_div(batches, calls)
    return batches, ceil_div(runs, calls * batches)


def _numbers(replications: int | range) -> range:
    if not isinstance(replications, range):
        return range(request.whole_number("replications", replications, 1))
    if (
        replications.step != 1
        or not 0 <= replications.start < replications.stop <= request.LARGEST_COUNT
    ):
        raise ValueError(f"replications must be consecutive numbers from 0 up, not {replications}")
    return replications
