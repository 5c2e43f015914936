"""The tables of the scenarios and of the designs."""

from typing import Any

import numpy as np

from jaxocba.core.columns import columns
from jaxocba.core.problem import Problem
from jaxocba.loop.result import Result, leading
from jaxocba.selection.outcome import Selection


def table(problem: Problem, result: Result) -> dict[str, list[Any]]:
    """A row for each scenario, as columns: its values, the verdict and the leading decision.

    `status` is "settled" or "open". `mean` and `standard_error` are the leading decision's, and
    `samples` is the scenario's total. The leading decision has the best sample mean, and is not
    certified as the best. With limits, `within_limits` is the probability that it meets them.
    """
    leader, words = np.asarray(result.leader), result._question.measure.verdicts
    mean, error = leading(problem, result)
    outcome = {
        "verdict": np.where(result.exceeds, words.yes, words.no).tolist(),
        "status": np.where(result.settled, "settled", "open").tolist(),
        "mean": mean.tolist(),
        "standard_error": error.tolist(),
        "samples": np.sum(result.counts, axis=1).tolist(),
        "leading_decision": leader.tolist(),
        **{
            f"leading_decision.{name}": [values[j] for j in leader]
            for name, values in columns(problem.decisions).items()
        },
    }
    if result.within_limits is not None:
        outcome["within_limits"] = result.within_limits[np.arange(len(leader)), leader].tolist()
    if problem.weights is not None:
        outcome = {"probability": (problem.weights / problem.weights.sum()).tolist(), **outcome}
    return _joined("scenario", inputs(problem, result), outcome)


def design_table(problem: Problem, selection: Selection) -> dict[str, list[Any]]:
    """A row for each design, as columns: its own values, and what the selection says of it."""
    outcome = {
        "cost": selection.cost,
        "value": selection.values,
        "low": selection.intervals[:, 0],
        "high": selection.intervals[:, 1],
        "meets": selection.meets,
        "probability": selection.probabilities,
        "samples": selection.counts.sum(axis=(1, 2)),
    }
    known = {name: x.tolist() for name, x in outcome.items() if x is not None}
    return _joined("design", columns(problem.designs), known)


def _joined(
    noun: str, own: dict[str, list[Any]], outcome: dict[str, list[Any]]
) -> dict[str, list[Any]]:
    """The rows' numbers, the user's `own` columns under names that clash with none, and ours."""
    found: dict[str, list[Any]] = {noun: list(range(len(outcome["samples"])))}
    for name, values in own.items():
        while name in found or name in outcome:
            name = f"{noun}.{name}"
        found[name] = values
    return found | outcome


def inputs(problem: Problem, result: Result) -> dict[str, list[Any]]:
    """The scenarios' own columns."""
    return columns(problem.scenarios if result.scenarios is None else result.scenarios)
