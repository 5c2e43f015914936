"""Choose the cheapest design whose risk is within a limit, or the best one net of its cost."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxocba import measures, tables, wording
from jaxocba.cli import answer, model, options, reports, table_files
from jaxocba.core.features import length
from jaxocba.core.problem import Problem, row_reader
from jaxocba.explaining.decision_tree import DecisionRule, cost_in_words, decision_rule
from jaxocba.hosting.host import host
from jaxocba.loop.output_checks import OutputWarning
from jaxocba.loop.result import with_cautions
from jaxocba.past_results.discovery import discover
from jaxocba.selection import words
from jaxocba.selection.outcome import Selection
from jaxocba.selection.running import select

_MOST_ROWS = 16  # designs in the printed table


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "name",
        nargs="?",
        metavar="FILE.py:FUNCTION",
        help="the model, which takes (rng, design, scenario, decision). Without one the answer is "
        "from --results, and each of the three tables may be given as its columns, between commas",
    )
    add("--designs", metavar="TABLE", help="the choices that are made before the scenario is known")
    table_files.add_ranges(add, "design")
    add("--cost", metavar="COLUMN", help="the designs' costs, or FILE.py:FUNCTION of a design")
    limit = parser.add_mutually_exclusive_group().add_argument
    limit("--at-most", type=float, metavar="X", help="the largest measure allowed, such as 0.05")
    limit("--at-least", type=float, metavar="X", help="the smallest, as for a chance of success")
    add("--feasible", metavar="FILE.py:FUNCTION", help="says if a design allows a decision")
    add("--threshold", type=float, help="the event is that the best mean exceeds this")
    options.add_measure(parser, for_designs=True)
    add("--budget", type=int, help="runs of the model, for all the designs together")
    add("--stop-at", type=float, metavar="P", help="stop once the choice is this likely right")
    add("--seed", type=int, default=0, help="(default 0)")
    add("--out", type=Path, help="a folder for the report and every sample; later runs reuse them")
    add("--json", action="store_true", help="print the result as JSON")
    answer.add_wording(parser)
    model.add_options(parser)


def run(args: argparse.Namespace) -> str:
    _check(args)
    if not args.json:  # The text of the answer already includes these warnings.
        warnings.simplefilter("ignore", OutputWarning)
    results = table_files.read_results(args) if args.results else None
    with _problem(args, results) as (problem, cost):
        if args.name and args.out is None and not args.quiet:
            print("jaxocba: without --out, an interrupted run loses its samples", file=sys.stderr)
        found = select(
            problem,
            key=options.key(args),
            budget=args.budget,
            cost=cost,
            at_most=args.at_most,
            at_least=args.at_least,
            measure=options.measure(args),
            stop_at=args.stop_at,
            confidence=args.confidence,
            directory=args.out if args.name else None,
            progress=not args.quiet,
            results=results,
        )
    with_cautions(found.result, args.cautions)  # This adds the cautions from reading the tables.
    reports.write(args, args.name or ", ".join(args.results), problem, found)
    rule = decision_rule(problem, found.result)
    return options.json_or_text(
        args, _data(args, problem, found, rule), _text(args, problem, found, rule)
    )


def _check(args: argparse.Namespace) -> None:
    needs = {
        "a model or --results": args.name or args.results,
        "--designs": args.designs or args.design_ranges,
        "--scenarios": args.scenarios or args.scenario_ranges or args.sampler,
        "--decisions": args.decisions or args.decision_ranges,
        "--budget": args.budget is not None or not args.name,
        "--threshold": args.threshold is not None or options.measure(args),
        "--cost": args.cost or (args.at_most is None and args.at_least is None),
    }
    if missing := [name for name, is_given in needs.items() if not is_given]:
        raise ValueError(f"select needs {', '.join(missing)}")
    if (asked := options.measure(args)) is not None and args.threshold is not None:
        raise ValueError(f"the {asked.name} takes no --threshold")
    if not args.name and (args.budget is not None or args.sampler):
        raise ValueError("--budget and --sampler need a model to run")


@contextlib.contextmanager
def _problem(args: argparse.Namespace, results: Any) -> Iterator[tuple[Problem, Any]]:
    """Yield the problem with its designs, and the `cost` for `select`."""
    # All of a command's functions are imported before any is called: see `Named`.
    feasible = args.feasible and model.function(args.feasible, "allowed", flag="--feasible ")
    designs = _rows(args, "design")
    is_function = args.cost and ":" in args.cost and args.cost not in designs
    cost = model.function(args.cost, "cost", flag="--cost ") if is_function else args.cost
    with contextlib.ExitStack() as resources:
        if args.name:
            problem = resources.enter_context(model.problem(args, designs))
            problem = problem.replace(designs=designs)
        else:
            problem = _from_results(args, results, designs, None if is_function else args.cost)
        rows = _each(problem.designs)
        if feasible:
            decisions = _each(problem.decisions)
            allowed = [[_call(feasible, design, x) for x in decisions] for design in rows]
            problem = problem.replace(feasible=np.array(allowed)[:, None])
        yield problem, [_call(cost, design) for design in rows] if is_function else cost


def _rows(args: argparse.Namespace, kind: str) -> Any:
    """Read a table, or without a model, perhaps return the names of the results' columns."""
    given = getattr(args, f"{kind}s")
    if args.name or given is None or table_files.is_table(given):
        return table_files.read_rows(args, kind)
    return [name.strip() for name in given.split(",")]


def _from_results(
    args: argparse.Namespace, results: Any, designs: Any, cost: str | None
) -> Problem:
    """Return the problem whose rows are those that the results have, unless tables list them."""
    if isinstance(designs, list) and cost is not None:
        designs = [*designs, cost]
    scenarios = _rows(args, "scenario")
    found, by_design = (
        discover(results, scenarios, rows, output=args.output, wide=None, weights=args.weights)
        for rows in (_rows(args, "decision"), designs)
    )
    simulate = host(output=args.output)
    problem = model.with_tables(args, simulate, found.scenarios, found.decisions, found.weights)
    return problem.replace(designs=by_design.decisions)


def _each(table: Any) -> list[Any]:
    return list(map(row_reader(table), range(length(table))))


def _call(function: Any, *rows: Any) -> Any:
    try:
        return function(*rows)
    except Exception as error:
        raise ValueError(f"{function.__qualname__} failed for {rows}: {error!r}") from error


def _data(
    args: argparse.Namespace, problem: Problem, found: Selection, rule: DecisionRule
) -> dict[str, Any]:
    """Return the answer as `--json` prints it."""
    asked = measures.choose(found.result.measure, problem)
    return {
        "design": found.design,
        "probability": found.probability,
        "decided": found.decided,
        "contenders": list(found.contenders),
        "measure": asked.name,
        "level": answer.number(asked.level),
        "confidence": args.confidence,
        "names": words.names(problem),
        "cost": found.cost.tolist(),
        "values": found.values.tolist(),
        "intervals": found.intervals.tolist(),
        "meets": None if found.meets is None else found.meets.tolist(),
        "probabilities": found.probabilities.tolist(),
        "rule": {
            "lines": list(rule.lines),
            "regret": rule.regret,
            "risk": rule.risk,
            "violation": rule.violation,
        },
        "samples": found.calls,
        "reused": found.result.reused,
        "cautions": list(found.cautions),
        "diagnostics": answer.diagnostics(found.result),
    }


def _text(args: argparse.Namespace, problem: Problem, found: Selection, rule: DecisionRule) -> str:
    """Return the answer in sentences, with a table of the designs."""
    output, result = options.output(args), found.result
    lines = [words.choice(problem, found, output), words.reason(problem, found, output)]
    if doubt := words.doubt(problem, found):
        lines.append(f"{doubt} {'A larger --budget' if args.name else 'More runs'} may settle it.")
    lines += wording.cautions(found.cautions)

    table = []
    for row in words.rows(problem, found, output, _MOST_ROWS):
        cells = {
            "No.": row.number,
            "design": row.name,
            "cost": row.cost,
            result.measure.name if result.measure else "chance of exceeding": row.value,
            f"{wording.confidence(result)} interval": f"{row.low} to {row.high}",
            "meets the target": row.meets,
            "right choice": row.right,
        }
        table.append({name: cell for name, cell in cells.items() if cell is not None})
    lines += ["", tables.text(table)]
    if len(table) < len(found.cost):
        lines.append(
            f"These are the {len(table)} of {len(found.cost):,} that come closest to being chosen."
        )

    lines += ["", f"What to do with {words.names(problem)[found._focus]}:"]
    lines += [f"  {line}" for line in rule.lines]
    lines.append(cost_in_words(rule, result, output))
    if limits := wording.within_limits(problem, result):
        lines.append(limits)
    used = f"This used {found.calls:,} runs of the model."
    if result.reused and args.name:
        used += f" {result.reused:,} of them were there before."
    return "\n".join([*lines, used])
