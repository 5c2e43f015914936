"""`replicate` and `compare`: many independent runs under `vmap`, on every device."""

import functools
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba import measures
from jaxocba._xla.compiling import compiled
from jaxocba._xla.program import Program, capture
from jaxocba._xla.tracing import is_traced, must_trace
from jaxocba.core import checks
from jaxocba.core.addresses import root_key_data
from jaxocba.core.devices import Devices, chosen, fetch, on_each_device, require_memory
from jaxocba.core.problem import Family, Problem
from jaxocba.core.progress_bars import tqdm
from jaxocba.core.shards import AXIS
from jaxocba.core.status import raise_for
from jaxocba.derivatives.hooks import warn_if_differentiated
from jaxocba.engines import planning
from jaxocba.engines.planning import ceil_div
from jaxocba.engines.stage import Engine
from jaxocba.interfaces.schedule import Record
from jaxocba.loop import captured_policies, capturing
from jaxocba.loop.preparing import by_parts, prepare
from jaxocba.loop.state import Run
from jaxocba.measures.base import Measure
from jaxocba.policies import PAPER, Policy, PolicyLike, labelled
from jaxocba.studies.case import Case, RunSummary, one_replication
from jaxocba.studies.comparison import Comparison
from jaxocba.studies.study import Study

_FOR_FAMILY = np.uint32(2**31)  # No replication has this number.


def replicate(
    problem: Problem | Family,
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
    batch_size: int | None = None,
    progress: bool = False,
) -> Study:
    """Run `estimate` many times on independent samples: the macro-replications of a study.

    Replication r is `estimate(..., replication=r)` under the same key, so any one can be run again
    alone. The runs go in batches under `vmap`, on every device. If the problem has a `truth`, the
    study gives the bias, the errors and the coverage, with their Monte Carlo standard errors.

    The arguments that are not listed are those of `estimate`.

    Args:
        problem: a problem, or a *family*: a JAX function from a key to a problem. Each replication
            then has a problem of its own, and the metrics average over the family. That of
            replication r is `family(fold_in(fold_in(key, 2**31), r))`.
        replications: how many, or a range of their numbers, to do a long study in parts.
        confidence: give it, or a tolerance, to get each run's interval too.
        record: as in `estimate`, but by default a run without stages notes only its last estimate.
        devices: JAX devices to share the replications. The default is all of them.
        batch_size: the most runs that a device takes at once. It changes the speed and the memory,
            and not the samples. The default follows the device's kind and memory.
        progress: whether to show a progress bar.

    Returns:
        Each run's estimates along the budget, and its final verdicts.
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
        batch_size=batch_size,
        progress=progress,
    )[""]


def compare(
    problem: Problem | Family,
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
    batch_size: int | None = None,
    progress: bool = False,
) -> Comparison:
    """`replicate` for several policies, with common random numbers.

    A sample's key depends only on the replication, the cell and the sample's index there. So in a
    replication every policy sees the same m-th output of each cell, and differences between
    policies have less noise than independent studies would give. The policies share their initial
    stage, which is drawn once.

    The arguments that are not listed are those of `replicate`.

    Args:
        policies: their names, or a mapping from labels to policies. The default is the paper's six.

    Returns:
        A dict with a `Study` for each name or label, in the order given. It prints as a table, and
        gives the differences between policies.
    """
    numbers = _numbers(replications)
    if batch_size is not None:
        batch_size = checks.whole_number("batch_size", batch_size, 1)
    intervals = confidence is not None or tolerance is not None
    is_family = callable(problem)
    example = _member(problem, key, np.uint32(numbers.start)) if callable(problem) else problem
    groups = []
    for group in by_parts(labelled(policies)):
        prepared = functools.partial(
            prepare,
            key=key,
            budget=budget,
            tolerance=tolerance,
            confidence=0.95 if confidence is None else confidence,
            measure=measure,
            policy=next(iter(group.values())),
            initial=initial,
            variance=variance,
            record=record,
            records=1,
        )
        run = prepared(example)
        case = Case.of(example, run)
        captured = {
            name: captured_policies.for_model(x, run, case.model) for name, x in group.items()
        }
        groups.append(
            (case, _cases(problem, key, prepared) if callable(problem) else None, captured)
        )
        if record is not None:  # so that all groups record at the same budgets
            record = (run.checkpoints * run.question.pairing.cost).tolist()
    studies: dict[str, Study] = {}
    for case, family, captured in groups:
        whole = _replicated(
            case, family, captured, numbers, intervals, engine, devices, batch_size, progress
        )
        common: dict[str, Any] = {
            "measure": measures.public(case.run.question.measure),
            "replications": jnp.arange(numbers.start, numbers.stop),
            "budgets": jnp.asarray(case.run.checkpoints * case.run.question.pairing.cost),
        }
        for name, runs in zip(captured, whole, strict=True):
            truth = runs.truth if is_family else case.true_value
            studies[name] = Study(**common, **runs._replace(truth=truth)._asdict())
    return Comparison((name, studies[name]) for name in labelled(policies))


def _member(family: Family, key: Array, number: Any) -> Problem:
    """The problem of one replication. Its key is not among those from which samples are drawn."""
    root_key_data(key)  # This refuses what is no key.
    problem = family(jax.random.fold_in(jax.random.fold_in(key, _FOR_FAMILY), number))
    if not isinstance(problem, Problem):
        raise TypeError(f"a family must return a Problem, not {type(problem).__name__}")
    return problem


def _cases(family: Family, key: Array, prepared: Callable[[Problem], Run]) -> Program:
    """Trace a replication's `Case` as a function of its number."""

    def case(family: Family, number: Array) -> Case:
        problem = _member(family, key, number)
        return Case.of(problem, prepared(problem))

    with must_trace(
        "a family of problems is traced, so it must draw with jax.random and compute with "
        "jax.numpy, and every problem must have the same shape"
    ):
        return capture(family, case, np.uint32(0))[0]


def _replicated(
    case: Case,
    family: Program | None,
    by_label: dict[str, Policy],
    numbers: range,
    intervals: bool,
    engine: str,
    devices: Sequence[Any] | None,
    batch_size: int | None,
    progress: bool,
) -> tuple[RunSummary, ...]:
    """Each policy's runs, in compiled calls that fit the devices.

    With a `family`, which gives each replication's case, `case` is only an example.
    """
    captured = tuple(by_label.values())
    inputs = (case if family is None else family), captured
    n, checkpoints = case.run.question.scenarios.size, case.run.checkpoints
    warn_if_differentiated((case.run.question.measure, case.model, captured), "replicate")
    traced = is_traced((inputs, jnp.zeros(())))  # under `jit`, even new arrays are traced
    usual = () if traced else tuple(jax.devices())
    used_devices = usual if devices is None else chosen(devices)
    count, device = len(used_devices) or 1, (used_devices or jax.local_devices())[0]
    # The summaries are held twice. Each has its n verdicts, and a few numbers for each checkpoint.
    per_checkpoint = 16 + n * case.has_cell_truth
    summary = n + per_checkpoint * len(checkpoints) + 16
    require_memory(2 * len(captured) * len(numbers) * summary, device)
    work = case.run.work(ceil_div(len(numbers), count))
    work = work._replace(uneven=family is not None, batch_size=batch_size)
    allocator = case.run.allocator
    plan = allocator.plan(engine, work, device, capturing.calls_out(case.model))
    per_call = (
        work.runs if traced else allocator.runs_per_call(int(checkpoints[-1])) // len(captured)
    )
    shape = call_shape(work.runs, plan.batch, per_call)
    brief = planning.is_brief(work.runs * int(checkpoints[-1]))
    stride = count * shape[0] * shape[1]
    inputs = inputs if traced else fetch(inputs)

    parts = []
    with tqdm(total=len(numbers), unit=" replications", disable=not progress, leave=False) as bar:
        for done in range(0, len(numbers), stride):
            batch_numbers = numbers[done : done + stride]
            runs = _run_batches(
                plan.engine,
                brief,
                used_devices or None,
                shape,
                intervals,
                *inputs,
                np.array([batch_numbers[0], batch_numbers[-1]], np.uint32),
            )
            runs = jax.tree.map(
                itemgetter(slice(len(batch_numbers))), runs if traced else fetch(runs)
            )
            if not traced:
                for label, some in zip(by_label, runs, strict=True):
                    raise_for(some.status, some.fault, batch_numbers, label)
            parts.append(runs)
            bar.update(len(batch_numbers))
    return jax.tree.map(lambda *x: jnp.asarray((jnp if traced else np).concatenate(x)), *parts)


@compiled(static=5, options=planning.options_for_study)
def _run_batches(
    engine: Engine,
    brief: bool,
    used_devices: Devices | None,
    shape: tuple[int, int],
    intervals: bool,
    case: Case | Program,
    policies: tuple[Policy, ...],
    span: Array,
) -> tuple[RunSummary, ...]:
    """Replications span[0] to span[1], in `shape` = (batches, runs) on each device."""

    def local(case: Any, policies: tuple[Policy, ...], span: Array) -> tuple[RunSummary, ...]:
        def one(number: Array) -> tuple[RunSummary, ...]:
            its_case = case(number) if isinstance(case, Program) else case
            return one_replication(engine, intervals, its_case, policies, number, together=brief)

        offsets = jnp.arange(shape[0] * shape[1], dtype=jnp.uint32).reshape(shape)
        if used_devices is not None:
            offsets += lax.axis_index(AXIS).astype(jnp.uint32) * offsets.size
        numbers = jnp.minimum(span[0] + offsets, span[1])  # Padding repeats the last one.
        if shape[1] == 1:  # Without `vmap`, a run has the same rounding as in `estimate`.
            return lax.map(one, numbers[:, 0])
        runs = lax.map(jax.vmap(one), numbers)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), runs)

    return on_each_device(local, used_devices, split=True)(case, policies, span)


def call_shape(runs: int, batch: int, per_call: int) -> tuple[int, int]:
    """The batches in a compiled call and the runs in a batch, evened out to need little padding.

    A batch has at most `batch` runs, and a call at most `per_call`, or one batch if that is more.
    """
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
