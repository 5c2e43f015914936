"""The flags for a user's own Python model, and the problem that they describe."""

import argparse
import contextlib
import importlib.util
import re
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Executor
from typing import Any

from jaxocba.cli import options, table_files
from jaxocba.cli.named import Named
from jaxocba.core.cautions import caution
from jaxocba.core.pairing import KINDS
from jaxocba.core.problem import Problem
from jaxocba.core.sampler import sampled
from jaxocba.hosting.host import Host, host
from jaxocba.loop.result import Result

# A built-in problem refuses these flags, so each defaults to None, even if it is a switch.
OPTIONS = (
    *("scenarios", "sampler", "decisions", "best", "weights", "features", "deterministic"),
    *("workers", "scheduler", "batch", "timeout", "retries", "no_replay"),
    *("output", "results", "rolling", "vectorized", "redraw", "paired", "limit"),
    *("scenario_ranges", "decision_ranges"),
    *table_files.OPTIONS,
)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe a user's own model."""
    add = parser.add_argument_group("your own model").add_argument
    add("--scenarios", metavar="TABLE", help="CSV, TSV or xlsx; FILE#SHEET picks a sheet")
    add("--decisions", metavar="TABLE", help="a table too; a row reaches the model as a dict")
    for kind in ("scenario", "decision"):
        table_files.add_ranges(add, kind)
    add("--sampler", metavar="FILE.py:FUNCTION", help="draws a scenario, in place of --scenarios")
    add("--output", metavar="NAME", help="which of the model's named outputs to ask about")
    add(
        "--limit",
        action="append",
        metavar='"NAME<=X"',
        help="a decision counts only if this output's mean is at most X, or with >= at least X",
    )
    add("--results", nargs="+", metavar="TABLE", help="past runs to start from, as for analyse")
    add_problem_options(add)
    add(
        "--paired",
        choices=KINDS,
        help="one call gets all the decisions and gives an output for each, or they share a seed",
    )
    add("--workers", type=int, help="local processes that run the model")
    add("--scheduler", metavar="ADDRESS", help="run the model on this Dask cluster")
    add("--batch", type=int, help="samples chosen at once (default 1, or 16 in parallel)")
    for name, text in (
        ("rolling", "give each worker its next call at once; the result then depends on timing"),
        ("vectorized", "the model takes arrays of seeds and rows, and computes a whole batch"),
        ("redraw", "pay again for lost samples, or for rows that look like stored ones"),
    ):
        add(f"--{name}", action="store_true", default=None, help=text)
    add("--timeout", type=float, metavar="SECONDS", help="kill a call that takes longer")
    add("--retries", type=int, help="how often to repeat a call that fails (default 0)")
    add(
        "--no-replay",
        action="store_true",
        default=None,
        help="resume without checking the model on five stored samples",
    )
    table_files.add_options(add)


def add_problem_options(add: Callable[..., Any]) -> None:
    """Add the flags for the arguments of `Problem` that `analyse` takes too."""
    add("--best", choices=("max", "min"), help="which mean is best (default max)")
    add("--weights", metavar="COLUMN", help="the column with the scenarios' probabilities")
    add(
        "--features",
        nargs="+",
        metavar="COLUMN",
        help="columns for the surrogate (default: all) or the pooled estimate",
    )
    add(
        "--deterministic",
        action="store_true",
        default=None,
        help="outputs that never vary are exact",
    )


@contextlib.contextmanager
def problem(args: argparse.Namespace, designs: Collection[str] = ()) -> Iterator[Problem]:
    """Yield the user's problem, connected to its cluster until the block ends.

    `designs` has the names of the designs' columns, if the command has read any.
    """
    _check_required(args)
    columns, decisions = table_files.read(args, designs)
    scenarios = _scenarios(args, columns)
    with _dask_executor(args.scheduler) as executor:
        simulate = host(
            function(args.name, "simulate"),
            workers=args.workers,
            executor=executor,
            batch=args.batch,
            timeout=args.timeout,
            retries=args.retries or 0,
            replay=not args.no_replay,
            output=args.output,
            rolling=bool(args.rolling),
            vectorized=bool(args.vectorized),
            redraw=bool(args.redraw),
        )
        yield with_tables(args, simulate, scenarios, decisions, columns.get(args.weights))


def with_tables(
    args: argparse.Namespace, simulate: Host, scenarios: Any, decisions: Any, weights: Any
) -> Problem:
    """Return the problem with these parts, and the rest from the flags."""
    return Problem(
        simulate,
        scenarios,
        decisions,
        args.threshold,
        args.best or "max",
        weights=weights,
        deterministic=bool(args.deterministic),
        features=list(dict.fromkeys(args.features)) if args.features else None,
        paired=args.paired,
        limits=_limits(args.limit or []),
    )


def function(given: str, example: str, flag: str = "") -> Named:
    """Import FILE.py:FUNCTION or MODULE:FUNCTION. `example` is a function's name, for an error."""
    if ":" not in given or given.endswith(".py"):  # A path on Windows has a colon too.
        raise ValueError(f"name the function too, as in {flag}{given}:{example}")
    return Named(*given.rsplit(":", 1))


def _limits(texts: list[str]) -> dict[str, list[float | None]]:
    """Return `Problem.limits` from texts such as "wait<=10"."""
    limits: dict[str, list[float | None]] = {}
    for text in texts:
        match = re.fullmatch(r"([^<>]+)([<>])=?\s*([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)\s*", text)
        if match is None:
            raise ValueError(f'write --limit like "wait<=10" or "yield>=0.9", not {text!r:.80}')
        bounds, side = limits.setdefault(match[1].strip(), [None, None]), int(match[2] == "<")
        if bounds[side] is not None:
            raise ValueError(f"--limit bounds {match[1].strip()!r} twice on the same side")
        bounds[side] = float(match[3])
    return limits


def _check_required(args: argparse.Namespace) -> None:
    missing = []
    if not (args.scenarios or args.scenario_ranges or args.sampler):
        missing.append("--scenarios")
    if not (args.decisions or args.decision_ranges):
        missing.append("--decisions")
    if args.budget is None and args.tolerance is None:
        missing.append("--budget or --tolerance")
    if options.measure(args) is None and args.threshold is None:
        missing.append("--threshold")
    if missing:
        raise ValueError(f"your own model needs {', '.join(missing)}")


@contextlib.contextmanager
def _dask_executor(address: str | None) -> Iterator[Executor | None]:
    """Connect to the Dask scheduler at `address`, if there is one, and yield its executor."""
    if address is None:
        yield None
        return
    if importlib.util.find_spec("distributed") is None:
        raise ValueError('--scheduler needs Dask: pip install ".[dask]" in a clone of jaxocba')
    from distributed import Client

    with Client(address) as client:
        yield client.get_executor(pure=False)


def features(args: argparse.Namespace, problem: Problem, result: Result) -> Any:
    """Return the columns of the scenarios that `--features` names, or None without that flag."""
    if not args.features:
        return None
    if args.sampler is None:
        return {name: problem.scenarios[name] for name in args.features}
    if not all(isinstance(row, dict) and {*args.features} <= {*row} for row in result.scenarios):
        raise ValueError(f"the sampler must return dicts with the keys {', '.join(args.features)}")
    return {name: [row[name] for row in result.scenarios] for name in args.features}


def _scenarios(args: argparse.Namespace, table: table_files.Table) -> Any:
    """Return the sampler, or else the table once the columns that flags name are found in it."""
    if args.sampler is not None:
        if table or args.weights is not None:
            raise ValueError("--sampler takes the place of --scenarios and --weights")
        return sampled(function(args.sampler, "draw", flag="--sampler "))
    source = args.scenarios or args.scenario_ranges[0]
    for name in filter(None, (args.weights, *(args.features or ()))):
        if name not in table:
            raise ValueError(f"{source} has no column {name!r}, only {', '.join(table)}")
    if args.weights is None:
        for name in table:
            if name.lower() in ("weight", "weights", "probability"):
                caution(f"scenarios count equally; --weights {name} would use that column")
    return table
