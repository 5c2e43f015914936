"""`sweep`: check a grid, run what is missing of it, and label the result."""

import contextlib
import functools
import importlib.util
import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxocba.core import checks
from jaxocba.core.cautions import collecting
from jaxocba.core.devices import chosen, require_memory
from jaxocba.core.problem import Problem
from jaxocba.core.progress_bars import tqdm
from jaxocba.loop import captured_policies, capturing
from jaxocba.loop.preparing import by_parts, prepare
from jaxocba.policies import PolicyLike, labelled
from jaxocba.scenarios import listed
from jaxocba.studies.case import Case
from jaxocba.studies.study import average, errors
from jaxocba.studies.sweeps.batches import Job, maker
from jaxocba.studies.sweeps.store import SweepStore, identity

if TYPE_CHECKING:
    import xarray

# The result has dimensions or variables with these names, or with "_se" after them, so the grid
# cannot use them.
_RESERVED_NAMES = (
    "policy",
    "initial",
    "budget",
    "probability",
    "truth",
    "bias",
    "mae",
    "rmse",
    "misclassified",
)


def sweep(
    problem: Problem | Callable[..., Problem],
    grid: Mapping[str, Any] | None = None,
    *,
    key: Array,
    budget: int | Sequence[int],
    replications: int,
    policies: Sequence[str] | Mapping[str, PolicyLike] = ("ocba-2s",),
    initial: int | Sequence[int] = 10,
    variance: str = "shrunk",
    devices: Sequence[Any] | None = None,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> "xarray.Dataset":
    """A sensitivity study: `replicate` at every combination of policy, m0, grid values and budget.

    The grid's values are traced, so each policy compiles once for the whole grid, and the points
    run in batches under `vmap`. All points use common random numbers, which makes the differences
    between them less noisy than their standard errors suggest. It needs the extra `sweep`.

    Args:
        problem: a function from the grid's names to a problem, which JAX must be able to trace.
            Or a problem, if the grid has only "threshold".
        grid: the numbers to try for each name.
        budget: one, or several that are read off one run, as with `replicate(record=...)`. The
            surrogate ends a stage at each, so its answer at one depends on the smaller ones.
        initial: the initial sample size m0, or several.
        directory: where to keep finished parts, so that an interrupted sweep can continue.

    Returns:
        `probability` and, if the problems have a `truth`, that and `bias`, `mae`, `rmse` and
        `misclassified`, each with its standard error as NAME_se. The dimensions are `policy`,
        `initial`, the grid's names and `budget`. Any reasons to doubt them are in the attribute
        `cautions`, one on each line.
    """
    if importlib.util.find_spec("xarray") is None:
        raise ImportError('sweep needs xarray: pip install ".[sweep]" in a clone of jaxocba')
    axes = {name: _axis(name, values) for name, values in (grid or {}).items()}
    if taken := {name for name in axes if name.removesuffix("_se") in _RESERVED_NAMES}:
        raise ValueError(
            f"{', '.join(sorted(taken))} cannot be in the grid: see sweep's own arguments"
        )
    if isinstance(problem, Problem):
        if set(axes) - {"threshold"}:
            raise ValueError(
                "to sweep more than the threshold, pass a function that makes the problem"
            )
        problem = functools.partial(Problem.replace, problem)
    initials = np.array([checks.whole_number("initial", m, 2) for m in _axis("initial", initial)])
    budgets = _axis("budget", budget).tolist()
    replications = checks.whole_number("replications", replications, 1)
    used_devices = tuple(jax.devices()) if devices is None else chosen(devices)
    shape = len(labelled(policies)), len(initials), *map(len, axes.values())
    # For each run and budget: two float64 results, and the temporary arrays of their errors.
    require_memory(
        48 * int(np.prod(shape, dtype=float)) * replications * len(budgets), used_devices[0]
    )

    asked: dict[str, Any] = {
        "key": key,
        "budget": max(budgets),
        "record": budgets,
        "variance": variance,
    }

    columns = [column.ravel() for column in np.meshgrid(initials, *axes.values(), indexing="ij")]
    points, make = dict(zip(axes, columns[1:], strict=True)), problem

    def job(policy: PolicyLike) -> Job:
        def case(point: Problem) -> Case:
            run = prepare(point, policy=policy, initial=initials.min(), **asked)
            return Case(run, capturing.model(point, run), point.truth)

        # Building each problem from plain numbers first puts every value through its checks.
        for values in itertools.product(*(axis.tolist() for axis in axes.values())):
            example = listed(make(**dict(zip(axes, values, strict=True))), "a sweep")
            prepare(example, policy=policy, initial=initials.max(), **asked)
        return Job(
            maker(make, case, points), case(example), columns[0], points, replications, used_devices
        )

    named = labelled(policies)
    shared: dict[str, Job] = {}
    cautions: list[str] = []
    for group in by_parts(named):
        with collecting(cautions):
            shared |= dict.fromkeys(group, job(next(iter(group.values()))))
    jobs = [shared[name] for name in named]
    run, _, truth = jobs[0].example
    rules = [
        captured_policies.for_model(policy, its_job.example.run, its_job.example.model)
        for policy, its_job in zip(named.values(), jobs, strict=True)
    ]

    with contextlib.closing(SweepStore(jobs, rules)) as store:
        if directory is not None:
            settings = identity(jobs[0], policies, {"initial": initials, **axes}, variance)
            with collecting(cautions):
                store.open(directory, settings)
        total, done = store.done.size, int(store.done.sum())
        with tqdm(
            total=total, initial=done, unit=" runs", disable=not progress, leave=False
        ) as bar:
            for number, rule in enumerate(rules):
                for part in jobs[number].run(rule, store.done[number]):
                    store.add(number, part)
                    bar.update(int(store.done.sum()) - bar.n)
    calls = run.checkpoints * run.question.pairing.cost
    coordinates = {"policy": list(named), "initial": initials, **axes, "budget": calls}
    attributes = {"replications": replications, "variance": variance}
    if cautions:
        attributes["cautions"] = "\n".join(cautions)
    return _label(store, shape, coordinates, truth is not None).assign_attrs(attributes)


def _axis(name: str, values: Any) -> np.ndarray:
    axis = np.atleast_1d(np.asarray(values))
    if (
        axis.ndim != 1
        or not axis.size
        or axis.dtype.kind not in "iuf"
        or not np.isfinite(axis).all()
    ):
        raise ValueError(f"{name} must be a list of finite numbers, not {values!r:.80}")
    if len(np.unique(axis)) < len(axis):
        raise ValueError(f"{name} has a value twice")
    return axis


def _label(
    store: SweepStore, shape: tuple[int, ...], coordinates: dict[str, Any], has_truth: bool
) -> "xarray.Dataset":
    """Average the runs over their replications, and give the axes their names."""
    import xarray

    dimensions, measures = list(coordinates), {"probability": average(store.path)}
    variables: dict[str, Any] = {}
    if has_truth:
        measures |= vars(errors(store.path, store.truth, store.misclassified))
        variables["truth"] = dimensions[2:-1], store.truth.reshape(shape[1:])[0]
    for name, (value, error) in measures.items():
        variables[name] = dimensions, value.reshape(*shape, -1)
        variables[f"{name}_se"] = dimensions, error.reshape(*shape, -1)
    return xarray.Dataset(variables, coordinates)
