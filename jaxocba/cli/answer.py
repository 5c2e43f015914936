"""The question of one run on the command line, and its answer."""

import argparse
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxocba import measures, wording
from jaxocba.cli import options
from jaxocba.core.precision import exact
from jaxocba.core.problem import Problem
from jaxocba.measures import CVaR, VaR
from jaxocba.policies import REGISTRY, SURROGATE
from jaxocba.runs.cautions import OutputWarning, cautions
from jaxocba.runs.pooled import pooled_probability
from jaxocba.runs.result import Result
from jaxocba.runs.truth import true_value


def add_options(parser: argparse.ArgumentParser, usual: str) -> None:
    """`usual` says which policy is the default."""
    add = parser.add_argument
    add("--confidence", type=float, default=0.95, help="of the interval (default 0.95)")
    measure = parser.add_mutually_exclusive_group().add_argument
    measure("--var", type=float, metavar="LEVEL", help="estimate the value at risk, as at 0.9")
    measure("--cvar", type=float, metavar="LEVEL", help="estimate the mean beyond that")
    defaults = ", ".join(f"{kind.policy_name} for {kind.name}" for kind in measures.REGISTRY)
    add(
        "--policy",
        help=f"{', '.join(REGISTRY)}, or for a costly model {SURROGATE} "
        f"(default: {usual}; {defaults})",
    )


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments that those options stand for."""
    if not args.json:  # the answer has them
        warnings.simplefilter("ignore", OutputWarning)
    measure = VaR(args.var) if args.var is not None else None
    measure = measure if args.cvar is None else CVaR(args.cvar)  # type: ignore[assignment]
    if measure is not None and args.threshold is not None:
        raise ValueError("--var and --cvar take no --threshold")
    return {"policy": args.policy, "confidence": args.confidence, "measure": measure}


def pooled(result: Result, features: Callable[[], Any]) -> float | None:
    """The pooled estimate, where it adds anything."""
    if result.measure is not None or result.misfit is not None:
        return None
    with ThreadPoolExecutor(1) as aside:  # so that the two compile side by side
        interval = aside.submit(lambda: result.interval)
        value = float(exact(pooled_probability(result, features())))
        interval.result()
    return value


def write(
    folder: Path | None, title: str, problem: Problem, result: Result, pooled: float | None
) -> None:
    """The report and the table of verdicts."""
    if folder is not None and jax.process_index() == 0:
        from jaxocba import report  # Matplotlib is slow to import

        folder.mkdir(parents=True, exist_ok=True)
        report.write_csv(problem, result, folder / "verdicts.csv")
        report.write_html(problem, result, folder / "report.html", title=title, pooled=pooled)
        print(f"Wrote {folder / 'report.html'} and {folder / 'verdicts.csv'}", file=sys.stderr)


def summary(
    args: argparse.Namespace, problem: Problem, result: Result, pooled: float | None, remedy: str
) -> str:
    """What the command prints. `remedy` says how to get more samples."""

    def short(x: Any) -> float | None:
        return None if x is None else float(exact(x))

    measure, samples = result.measure, int(np.sum(result.counts))
    truth = short(true_value(problem, measure))
    asked = measures.choose(measure, problem)
    policy, warning = args.policy or asked.policy_name, wording.warning(result)
    small, goal = wording.shortfall(result), wording.goal(result)
    data = {
        "measure": asked.name,
        "level": short(asked.level),
        "value": short(result.value),
        "interval": list(map(short, result.interval)),
        "confidence": args.confidence,
        "converged": None if result.converged is None else bool(result.converged),
        "warning": warning,
        "misfit": short(result.misfit),
        "probability": short(result.probability),
        "pooled_probability": short(pooled),
        "truth": short(truth),
        "threshold": short(result.threshold) if measure else float(problem.threshold),
        "best": problem.best,
        "scenarios": len(result.exceeds),
        "exceeding": int(np.sum(result.exceeds)),
        "open": int(np.sum(~result.settled)),
        "samples": samples,
        "reused": result.reused,
        "forecast": goal and {"width": goal, **result.forecast(goal)._asdict()},
        "discarded": int(result.discarded),
        "policy": policy,
        "exceeds": np.asarray(result.exceeds).tolist(),
        "settled": np.asarray(result.settled).tolist(),
    }
    lines = [
        f"{wording.subject(result)} = {wording.number(result, float(result.value))}"
        + ("" if truth is None else f"   (truth {wording.number(result, truth)})"),
        wording.interval(result),
        *cautions(result),
        small and f"{small} {remedy}",
        wording.forecast(result),
        None if pooled is None else wording.pooled(result, pooled),
        wording.scenarios(result),
        f"{policy} used {samples:,} samples{', and met the tolerance' * bool(result.converged)}."
        + f" It reused {result.reused:,}, and drew {samples - result.reused:,} new ones."
        * bool(result.reused and problem.simulate.function)
        + f" {int(result.discarded):,} more were computed ahead and discarded."
        * bool(result.discarded),
        "Leading decisions are not certified as the best: the method does not try to find them.",
    ]
    return options.answer(args, data, "\n".join(filter(None, lines)))
