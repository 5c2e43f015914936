"""Compare the policies' errors over many replications of a built-in problem."""

import argparse
import sys
from pathlib import Path

import jax

from jaxocba import tables
from jaxocba.cli import options
from jaxocba.policies import PAPER
from jaxocba.studies.replication import compare


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", help=", ".join(options.BUILT_IN))
    add("--policies", nargs="+", default=PAPER, metavar="POLICY", help="(default: the paper's six)")
    add("--replications", type=int, default=100, help="(default 100)")
    add("--live", action="store_true", help="hospital: run the model, do not resample its table")
    add("--out", type=Path, help="a folder for the table and the plot")
    options.add_single(parser)


def run(args: argparse.Namespace) -> str:
    options.start(args)
    resample = args.name == "hospital" and not args.live
    problem, budget = options.built_in(args, **({"resample": True} if resample else {}))
    saving = args.out is not None and jax.process_index() == 0
    if saving:
        args.out.mkdir(parents=True, exist_ok=True)
    studies = compare(
        problem,
        budget=budget,
        replications=args.replications,
        policies=args.policies,
        record=20,
        progress=sys.stderr.isatty(),
        **options.settings(args),
    )
    rows, first = tables.comparison(studies), next(iter(studies.values()))
    title = f"{args.name}{', resampled from its table' * resample}: P* = {first.truth:.4f}"
    if saving:
        from jaxocba import plots  # Matplotlib is slow to import

        tables.save(rows, args.out / "comparison.csv")
        if len(first.budgets) > 1:
            plots.comparison({title: studies}).savefig(args.out / "comparison.png", dpi=120)
    return options.answer(args, rows, f"{title}, budget {budget:,}\n{tables.text(rows)}")
