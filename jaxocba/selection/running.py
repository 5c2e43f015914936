"""`select`, and `estimate` for a problem with limits."""

import os
from typing import Any

import numpy as np
from jax import Array

from jaxocba import measures
from jaxocba._xla.tracing import is_traced
from jaxocba.core import checks
from jaxocba.core.cautions import caution, collecting
from jaxocba.core.problem import Problem
from jaxocba.loop.result import Result, warn_of_outputs
from jaxocba.measures.base import Measure
from jaxocba.measures.mean import Mean
from jaxocba.policies import SURROGATE, PolicyLike
from jaxocba.selection import host_source, jax_source, outcome
from jaxocba.selection.alternatives import Alternatives
from jaxocba.selection.goal import Goal
from jaxocba.selection.outcome import Finished, Selection
from jaxocba.selection.stages import Task
from jaxocba.surrogate.settings import Surrogate, settings_of


def select(
    problem: Problem,
    *,
    key: Array,
    budget: int | None = None,
    cost: Any = None,
    at_most: float | None = None,
    at_least: float | None = None,
    measure: Measure | None = None,
    stop_at: float | None = None,
    confidence: float = 0.95,
    policy: PolicyLike | None = None,
    replication: int = 0,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = False,
    results: Any = None,
) -> Selection:
    """Choose the cheapest design whose risk is within a limit, or the best one net of its cost.

    A design d is chosen before the scenario is known, and a decision after. With R(d) for the
    measure that `estimate` would give for that design, and c(d) for its cost, this solves

        min c(d) subject to R(d) <= at_most,    or without a limit,    min c(d) + R(d),

    or max R(d) - c(d) if the problem's `best` is "max". The first is a chance-constrained two-stage
    stochastic program (Birge and Louveaux, 2011). One surrogate models the means of all designs,
    and each of its posterior draws has a right design. The answer is the commonest, and the samples
    go to the designs that could change it. docs/selection.md states the method. It runs from
    Python, so not under `jit` or `vmap`.

    Args:
        problem: one with `designs`, and perhaps `limits` on other outputs.
        key: a JAX key. With `replication` it fixes every sample.
        budget: how many calls of the model to use for all designs together, reused ones included.
            A `host()` with no function needs none, and answers from `results` alone.
        cost: [designs] each one's cost, or the name of the designs' column that has them. Without a
            limit it must be in the measure's units, and is 0 by default.
        at_most: the largest measure that a design may have.
        at_least: in its place, the smallest, as for a chance of success.
        measure: `VaR(level)`, `CVaR(level)` or `Mean()`, in place of the probability that the best
            mean exceeds the threshold.
        stop_at: stop as soon as the choice is right with this probability.
        confidence: of the intervals, and of `Selection.contenders`.
        policy: a `Surrogate`, if it is to have other settings than the defaults.
        replication: which independent run under the same key this is.
        directory: for a `host` simulator, where to keep every sample. The run starts from all there
            that apply, so designs can be added later.
        progress: whether to show what it is doing.
        results: for a `host` simulator, a table of past runs, with the design's columns.

    Returns:
        The design, the probability that it is the right one, and every design's measure.

    Raises:
        SimulationError: if an output is not finite or a host simulator fails.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxocba.Problem, not {type(problem).__name__}")
    if problem.designs is None:
        raise ValueError("select needs a problem with designs: see Problem(designs=)")
    if budget is None and not (problem.on_host and problem.simulate.function is None):
        raise ValueError("give a budget: the most calls of the model to use")
    asked = {"key": key, "budget": budget, "confidence": confidence}
    task = _task(problem, asked | {"measure": measure, "policy": policy}, replication)
    task = task._replace(
        goal=Goal.of(problem, measures.choose(measure, problem), cost, at_most, at_least),
        stop_at=None if stop_at is None else float(checks.fraction("stop_at", stop_at)),
    )
    found = outcome.selection(_run(task, directory, results, progress))
    warn_of_outputs(found.result)
    return found


def estimate_within_limits(
    problem: Problem,
    asked: dict[str, Any],
    replication: Any,
    directory: str | os.PathLike[str] | None,
    results: Any,
    progress: bool,
) -> Result:
    """`estimate` for a problem with limits. `asked` has its arguments for `prepare`."""
    found = outcome.result(_run(_task(problem, asked, replication), directory, results, progress))
    warn_of_outputs(found, stacklevel=4)
    return found


def _task(problem: Problem, asked: dict[str, Any], replication: Any) -> Task:
    if is_traced((problem, asked, replication)):
        raise TypeError(
            "a run with designs or limits is driven from Python, and cannot be under jit or vmap: "
            "for independent runs, pass replication=r in a loop"
        )
    measure = measures.choose(asked["measure"], problem)
    if measure.is_average and not isinstance(measure, Mean):
        raise ValueError(
            f"with designs or limits the measure is a probability, VaR, CVaR or Mean, not the "
            f"{measure.name}"
        )
    settings = Surrogate() if asked["policy"] is None else settings_of(asked["policy"])
    if settings is None:
        raise ValueError(
            f"only the policy {SURROGATE!r} allows for designs or limits, not "
            f"{asked['policy']!r:.80}"
        )
    if settings.indifference:
        raise ValueError("with designs or limits there is no indifference zone: move the threshold")
    return Task(
        alternatives=Alternatives.of(problem, settings.chains * settings.draws),
        limits=problem.limits or {},
        goal=None,
        stop_at=None,
        arguments={"initial": 10} | asked | {"policy": settings},
        replication=checks.whole_number("replication", replication, 0),
    )


def _run(
    task: Task, directory: str | os.PathLike[str] | None, results: Any, progress: bool
) -> Finished:
    with collecting() as cautions:
        if task.alternatives.problem.on_host:
            finished = host_source.run(task, directory, results, progress)
        elif directory is None and results is None:
            finished = jax_source.run(task, progress)
        else:
            raise ValueError(
                "directory and results are for host simulators: a JAX run repeats from its key"
            )
        _check(finished)
    return finished._replace(notes=finished.notes._replace(cautions=tuple(cautions)))


def _check(finished: Finished) -> None:
    """Give the cautions that the design's own `Result` cannot show."""
    task, latest = finished.stages.task, finished.stages.latest
    if np.isinf(latest.answers[latest.focus].estimate.value):
        caution(
            "in some scenarios no decision meets the limits, so this measure is infinite. A "
            "probability, or a VaR short of those scenarios, would be finite"
        )
    posteriors = (posterior for posterior, _ in latest.posterior.limited)
    for name, posterior in zip(task.limits, posteriors, strict=True):
        if posterior.data.unknown.any():
            caution(
                f"the output {name!r} never varied for some decisions, so the interval allows "
                "anything. If such outputs are exact, say deterministic=True or --deterministic, "
                "which leaves those that vary as they are, and put no limit exactly on their value"
            )
    size, alternatives = latest.posterior.main.posterior.data.size, task.alternatives
    designs = range(alternatives.shape[0])
    if unseen := [str(d) for d in designs if not size[:, alternatives.columns(d)].any()]:
        listed = ", ".join(unseen[:5]) + (", ..." if len(unseen) > 5 else "")
        caution(f"some designs were never run, and are only predicted from the others: {listed}")
    if task.goal is not None:
        _check_direction(task.goal, finished.stages.run.question.measure)


def _check_direction(goal: Goal, measure: Measure) -> None:
    """Give a caution if the question looks like one for the opposite `best`."""
    larger_is_better = goal.sense.orient(1) > 0
    if (goal.at_most if larger_is_better else goal.at_least) is not None:
        given, other = ("at_most", "at_least") if larger_is_better else ("at_least", "at_most")
        caution(f"with this `best`, {given} rules out the designs that do well. Was {other} meant?")
    is_upper = measure.level is not None and (measure.is_expectation or measure.level > 1 / 2)
    if larger_is_better and is_upper:
        caution(
            f"the {measure.name} is of the upper tail, which for best='max' has the best "
            "scenarios. For the worst ones, negate the output and use best='min'"
        )
