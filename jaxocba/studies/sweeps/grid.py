"""`sweep`: check its axes, and put the results along them."""

import importlib.util
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxocba import measures
from jaxocba.core import checks
from jaxocba.core.devices import chosen
from jaxocba.core.problem import Problem
from jaxocba.measures.base import Measure
from jaxocba.measures.tail import Tail
from jaxocba.policies import PolicyLike, labelled
from jaxocba.studies.sweeps import variants
from jaxocba.studies.sweeps.running import VARIANT, Grid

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
    policies: Sequence[str] | Mapping[str, PolicyLike | None] | None = None,
    initial: int | Sequence[int] = 10,
    variance: str = "shrunk",
    measure: Measure | Sequence[Measure | None] | None = None,
    devices: Sequence[Any] | None = None,
    batch_size: int | None = None,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> "xarray.Dataset":
    """A sensitivity study: `replicate` at every combination of policy, m0, grid values and budget.

    The grid's values are traced, so each policy compiles once for the whole grid, and the points
    run in batches under `vmap`. All points use common random numbers, which makes the differences
    between them less noisy than their standard errors suggest. It needs the extra `sweep`.

    Args:
        problem: a function from the grid's names to a problem, which JAX must be able to trace.
            Or a problem, which takes only "threshold".
        grid: the numbers to try for each name. A name that the problem does not take may be a
            field of some of the policies, if those are named tuples or dataclasses.
        budget: one, or several that are read off one run, as with `replicate(record=...)`. The
            surrogate ends a stage at each, so its answer at one depends on the smaller ones. For
            VaR and CVaR each budget has runs of its own.
        initial: the initial sample size m0, or several.
        policies: names, or a mapping from labels to policies. The default is "ocba-2s", or with a
            `measure` that measure's own policy, under the label "default".
        measure: one, or a list, in which None stands for the probability.
        batch_size: as in `replicate`.
        directory: where to keep finished parts, so that an interrupted sweep can continue.

    Returns:
        `probability` and, if the problems have a `truth`, that and `bias`, `mae`, `rmse` and
        `misclassified`, each with its standard error as NAME_se. A truth for every cell adds `pcs`
        and `opportunity_cost`. The dimensions are `policy`, `initial`, the grid's names and
        `budget`. With a `measure`, that is the first dimension, and `value` replaces `probability`.
        Any reasons to doubt them are in the attribute `cautions`, one on each line.
    """
    if importlib.util.find_spec("xarray") is None:
        raise ImportError('sweep needs xarray: pip install ".[sweep]" in a clone of jaxocba')
    import xarray

    axes = {name: _axis(name, values) for name, values in (grid or {}).items()}
    reserved = _RESERVED_NAMES if measure is None else (*_RESERVED_NAMES, "measure", "value")
    if taken := {name for name in axes if name.removesuffix("_se") in reserved}:
        raise ValueError(
            f"{', '.join(sorted(taken))} cannot be in the grid: see sweep's own arguments"
        )
    if policies is None:
        policies = ["ocba-2s"] if measure is None else {"default": None}
    named: Any = labelled(policies)
    function = None if isinstance(problem, Problem) else problem
    policy_axes = {name: axes[name] for name in variants.policy_axis_names(axes, function, named)}
    problem_axes = {name: axis for name, axis in axes.items() if name not in policy_axes}
    if unknown := [name for name in problem_axes if not variants.takes(function, name)]:
        cause = "the function that makes the problem has no such argument"
        if function is None:
            cause = "to sweep more than the threshold, pass a function that makes the problem"
        raise ValueError(f"No policy has a field {', '.join(unknown)}, and {cause}")
    tried, places = variants.variants(named, policy_axes)
    initials = np.array([checks.whole_number("initial", m, 2) for m in _axis("initial", initial)])
    whole = Grid(
        make=problem.replace if isinstance(problem, Problem) else problem,
        axes=problem_axes,
        initials=initials,
        policies=tried,
        key=key,
        replications=checks.whole_number("replications", replications, 1),
        variance=variance,
        estimate="probability" if measure is None else "value",
        devices=tuple(jax.devices()) if devices is None else chosen(devices),
        batch_size=None if batch_size is None else checks.whole_number("batch_size", batch_size, 1),
    )
    budgets, cautions = _axis("budget", budget).tolist(), []  # type: ignore[var-annotated]
    if measure is None:
        found = whole.run(None, budgets, directory, progress, cautions)
    else:
        found = _by_measure(whole, measure, budgets, directory, progress, cautions)

    coordinates = {"policy": list(named), **policy_axes}
    found = found.isel({VARIANT: xarray.DataArray(places, coordinates, dims=list(coordinates))})
    order = "measure", "policy", "initial", *axes, "budget"
    attributes = {"replications": whole.replications, "variance": variance}
    if cautions:
        attributes["cautions"] = "\n".join(cautions)
    return found.transpose(*order, missing_dims="ignore").assign_attrs(attributes)


def _by_measure(
    grid: Grid, given: Any, budgets: list[int], directory: Any, progress: bool, cautions: list[str]
) -> "xarray.Dataset":
    """Run the grid for each measure. Each has a folder of its own in the directory."""
    import xarray

    listed = list(given) if isinstance(given, list | tuple) else [given]
    labels = [variants.label(measures.checked(measure)) for measure in listed]
    if len(set(labels)) < max(len(labels), 1):
        raise ValueError("measure is empty, or has a value twice")
    found = []
    for name, measure in zip(labels, listed, strict=True):
        groups = {name: budgets}
        if isinstance(measure, Tail):  # It records at its own stages, and not at given budgets.
            groups = {f"{name} {budget}": [budget] for budget in sorted(budgets)}
        parts = []
        for title, group in groups.items():
            folder = None if directory is None else Path(directory, title.replace(" ", "-"))
            parts.append(grid.run(measure, group, folder, progress, cautions))
        found.append(xarray.concat(parts, "budget", "minimal", "minimal", "override", join="exact"))
    whole = xarray.concat(found, "measure", "all", "minimal", "override", join="outer")
    return whole.assign_coords(measure=labels)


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
