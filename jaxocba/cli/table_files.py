"""The flags that say how to read a user's tables, and the reading of them."""

import argparse
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from jaxocba.ranges import from_ranges, is_table_of_ranges
from jaxocba.reading import read_table

Table = dict[str, list[Any]]

OPTIONS = ("encoding", "decimal", "text", "scenario_names", "decision_names")


def add_format(add: Callable[..., Any]) -> None:
    """Add the flags that say how to read a file, with a parser's `add_argument`."""
    add("--encoding", help="of tables that are not Unicode, such as cp1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, if it is unclear")


def add_options(add: Callable[..., Any]) -> None:
    """Add those, and the flags that say how to read the columns."""
    add_format(add)
    add("--text", action="append", metavar="COLUMN", help="keep this column as text")
    add("--scenario-names", nargs="+", metavar="COLUMN", help="if --scenarios has no header")
    add("--decision-names", nargs="+", metavar="COLUMN", help="if --decisions has no header")


def add_ranges(add: Callable[..., Any], kind: str) -> None:
    """Add the flag that gives the scenarios, the decisions or the designs by their ranges."""
    add(
        f"--{kind}-ranges",
        nargs="+",
        metavar=("TABLE", "ROWS"),
        help=f"in place of --{kind}s, each input's range or distribution, and how many to make",
    )


def read(args: argparse.Namespace, other_columns: Collection[str] = ()) -> tuple[Table, Table]:
    """Read the table of scenarios, which is empty with a sampler, and that of decisions."""
    scenarios, decisions = read_rows(args, "scenario"), read_rows(args, "decision")
    if unknown := set(args.text or ()) - {*scenarios, *decisions, *other_columns}:
        raise ValueError(f"--text names {', '.join(sorted(unknown))}, which neither table has")
    return scenarios, decisions


def read_rows(args: argparse.Namespace, kind: str) -> Table:
    """Read the scenarios, decisions or designs, from a table or from ranges, or return none."""
    source, ranges = getattr(args, f"{kind}s"), getattr(args, f"{kind}_ranges")
    names = getattr(args, f"{kind}_names", None)
    if source is None and names:
        raise ValueError(f"--{kind}-names names the columns of --{kind}s, which is not given")
    if ranges is None:
        return {} if source is None else read_one(source, names, args)
    if source is not None:
        raise ValueError(f"--{kind}-ranges takes the place of --{kind}s")
    source, *count = ranges
    if len(count) > 1 or not all(x.isdecimal() for x in count):
        raise ValueError(f"--{kind}-ranges takes a table and a number of rows, not {ranges}")
    table = read_one(source, None, args, missing=True)
    if not is_table_of_ranges(table):
        raise ValueError(f"{source} needs a row for each input, with its name, low and high")
    return from_ranges(table, int(count[0]) if count else None, distinct=kind != "scenario")


def read_results(args: argparse.Namespace) -> list[Table]:
    """Read the tables of past runs."""
    if len({Path(source).resolve() for source in args.results}) < len(args.results):
        raise ValueError("a table of results is named twice, so its runs would count twice")
    return [read_one(source, None, args, missing=True) for source in args.results]


def is_table(argument: str) -> bool:
    """Whether an argument names a file, and not a column."""
    suffix = Path(argument.rpartition("#")[0] or argument).suffix.lower()
    return suffix in (".csv", ".tsv", ".txt", ".xlsx") or bool(suffix and Path(argument).is_file())


def read_one(
    source: str, names: list[str] | None, args: argparse.Namespace, missing: bool = False
) -> Table:
    """Read FILE or FILE#SHEET. `names` are the columns' names, between spaces or commas."""
    if names:
        names = [name.strip() for argument in names for name in argument.split(",")]
    path, _, sheet = source.rpartition("#")
    if Path(source).exists() or not path:
        path, sheet = source, ""
    return read_table(
        path,
        sheet=sheet or None,
        encoding=args.encoding,
        decimal=args.decimal,
        text=args.text or (),
        names=names,
        missing=missing,
    )
