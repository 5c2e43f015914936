"""A user's tables, named on the command line."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxocba.reading import read_table

OPTIONS = ("encoding", "decimal", "text", "scenario_names", "decision_names")


def add_options(add: Callable[..., Any]) -> None:
    add("--encoding", help="of tables that are not Unicode, such as cp1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help="of tables that leave it unclear")
    add("--text", action="append", metavar="COLUMN", help="keep this column as text")
    add("--scenario-names", nargs="+", metavar="COLUMN", help="if --scenarios has no header")
    add("--decision-names", nargs="+", metavar="COLUMN", help="if --decisions has no header")


def read(args: argparse.Namespace) -> tuple[dict[str, list[Any]], dict[str, list[Any]]]:
    """The columns of the scenarios, which a sampler leaves empty, and of the decisions."""
    if args.scenarios is None and args.scenario_names:
        raise ValueError("--scenario-names names the columns of --scenarios, which is not given")
    scenarios = {} if args.scenarios is None else table(args.scenarios, args.scenario_names, args)
    decisions = table(args.decisions, args.decision_names, args)
    if unknown := set(args.text or ()) - {*scenarios, *decisions}:
        raise ValueError(f"--text names {', '.join(sorted(unknown))}, which neither table has")
    return scenarios, decisions


def results(args: argparse.Namespace) -> list[dict[str, list[Any]]]:
    """The tables of past runs."""
    if len({Path(source).resolve() for source in args.results}) < len(args.results):
        raise ValueError("a table of results is named twice, so its runs would count twice")
    return [table(source, None, args, missing=True) for source in args.results]


def is_table(word: str) -> bool:
    """Whether it names a file, and not a column."""
    suffix = Path(word.rpartition("#")[0] or word).suffix.lower()
    return suffix in (".csv", ".tsv", ".txt", ".xlsx") or bool(suffix and Path(word).is_file())


def table(
    source: str, names: list[str] | None, args: argparse.Namespace, missing: bool = False
) -> dict[str, list[Any]]:
    path, _, sheet = source.rpartition("#")
    if Path(source).exists() or not path:
        path, sheet = source, ""
    return read_table(
        path,
        sheet=sheet or None,
        encoding=args.encoding,
        decimal=args.decimal,
        text=args.text or (),
        names=names and [name.strip() for word in names for name in word.split(",")],
        missing=missing,
    )
