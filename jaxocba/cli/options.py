"""The flags that every kind of run shares, the built-in problems, and the form of the output."""

import argparse
import functools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxocba import problems, wording
from jaxocba.core.checks import one_of
from jaxocba.core.devices import use_all_cores
from jaxocba.core.files import write_whole
from jaxocba.core.problem import Problem
from jaxocba.core.statistics import VARIANCE_RULES
from jaxocba.engines.planning import ENGINES
from jaxocba.loop.preparing import initial_cost
from jaxocba.measures import CorrectSelection, CVaR, Mean, Measure, ValueOfInformation, VaR


class BuiltIn(NamedTuple):
    """A built-in problem, and the paper's budget for it, which leaves out the initial stage."""

    make: Callable[..., Problem]
    budget_after_initial: int


BUILT_IN = {
    "benchmark": BuiltIn(problems.benchmark, 300_000),
    "benchmark-noisy": BuiltIn(functools.partial(problems.benchmark, noise=5.0), 300_000),
    "put": BuiltIn(problems.put, 250_000),
    "hospital": BuiltIn(problems.hospital, 307_200),
}


def add_single_problem(parser: argparse.ArgumentParser) -> None:
    """Add the options of a command that takes one problem and one budget."""
    add = parser.add_argument
    add("--threshold", type=float, help="the event is that the best mean exceeds this")
    add("--budget", type=int, help="runs of the model in all (built-in: as in the paper)")
    add("--initial", type=int, default=10, help="first samples for each cell (default 10)")
    add("--engine", choices=ENGINES, default="auto", help="changes the speed, not the result")
    add_shared(parser)


def add_shared(parser: argparse.ArgumentParser) -> None:
    """Add the options of every run."""
    add = parser.add_argument
    add("--variance", choices=VARIANCE_RULES, help="(default shrunk; skewed with a sampler)")
    add("--seed", type=int, default=0, help="(default 0)")
    add("--json", action="store_true", help="print the result as JSON")
    group = parser.add_argument_group("several machines: run the same command on each")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, help="how many there are")
    group.add_argument("--process-id", type=int, help="which one this is, from 0")


def add_replications(parser: argparse.ArgumentParser) -> None:
    """Add the options of a study's size."""
    add = parser.add_argument
    add("--replications", type=int, default=100, help="(default 100)")
    add(
        "--batch-size",
        type=int,
        help="replications a device takes at once (default: by memory)",
    )


def add_measure(parser: argparse.ArgumentParser, for_designs: bool = False) -> None:
    """Add the flags that ask for another measure than the probability."""
    add = parser.add_mutually_exclusive_group().add_argument
    add("--var", type=float, metavar="LEVEL", help="estimate the value at risk, as at 0.9")
    add("--cvar", type=float, metavar="LEVEL", help="estimate the mean beyond that")
    add("--mean", action="store_true", help="estimate the best decision's expected output")
    if for_designs:
        parser.set_defaults(information=False, best_decisions=False)
        return
    add(
        "--information",
        action="store_true",
        help="estimate the value of knowing the scenario before deciding (EVPPI)",
    )
    add("--best-decisions", action="store_true", help="find each scenario's best decision")


def measure(args: argparse.Namespace) -> Measure | None:
    """Return the measure that is asked for, or None for the probability."""
    if args.var is not None:
        return VaR(args.var)
    if args.cvar is not None:
        return CVaR(args.cvar)
    if args.mean:
        return Mean()
    if args.best_decisions:
        return CorrectSelection()
    return ValueOfInformation() if args.information else None


def start_jax(args: argparse.Namespace) -> None:
    """Set JAX up to use every core, and to join the other machines if there are any."""
    use_all_cores()
    cluster = args.coordinator, args.processes, args.process_id
    if cluster.count(None) == 3:
        return
    if None in cluster or not 0 <= args.process_id < args.processes:
        raise ValueError("give --coordinator, --processes and a --process-id below it together")
    jax.distributed.initialize(
        *cluster, cluster_detection_method="deactivate", coordinator_bind_address=args.coordinator
    )


def built_in(args: argparse.Namespace, **options: Any) -> tuple[Problem, int]:
    """Return the built-in problem that `args` names, made with `options`, and its budget."""
    entry = BUILT_IN[one_of("problem", args.name, BUILT_IN)]
    problem = entry.make(**options)
    if args.threshold is not None:
        problem = problem.replace(threshold=args.threshold)
    default = initial_cost(problem, args.initial) + entry.budget_after_initial
    return problem, default if args.budget is None else args.budget


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of a run that the flags above stand for."""
    names = ("initial", "variance", "engine") if "engine" in args else ("initial", "variance")
    given = {name: value for name in names if (value := getattr(args, name)) is not None}
    return {"key": key(args), **given}


def key(args: argparse.Namespace) -> jax.Array:
    """Return the key for `--seed`."""
    if not 0 <= args.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}, not {args.seed}")
    return jax.random.key(args.seed)


def output(args: argparse.Namespace) -> wording.Output:
    """Return what the user calls the output."""
    return wording.Output(args.label or args.output or "output", args.unit)


def save_figure(figure: Any, path: Path) -> None:
    """Save a Matplotlib figure as PNG, without ever leaving half a file."""
    write_whole(path, lambda file: figure.savefig(file, format="png", dpi=120))


def json_or_text(args: argparse.Namespace, data: Any, text: str) -> str:
    """Return `data` as JSON under `--json`, and otherwise `text`. JSON has no NaN or infinity."""

    def finite_or_none(x: Any) -> Any:
        return None if isinstance(x, float) and not math.isfinite(x) else x

    return json.dumps(jax.tree.map(finite_or_none, data)) if args.json else text
