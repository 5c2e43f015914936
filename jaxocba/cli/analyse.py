"""Answer from tables of runs that were made elsewhere, and plan the next runs."""

import argparse
import sys
from pathlib import Path

from jaxocba import tables, wording
from jaxocba.analysis import analyse
from jaxocba.cli import answer, model, options, reports, table_files
from jaxocba.core import activity
from jaxocba.loop.result import with_cautions
from jaxocba.policies import SURROGATE
from jaxocba.surrogate.allocator import LEAST_BUDGET


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", nargs="*", metavar="TABLE", help="of past runs: CSV, TSV or xlsx")
    for kind in ("scenario", "decision"):
        add(
            f"--{kind}s",
            nargs="*",
            metavar="COLUMN",
            help=f"the columns that make a {kind} (default: {kind}), or a table of the {kind}s",
        )
    add(
        "--wide", nargs="+", metavar="COLUMN", help="the columns that each hold a decision's output"
    )
    add("--output", metavar="COLUMN", help="of a long table (default: output, or the only other)")
    add("--threshold", type=float, help="the event is that the best mean exceeds this")
    answer.add_options(parser, f"{SURROGATE}, or if every cell has ten runs, ocba-2s")
    model.add_problem_options(add)
    add_exclusive = parser.add_mutually_exclusive_group().add_argument
    add_exclusive(
        "--sampled",
        action="store_true",
        default=None,
        help="each row is a random draw of the inputs (default: as the table shows)",
    )
    add_exclusive(
        "--no-sampled",
        action="store_false",
        default=None,
        dest="sampled",
        help="each distinct scenario counts equally, however many rows it has",
    )
    add("--out", type=Path, help="a folder for the report")
    add("--next", type=Path, metavar="FILE.csv", help="write the runs to do next, with seeds")
    add("--runs", type=int, default=100, help="how many of those (default 100)")
    add("--json", action="store_true", help="print the result as JSON")
    table_files.add_options(add)


def run(args: argparse.Namespace) -> str:
    settings = answer.settings(args)
    if args.threshold is None and settings["measure"] is None:
        raise ValueError("give --threshold, --var, --cvar, --mean or --information")
    if args.next is not None and args.next.exists():
        raise ValueError(f"{args.next} exists, and may hold results: remove it, or name another")
    with activity.shown("analysing the results", not args.quiet):
        analysis = analyse(
            table_files.read_results(args),
            scenarios=_columns_or_table(args, args.scenarios, args.scenario_names),
            decisions=_columns_or_table(args, args.decisions, args.decision_names),
            output=args.output,
            wide=args.wide,
            threshold=args.threshold,
            best=args.best or "max",
            weights=args.weights,
            features=args.features,
            deterministic=bool(args.deterministic),
            sampled=args.sampled,
            **settings,
        )
    problem, result = analysis.problem, analysis.result
    args.policy = args.policy or analysis.policy
    needs = LEAST_BUDGET if args.policy == SURROGATE else "two in every cell"
    too_few = f"There are too few runs for an answer: {args.policy} needs {needs}."
    if args.next is not None:
        tables.write_csv(analysis.next_runs(args.runs), args.next, marked=False)
        print(f"Wrote {args.next}: add the outputs, and pass it with the results", file=sys.stderr)
    elif result is None:
        raise ValueError(f"{too_few} --next FILE.csv plans some.")
    if result is None:
        data = {"value": None, "interval": None, "warning": too_few, "cautions": args.cautions}
        return options.json_or_text(
            args, data, "\n".join([too_few, *wording.cautions(args.cautions)])
        )
    result = with_cautions(result, args.cautions)  # This adds the cautions from reading the tables.
    features = {name: problem.scenarios[name] for name in args.features} if args.features else None
    with activity.shown("working out the interval", not args.quiet):
        pooled = answer.interval_and_pooled(result, lambda: features)
    reports.write(args, ", ".join(args.results), problem, result, pooled)
    is_sampled = result.scenarios is not None
    if is_sampled:
        print(
            "jaxocba: each row is taken to be a random draw, and the means to be smooth in "
            f"{', '.join(problem.scenarios)}",
            file=sys.stderr,
        )
    remedy = "Add more rows." if is_sampled else "--next FILE.csv plans more runs."
    return answer.summary(args, problem, result, pooled, remedy)


def _columns_or_table(
    args: argparse.Namespace, values: list[str] | None, header: list[str] | None
) -> list[str] | table_files.Table | None:
    """Interpret `--scenarios` or `--decisions`, whose values name either columns or one file."""
    if values and len(values) == 1 and table_files.is_table(values[0]):
        return table_files.read_one(values[0], header, args)
    return values
