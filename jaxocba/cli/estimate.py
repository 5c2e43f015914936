"""Estimate the probability or another measure in one run, for your model or a built-in one."""

import argparse
import sys
from pathlib import Path
from typing import Any

from jaxocba.cli import answer, model, options, reports, table_files
from jaxocba.core import activity
from jaxocba.core.devices import fetch
from jaxocba.core.problem import Problem
from jaxocba.estimation import estimate
from jaxocba.loop.result import Result, noted, notes, with_cautions
from jaxocba.policies import SURROGATE


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "name",
        metavar="NAME",
        help=f"FILE.py:FUNCTION, MODULE:FUNCTION, or {', '.join(options.BUILT_IN)}",
    )
    add("--tolerance", type=float, metavar="WIDTH", help="stop once the interval is this narrow")
    answer.add_options(parser, "ocba-2s")
    add(
        "--out",
        type=Path,
        help="a folder for the report and, for your own model, every sample; later runs reuse them",
    )
    options.add_single_problem(parser)
    model.add_options(parser)


def run(args: argparse.Namespace) -> str:
    options.start_jax(args)
    settings = options.settings(args) | answer.settings(args)
    settings |= {"tolerance": args.tolerance, "progress": not args.quiet}
    is_tail_measure = args.var is not None or args.cvar is not None
    if (
        is_tail_measure
        and args.features
        and args.policy != SURROGATE
        and not (args.paired or args.limit)
    ):
        raise ValueError(f"--var and --cvar take --features only with --policy {SURROGATE}")
    if ":" in args.name or args.name.endswith(".py"):
        problem, result = _run_users_model(args, settings)
    else:
        problem, result = _run_built_in(args, settings)
    result = with_cautions(result, args.cautions)  # This adds the cautions from reading the tables.
    with activity.shown("working out the interval", not args.quiet):
        pooled = answer.interval_and_pooled(result, lambda: model.features(args, problem, result))
    reports.write(args, args.name, problem, result, pooled)
    if problem.on_host and args.out is not None:
        remedy = "Run again with a larger --budget: it goes on from here."
    else:
        remedy = "Run again with a larger --budget."
    return answer.summary(args, problem, result, pooled, remedy)


def _run_users_model(args: argparse.Namespace, settings: dict[str, Any]) -> tuple[Problem, Result]:
    with model.problem(args) as problem:
        if args.out is None and not args.quiet:
            print("jaxocba: without --out, an interrupted run loses its samples", file=sys.stderr)
        results = table_files.read_results(args) if args.results else None
        result = estimate(
            problem, budget=args.budget, directory=args.out, results=results, **settings
        )
    return problem, result


def _run_built_in(args: argparse.Namespace, settings: dict[str, Any]) -> tuple[Problem, Result]:
    if given := [name for name in model.OPTIONS if getattr(args, name) is not None]:
        flag = given[0].replace("_", "-")
        raise ValueError(f"--{flag} is for your own model, not for a built-in problem")
    problem, budget = options.built_in(args)
    result = estimate(problem, budget=budget, **settings)
    return problem, noted(fetch(result), notes(result))
