"""Replicate a JAX problem over a grid of its parameters, thresholds, budgets and policies."""

import argparse
import sys
from decimal import Decimal
from pathlib import Path
from typing import Any

import jax

from jaxocba import tables, wording
from jaxocba.cli import options
from jaxocba.cli.named import Named
from jaxocba.core import activity
from jaxocba.core.checks import one_of
from jaxocba.loop.preparing import initial_cost
from jaxocba.studies.sweeps.grid import sweep

_MAX_GRID_POINTS = 10**6


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "name",
        metavar="NAME",
        help=f"FILE.py:FUNCTION that makes a problem, or {', '.join(options.BUILT_IN)}",
    )
    add(
        "--grid",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="as noise=1,2,5 or threshold=0.46:0.54:9; repeat for more axes",
    )
    add("--budget", type=int, nargs="+", help="the initial stage included (built-in: the paper's)")
    add(
        "--initial",
        type=int,
        nargs="+",
        default=[10],
        help="first samples for each cell (default 10)",
    )
    add("--policies", nargs="+", metavar="POLICY", help="(default ocba-2s, or the measure's own)")
    options.add_measure(parser)
    options.add_replications(parser)
    add(
        "--out",
        type=Path,
        help="a folder for progress, the table and the plot; run again to continue",
    )
    options.add_shared(parser)


def run(args: argparse.Namespace) -> str:
    options.start_jax(args)
    grid = dict(map(_parse_axis, args.grid))
    if len(grid) < len(args.grid):
        raise ValueError("--grid names an axis twice")
    make: Any
    if ":" in args.name:
        if args.budget is None:
            raise ValueError("your own problem needs --budget")
        make = Named(*args.name.rsplit(":", 1))
        budget = args.budget
    else:
        make, after_initial = options.BUILT_IN[one_of("problem", args.name, options.BUILT_IN)]
        budget = args.budget or initial_cost(make(), max(args.initial)) + after_initial
    measure = options.measure(args)
    show_bar = sys.stderr.isatty()
    with activity.shown("running the sweep", not show_bar):
        result = sweep(
            make,
            grid,
            budget=budget,
            policies=args.policies,
            measure=measure,
            replications=args.replications,
            batch_size=args.batch_size,
            directory=args.out if jax.process_count() == 1 else None,
            progress=show_bar,
            **options.settings(args),
        )
    estimate = "probability" if measure is None else "value"
    rows = result.to_dataframe(result[estimate].dims).reset_index().to_dict("records")
    if args.out is not None and jax.process_index() == 0:
        tables.save(rows, args.out / "sweep.csv")
        _save_plot(result, estimate, args.out / "sweep.png")
    text = "\n".join([tables.text(rows, grid), *wording.cautions(args.cautions)])
    if args.cautions:
        rows = [row | {"cautions": args.cautions} for row in rows]
    return options.json_or_text(args, rows, text)


def _parse_axis(text: str) -> tuple[str, list[float]]:
    """Parse one `--grid` into the name of an axis and its values."""
    name, _, values = text.partition("=")
    try:
        if ":" not in values:
            return name, [float(value) for value in values.split(",")]
        low, high, count = values.split(":")
        return name, _linspace(Decimal(low), Decimal(high), int(count))
    except (ValueError, ArithmeticError):
        raise ValueError(
            f"--grid takes NAME=A,B,C or NAME=FIRST:LAST:COUNT (at most {_MAX_GRID_POINTS:,}), "
            f"not {text!r}"
        ) from None


def _linspace(low: Decimal, high: Decimal, count: int) -> list[float]:
    """Space the values evenly in decimal arithmetic, so that 0.1:0.3:3 has exactly 0.2 in it."""
    if count > _MAX_GRID_POINTS:
        raise ValueError(count)
    return [float(low + (high - low) * i / max(count - 1, 1)) for i in range(count)]


def _save_plot(result: Any, estimate: str, path: Path) -> None:
    """Plot against the first one or two axes that vary, with any others at their last value."""
    from jaxocba import plots  # Matplotlib is slow to import.

    axes = [x for x in result[estimate].dims if x not in ("measure", "policy", "initial")]
    names = [*axes, "initial"]
    varying = [name for name in names if result.sizes[name] > 1]
    result = result.isel(dict.fromkeys(varying[2:], -1))
    shown = "misclassified" if "truth" in result and estimate == "probability" else estimate
    if varying:
        draw: Any = plots.lines if len(varying) == 1 else plots.heat_map
        options.save_figure(draw(result, *varying[:2], measure=shown), path)
