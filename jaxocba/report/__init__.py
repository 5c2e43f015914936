"""A result for people: a table of the scenarios, and a self-contained HTML report."""

import os
from pathlib import Path
from typing import Any

from jaxocba import tables
from jaxocba.core.files import write_bytes
from jaxocba.core.problem import Problem
from jaxocba.loop.result import Result
from jaxocba.report import page
from jaxocba.report.rows import table
from jaxocba.selection.outcome import Selection
from jaxocba.wording import Output

__all__ = ["data_frame", "table", "write_csv", "write_html"]


def data_frame(problem: Problem, result: Result) -> Any:
    """`table` as a pandas data frame. It needs the extra `pandas`."""
    import pandas

    return pandas.DataFrame(table(problem, result)).set_index("scenario")


def write_csv(problem: Problem, result: Result, path: str | os.PathLike[str]) -> None:
    """Write `table`. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    tables.write_csv(table(problem, result), Path(path), marked=True)


def write_html(
    problem: Problem,
    result: Result | Selection,
    path: str | os.PathLike[str],
    *,
    title: str = "Risk estimate",
    pooled: float | None = None,
    label: str | None = None,
    unit: str | None = None,
    command: str | None = None,
) -> None:
    """Write a report that needs no other file and no network.

    Args:
        result: for a `Selection`, the report opens with the choice, and goes on with that design.
        pooled: the result's `pooled_probability`, to show beside the estimate.
        label: what the output is, as in "the expected waiting time". The default is its name.
        unit: the output's unit, such as "hours" or "$".
        command: the command line that made the result, to show with the settings.
    """
    output = Output(label or (problem.on_host and problem.simulate.output) or "output", unit)
    text = page.rendered(problem, result, output, title=title, pooled=pooled, command=command)
    write_bytes(Path(path), text.encode(errors="replace"))
