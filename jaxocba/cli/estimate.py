"""Estimate the probability, VaR or CVaR in one run, for a built-in problem or your own model."""

import argparse
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxocba import measures, wording
from jaxocba.cli import model, options
from jaxocba.core.devices import fetch
from jaxocba.core.precision import exact
from jaxocba.core.problem import Problem
from jaxocba.estimation import estimate
from jaxocba.measures import CVaR, VaR
from jaxocba.policies import REGISTRY, SURROGATE
from jaxocba.runs.cautions import OutputWarning, cautions
from jaxocba.runs.pooled import pooled_probability
from jaxocba.runs.result import Result
from jaxocba.runs.truth import true_value


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "name",
        metavar="NAME",
        help=f"FILE.py:FUNCTION, MODULE:FUNCTION, or {', '.join(options.BUILT_IN)}",
    )
    add("--tolerance", type=float, metavar="WIDTH", help="stop once the interval is this narrow")
    add("--confidence", type=float, default=0.95, help="of the interval (default 0.95)")
    measure = parser.add_mutually_exclusive_group().add_argument
    measure("--var", type=float, metavar="LEVEL", help="estimate the value at risk, as at 0.9")
    measure("--cvar", type=float, metavar="LEVEL", help="estimate the mean beyond that")
    defaults = ", ".join(f"{kind.policy_name} for {kind.name}" for kind in measures.REGISTRY)
    add(
        "--policy",
        help=f"{', '.join(REGISTRY)}, or for a costly model {SURROGATE} "
        f"(default: ocba-2s; {defaults})",
    )
    add(
        "--out",
        type=Path,
        help="a folder for the report and, for your own model, every sample; run again to continue",
    )
    add("--quiet", action="store_true", help="show no progress")
    options.add_single(parser)
    model.add_options(parser)


def run(args: argparse.Namespace) -> str:
    options.start(args)
    if not args.json:  # the answer has them
        warnings.simplefilter("ignore", OutputWarning)
    measure = VaR(args.var) if args.var is not None else None
    settings: dict[str, Any] = options.settings(args) | {
        "policy": args.policy,
        "tolerance": args.tolerance,
        "confidence": args.confidence,
        "measure": measure if args.cvar is None else CVaR(args.cvar),
    }
    modelled = args.policy == SURROGATE
    unused = args.threshold is not None or (args.features and not modelled)
    if settings["measure"] is not None and unused:
        raise ValueError(
            f"--var and --cvar take no --threshold, and --features only with --policy {SURROGATE}"
        )
    if ":" in args.name:
        with model.problem(args) as problem:
            if args.out is None and not args.quiet:
                print(
                    "jaxocba: without --out, an interrupted run loses its samples", file=sys.stderr
                )
            result = estimate(
                problem, budget=args.budget, directory=args.out, progress=not args.quiet, **settings
            )
    else:
        if args.name.endswith(".py"):
            raise ValueError(f"name the function too, as in {args.name}:simulate")
        if given := [name for name in model.OPTIONS if getattr(args, name) is not None]:
            raise ValueError(f"--{given[0]} is for your own model, not for a built-in problem")
        problem, budget = options.built_in(args)
        result = fetch(estimate(problem, budget=budget, **settings))
    pooled = None
    if result.measure is None and not modelled:
        with ThreadPoolExecutor(1) as aside:  # so that the two compile side by side
            interval = aside.submit(lambda: result.interval)
            pooled = float(exact(pooled_probability(result, model.features(args, problem, result))))
            interval.result()
    if args.out is not None and jax.process_index() == 0:
        from jaxocba import report  # Matplotlib is slow to import

        args.out.mkdir(parents=True, exist_ok=True)
        report.write_csv(problem, result, args.out / "verdicts.csv")
        report.write_html(problem, result, args.out / "report.html", title=args.name, pooled=pooled)
        print(f"Wrote {args.out / 'report.html'} and {args.out / 'verdicts.csv'}", file=sys.stderr)
    return _summary(args, problem, result, pooled)


def _summary(
    args: argparse.Namespace, problem: Problem, result: Result, pooled: float | None
) -> str:
    def short(x: Any) -> float | None:
        return None if x is None else float(exact(x))

    measure, samples = result.measure, int(np.sum(result.counts))
    truth = short(true_value(problem, measure))
    asked = measures.choose(measure, problem)
    policy, warning = args.policy or asked.policy_name, wording.warning(result)
    kept, small = problem.on_host and args.out is not None, wording.shortfall(result)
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
        small and f"{small} Run again with a larger --budget{': it goes on from here' * kept}.",
        None if pooled is None else wording.pooled(result, pooled),
        wording.scenarios(result),
        f"{policy} used {samples:,} samples{', and met the tolerance' * bool(result.converged)}."
        + f" {int(result.discarded):,} more were computed ahead and discarded."
        * bool(result.discarded),
        "Leading decisions are not certified as the best: the method does not try to find them.",
    ]
    return options.answer(args, data, "\n".join(filter(None, lines)))
