"""Writing a command's report and tables into its folder, without losing earlier ones."""

import argparse
import itertools
import shlex
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import jax

from jaxocba import tables
from jaxocba.cli import options
from jaxocba.core import activity
from jaxocba.core.files import write_bytes
from jaxocba.core.problem import Problem
from jaxocba.loop.result import Result
from jaxocba.selection.outcome import Selection

_FILES = "report.html", "verdicts.csv", "choice.csv"


def write(
    args: argparse.Namespace,
    title: str,
    problem: Problem,
    answer: Result | Selection,
    pooled: float | None = None,
) -> None:
    """Write the report and its tables, if `--out` names a folder."""
    if args.out is None or jax.process_index() != 0:
        return
    page, verdicts, designs = (args.out / name for name in _FILES)
    command = as_typed(args)
    with activity.shown("writing the report", not args.quiet):
        from jaxocba import report  # Matplotlib is slow to import.

        args.out.mkdir(parents=True, exist_ok=True)
        earlier = keep_earlier(args.out, _FILES)
        if isinstance(answer, Selection):
            report.write_csv(problem, answer.result, verdicts)
            tables.write_csv(report.rows.design_table(problem, answer), designs, marked=True)
        else:
            report.write_csv(problem, answer, verdicts)
        labels = options.output(args)._asdict()
        report.write_html(
            problem, answer, page, title=title, pooled=pooled, command=command, **labels
        )
    kept = f". The last report is now in {earlier}" if earlier else ""
    written = f"{page}, {designs}" if isinstance(answer, Selection) else page
    print(f"Wrote {written} and {verdicts}{kept}", file=sys.stderr)


def keep_earlier(folder: Path, files: Iterable[str]) -> Path | None:
    """Copy any report and tables to the next free folder earlier/1, earlier/2, ..."""
    found = [folder / name for name in files if (folder / name).is_file()]
    if not found:
        return None
    places = (folder / "earlier" / str(number) for number in itertools.count(1))
    place = next(x for x in places if not x.exists())
    place.mkdir(parents=True)
    for path in found:
        write_bytes(place / path.name, path.read_bytes())
    return place


def as_typed(args: argparse.Namespace) -> str:
    """The command, quoted for this system's shell."""
    arguments = ["jaxocba", *args.arguments]
    return subprocess.list2cmdline(arguments) if sys.platform == "win32" else shlex.join(arguments)
