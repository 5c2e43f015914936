"""The measure that `estimate` and `analyse` ask about, and how they give their answer."""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxocba import measures, wording
from jaxocba.cli import options
from jaxocba.core import columns
from jaxocba.core.precision import exact
from jaxocba.core.problem import Problem
from jaxocba.loop.output_checks import OutputWarning
from jaxocba.loop.pooled import pooled_probability
from jaxocba.loop.result import Result, notes
from jaxocba.loop.truth import true_value
from jaxocba.policies import REGISTRY, RULES, SURROGATE, PolicyLike
from jaxocba.surrogate.settings import Surrogate


def add_options(parser: argparse.ArgumentParser, default_policy: str) -> None:
    """Add the flags that choose the measure and the policy. `default_policy` is for the help."""
    add = parser.add_argument
    options.add_measure(parser)
    add_wording(parser)
    defaults = ", ".join(f"{kind.policy_name} for the {kind.name}" for kind in measures.REGISTRY)
    add(
        "--indifference",
        type=float,
        metavar="DELTA",
        help=f"use the {SURROGATE}, with an interval that allows for ties within this distance of "
        "the threshold",
    )
    add(
        "--policy",
        help=f"{', '.join([*REGISTRY, *RULES])}, or for a costly model {SURROGATE} "
        f"(default: {default_policy}; {defaults})",
    )


def add_wording(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to give the answer."""
    add = parser.add_argument
    add("--confidence", type=float, default=0.95, help="of the interval (default 0.95)")
    add("--label", metavar="WORDS", help="what to call the output (default: its name)")
    add("--unit", help="of the output, such as hours")
    add("--quiet", action="store_true", help="show no progress")


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of a run that the flags above stand for."""
    if not args.json:  # The text of the answer already includes these warnings.
        warnings.simplefilter("ignore", OutputWarning)
    if (asked := options.measure(args)) is not None and args.threshold is not None:
        raise ValueError(f"the {asked.name} takes no --threshold")
    return {"policy": _policy(args), "confidence": args.confidence, "measure": asked}


def _policy(args: argparse.Namespace) -> PolicyLike | None:
    if args.indifference is None:
        return args.policy
    if args.policy not in (None, SURROGATE):
        raise ValueError(f"--indifference is for --policy {SURROGATE}, not {args.policy}")
    if options.measure(args) is not None:
        raise ValueError("--indifference is for a probability: ties do not harm other measures")
    args.policy = SURROGATE
    return Surrogate(indifference=args.indifference)


def interval_and_pooled(result: Result, features: Callable[[], Any]) -> float | None:
    """Compute the result's interval, which it keeps, and return the pooled probability.

    The two are computed in different threads, so that they compile at the same time. There is no
    pooled probability for another measure, or from an estimator that already pools the scenarios.
    """
    pooled = None
    with ThreadPoolExecutor(1) as thread:
        interval = thread.submit(lambda: result.interval)
        if result.measure is None and not result._estimator.pools_scenarios:
            pooled = float(exact(pooled_probability(result, features())))
        interval.result()
    return pooled


def number(x: Any) -> float | None:
    """Convert a scalar to a Python float, without the spurious digits of a widened float32."""
    return None if x is None else float(exact(x))


def summary(
    args: argparse.Namespace, problem: Problem, result: Result, pooled: float | None, remedy: str
) -> str:
    """Return what the command prints. `remedy` is a sentence that says how to get more samples."""
    data = _data(args, problem, result, pooled)
    return options.json_or_text(args, data, _text(args, problem, result, data, remedy))


def _data(
    args: argparse.Namespace, problem: Problem, result: Result, pooled: float | None
) -> dict[str, Any]:
    """Return the answer as `--json` prints it."""
    asked = measures.choose(result.measure, problem)
    width = wording.goal(result)
    forecast = {"width": width, **result.forecast(width)._asdict()} if width else width
    return {
        "measure": asked.name,
        "level": number(asked.level),
        "value": number(result.value),
        "interval": list(map(number, result.interval)),
        "confidence": args.confidence,
        "converged": None if result.converged is None else bool(result.converged),
        "warning": wording.warning(result),
        "cautions": list(result.cautions),
        "misfit": number(result.misfit),
        "diagnostics": diagnostics(result),
        "probability": number(result.probability),
        "pooled_probability": pooled,
        "truth": number(true_value(problem, result.measure)),
        "threshold": number(result.threshold) if result.measure else float(problem.threshold),
        "best": problem.best,
        "scenarios": len(result.exceeds),
        "exceeding": int(np.sum(result.exceeds)),
        "open": int(np.sum(~result.settled)),
        "samples": int(result.calls),
        "reused": result.reused,
        "forecast": forecast,
        "discarded": int(result.discarded),
        "policy": args.policy or dict(notes(result).settings)["policy"],
        "exceeds": np.asarray(result.exceeds).tolist(),
        "settled": np.asarray(result.settled).tolist(),
    }


def diagnostics(result: Result) -> dict[str, Any] | None:
    """Return the surrogate's diagnostics as `--json` prints them."""
    if result.diagnostics is None:
        return None
    fields = result.diagnostics._asdict().items()
    return {name: bool(x) if name == "fallback" else number(x) for name, x in fields}


def _text(
    args: argparse.Namespace, problem: Problem, result: Result, data: dict[str, Any], remedy: str
) -> str:
    """Return the answer in sentences, one a line."""
    output = options.output(args)
    interval = wording.interval(result, output)
    if data["truth"] is not None:
        interval += f" (the true value is {wording.number(result, data['truth'], output)})"
    lines: list[str | None] = [wording.sentence(result, output), interval]
    lines.append(wording.within_limits(problem, result))
    lines += wording.cautions(result.cautions)
    if shortfall := wording.shortfall(result):
        lines.append(f"{shortfall} {remedy}")
    if data["pooled_probability"] is not None:
        lines.append(wording.pooled(result, data["pooled_probability"]))
    lines.append(wording.scenarios(result))
    asked = measures.choose(result.measure, problem)
    if measures.is_selection(asked):
        lines.append(wording.selected(result, columns.labels(problem.decisions)))
    elif asked.is_average and problem.shape[1] > 1:
        lines.append(wording.choice(result, result.decisions(), columns.labels(problem.decisions)))
    lines.append(_cost(problem, result, data["policy"]))
    lines.append(wording.forecast(result))
    if not args.out and measures.is_selection(asked):
        lines.append("For a table of each scenario's decision, add --out FOLDER.")
    elif not args.out:
        lines.append(
            "For a report with the curve, the drivers and the decisions, add --out FOLDER."
        )
    return "\n".join(line for line in lines if line)


def _cost(problem: Problem, result: Result, policy: str) -> str:
    """Say how many runs of the model the answer rests on, and how many of those are new."""
    samples = int(result.calls)
    text = f"The policy {policy} used {samples:,} runs of the model"
    text += ", and met the tolerance." if result.converged else "."
    if result.reused and problem.simulate.function:
        new = samples - result.reused
        text += f" {result.reused:,} of them were there before, and {new:,} are new."
    return text
