"""Compare the policies' errors over many replications of a built-in problem."""

import argparse
import math
import sys
from pathlib import Path

import jax

from jaxocba import tables
from jaxocba.cli import options
from jaxocba.core import activity
from jaxocba.policies import PAPER
from jaxocba.studies.replication import compare

_SPEED_UP = "speed_up_"
_ERRORS_LEGEND = (
    "(mae: mean absolute error. rmse: root mean squared error. misclassified: the share of wrong "
    "verdicts. +-: a standard error.)"
)
_COSTS_HEADING = """
Samples that each policy took, as a multiple of what ocba-2s needs to be as accurate. More is worse.
(After the initial stage. "fewer": it ended more accurate. "-": it never improved on that stage.)"""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", help=", ".join(options.BUILT_IN))
    add("--policies", nargs="+", default=PAPER, metavar="POLICY", help="(default: the paper's six)")
    options.add_replications(parser)
    add("--live", action="store_true", help="hospital: run the model, do not resample its table")
    add("--out", type=Path, help="a folder for the table and the plot")
    options.add_single_problem(parser)


def run(args: argparse.Namespace) -> str:
    options.start_jax(args)
    resample = args.name == "hospital" and not args.live
    problem_options = {"resample": True} if resample else {}
    problem, budget = options.built_in(args, **problem_options)
    saving = args.out is not None and jax.process_index() == 0
    if saving:
        args.out.mkdir(parents=True, exist_ok=True)
    show_bar = sys.stderr.isatty()
    with activity.shown("running the replications", not show_bar):
        studies = compare(
            problem,
            budget=budget,
            replications=args.replications,
            batch_size=args.batch_size,
            policies=args.policies,
            record=20,
            progress=show_bar,
            **options.settings(args),
        )
    rows = tables.comparison(studies)
    first = next(iter(studies.values()))
    title = f"{args.name}, resampled from its table" if resample else args.name
    title += f": the true probability is {first.truth:.4f}"
    if saving:
        from jaxocba import plots  # Matplotlib is slow to import.

        tables.save(rows, args.out / "comparison.csv")
        if len(first.budgets) > 1:
            options.save_figure(plots.comparison({title: studies}), args.out / "comparison.png")
    return options.json_or_text(
        args, rows, f"{title}. Errors after {budget:,} samples:\n{_text(rows)}"
    )


def _text(rows: list[tables.Row]) -> str:
    """Tabulate the errors, and then any speed-ups of OCBA-2S as the other policies' costs."""

    def cost(factor: float) -> str:
        if math.isnan(factor):
            return "fewer"
        return "-" if math.isinf(factor) else f"{factor:.3g}x"

    errors = [{x: row[x] for x in row if not x.startswith(_SPEED_UP)} for row in rows]
    costs = [
        {"policy": row["policy"]}
        | {x.removeprefix(_SPEED_UP): cost(row[x]) for x in row if x.startswith(_SPEED_UP)}
        for row in rows
    ]
    parts = [tables.text(errors), _ERRORS_LEGEND]
    if len(costs[0]) > 1:
        parts += [_COSTS_HEADING, tables.text(costs)]
    return "\n".join(parts)
