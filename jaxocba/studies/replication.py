"""`replicate` and `compare`: many independent runs under `vmap`, on every device."""

import functools
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm.auto import tqdm

from jaxocba import measures
from jaxocba._xla.compiling import compiled
from jaxocba._xla.cpu import wide_vectors
from jaxocba._xla.tracing import is_traced
from jaxocba.core import checks
from jaxocba.core.devices import Devices, chosen, fetch, fits, spread
from jaxocba.core.problem import Problem
from jaxocba.core.shards import AXIS
from jaxocba.core.status import raise_for
from jaxocba.engines import planning
from jaxocba.engines.engine import Engine
from jaxocba.engines.planning import Work, ceil_div
from jaxocba.measures.base import Measure
from jaxocba.policies import PAPER, Policy, PolicyLike, labelled
from jaxocba.runs import capturing
from jaxocba.runs.run import prepare
from jaxocba.runs.schedule import Record
from jaxocba.runs.truth import true_value
from jaxocba.studies.case import Case, Runs, one_replication
from jaxocba.studies.study import Study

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
    numbers, intervals = _numbers(replications), confidence is not None or tolerance is not None
    run = prepare(
        problem,
        key=key,
        budget=budget,
        initial=initial,
        tolerance=tolerance,
        confidence=0.95 if confidence is None else confidence,
        measure=measure,
        variance=variance,
        record=record,
        records=1,
    )
    n, k, marks = run.question.scenarios.size, problem.shape[1], run.marks
    rules = {name: capturing.policy(x, run.question, k) for name, x in labelled(policies).items()}
    inputs = Case(run, capturing.model(problem), problem.truth), tuple(rules.values())
    traced = is_traced((inputs, jnp.zeros(())))  # under `jit`, even new arrays are traced
    team = chosen(devices) if devices is not None else () if traced else tuple(jax.devices())
    count, device = len(team) or 1, (team or jax.local_devices())[0]
    fits(2 * len(rules) * len(numbers) * (n + 16 * len(marks) + 16), device)
    work = Work(
        n, k, run.stage_size(k), ceil_div(len(numbers), count), run.question.scenarios.grows
    )
    picked, hardware = planning.choose(engine, work, device, capturing.calls_out(inputs[0].model))
    per_call = work.runs if traced else int(SAMPLES_PER_CALL // (int(marks[-1]) * len(rules)))
    shape = call_shape(work.runs, planning.batch(work, picked.layout, hardware), per_call)
    stride = count * shape[0] * shape[1]
    inputs = inputs if traced else fetch(inputs)

    parts = []
    with tqdm(total=len(numbers), unit=" replications", disable=not progress, leave=False) as bar:
        for done in range(0, len(numbers), stride):
            due = numbers[done : done + stride]
            runs = (_traced if traced else _compiled)(
                picked,
                team or None,
                shape,
                intervals,
                *inputs,
                np.array([due[0], due[-1]], np.uint32),
            )
            runs = jax.tree.map(itemgetter(slice(len(due))), runs if traced else fetch(runs))
            for some in () if traced else runs:
                raise_for(some.status, some.fault, due)
            parts.append(runs)
            bar.update(len(due))
    whole = jax.tree.map(lambda *x: jnp.asarray((jnp if traced else np).concatenate(x)), *parts)
    common: dict[str, Any] = {
        "measure": measures.public(run.question.measure),
        "truth": true_value(problem, measure),
        "replications": jnp.arange(numbers.start, numbers.stop),
        "budgets": jnp.asarray(marks),
    }
    return {
        name: Study(**common, **runs._asdict()) for name, runs in zip(rules, whole, strict=True)
    }


def _experiment(
    engine: Engine,
    team: Devices | None,
    shape: tuple[int, int],
    intervals: bool,
    case: Case,
    policies: tuple[Policy, ...],
    span: Array,
) -> tuple[Runs, ...]:
    """Replications span[0] to span[1], in `shape` = (batches, runs) on each device."""

    def local(case: Case, policies: tuple[Policy, ...], span: Array) -> tuple[Runs, ...]:
        offsets = jnp.arange(shape[0] * shape[1], dtype=jnp.uint32).reshape(shape)
        if team is not None:
            offsets += lax.axis_index(AXIS).astype(jnp.uint32) * offsets.size
        numbers = jnp.minimum(span[0] + offsets, span[1])  # spare places repeat the last one
        one = functools.partial(one_replication, engine, intervals, case, policies)
        runs = lax.map(jax.vmap(one), numbers)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), runs)

    return spread(local, team, split=True)(case, policies, span)


_traced = compiled(static=4)(_experiment)
_compiled = compiled(static=4, options=wide_vectors)(_experiment)


def call_shape(runs: int, batch: int, per_call: int) -> tuple[int, int]:
    """Batches in one compiled call and runs in one batch, with few places to spare."""
    batches = ceil_div(runs, batch)
    calls = ceil_div(batches, max(per_call // batch, 1))
    batches = ceil_div(batches, calls)
    return batches, ceil_div(runs, calls * batches)


def _numbers(replications: int | range) -> range:
    if not isinstance(replications, range):
        return range(checks.whole_number("replications", replications, 1))
    if (
        replications.step != 1
        or not 0 <= replications.start < replications.stop <= checks.LARGEST_COUNT
    ):
        raise ValueError(f"replications must be consecutive numbers from 0 up, not {replications}")
    return replications
