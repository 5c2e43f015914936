"""Pictures of how one run went."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from jaxocba import wording
from jaxocba.core.problem import Problem
from jaxocba.loop.result import Result, leading
from jaxocba.plots.looks import (
    ABOVE,
    BELOW,
    DASHED,
    NARROW,
    by_verdict,
    legend,
    logarithmic,
    single,
)


def path(result: Result) -> Figure:
    """The estimate along the budget, and the final interval."""
    figure, axes = single("runs of the model", result._question.measure.name, NARROW)
    axes.plot(result.budgets, result.path, color=BELOW, marker="o", markersize=3, label="estimate")
    label = f"{wording.confidence(result)} interval"
    ends = np.full(2, result.budgets[-1]), result.interval
    axes.plot(*ends, color=ABOVE, marker="_", markersize=12, label=label, clip_on=False)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    if result.measure is None:
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend(figure)
    return figure


def allocation(problem: Problem, result: Result, *, label: str = "output") -> Figure:
    """Where the budget went: each scenario's samples against its leading mean."""
    figure, axes = single(f"expected {label}", "samples in the scenario", NARROW)
    samples = np.sum(result.counts, axis=1)
    by_verdict(axes, result, leading(problem, result)[0], samples)
    if line := result._question.measure.verdicts.line:
        axes.axvline(float(result.threshold), label=line, **DASHED)
    if samples.all():
        logarithmic(axes)
    legend(figure)
    return figure


def scenarios(problem: Problem, result: Result, *, label: str = "output") -> Figure:
    """Each scenario's leading mean, with two standard errors, against the threshold."""
    figure, axes = single(
        "share of the scenarios, from lowest to highest", f"expected {label}", NARROW
    )
    mean, error = leading(problem, result)
    order, place = np.argsort(mean), np.zeros(len(mean))
    weights = (np.ones(len(mean)) if problem.weights is None else problem.weights)[order]
    place[order] = (np.cumsum(weights) - weights / 2) / weights.sum()
    by_verdict(axes, result, place, mean, 2 * error)
    if line := result._question.measure.verdicts.line:
        axes.axhline(float(result.threshold), label=line, **DASHED)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    legend(figure)
    return figure
