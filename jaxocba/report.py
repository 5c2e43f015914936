"""A result for people: a table of the scenarios, and a self-contained HTML report."""

import base64
import html
import io
import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxocba import plots, tables, wording
from jaxocba.core.precision import exact
from jaxocba.core.problem import Problem, PyTree
from jaxocba.runs.result import Result, leading

__all__ = ["data_frame", "table", "write_csv", "write_html"]

_MOST_ROWS = 2000  # in the HTML, which browsers must be able to open


def table(problem: Problem, result: Result) -> dict[str, list[Any]]:
    """A row for each scenario, as columns: its values, the verdict and the leading decision.

    `status` is "settled" or "open". `mean` and `standard_error` are the leading decision's, and
    `samples` is the scenario's total. The leading decision has the best sample mean, and is not
    certified as the best.
    """
    leader = np.asarray(result.leader)
    mean, error = leading(problem, result)
    outcome = {
        "verdict": np.where(result.exceeds, "exceeds", "does not exceed").tolist(),
        "status": np.where(result.settled, "settled", "open").tolist(),
        "mean": mean.tolist(),
        "standard_error": error.tolist(),
        "samples": np.sum(result.counts, axis=1).tolist(),
        "leading_decision": leader.tolist(),
        **{
            f"leading_decision.{name}": [values[j] for j in leader]
            for name, values in _columns(problem.decisions).items()
        },
    }
    columns: dict[str, list[Any]] = {"scenario": list(range(len(leader)))}
    if problem.weights is not None:
        outcome = {"probability": (problem.weights / problem.weights.sum()).tolist(), **outcome}
    scenarios = problem.scenarios if result.scenarios is None else result.scenarios
    for name, values in _columns(scenarios).items():
        while name in columns or name in outcome:
            name = f"scenario.{name}"
        columns[name] = values
    return columns | outcome


def data_frame(problem: Problem, result: Result) -> Any:
    """`table` as a pandas data frame. It needs the extra `pandas`."""
    import pandas

    return pandas.DataFrame(table(problem, result)).set_index("scenario")


def write_csv(problem: Problem, result: Result, path: str | os.PathLike[str]) -> None:
    """Write `table`. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    tables.write_csv(table(problem, result), Path(path), marked=True)


def write_html(
    problem: Problem,
    result: Result,
    path: str | os.PathLike[str],
    *,
    title: str = "Risk estimate",
    pooled: float | None = None,
) -> None:
    """Write a report that needs no other file and no network.

    Args:
        pooled: the result's `pooled_probability`, to show beside the estimate.
    """
    columns, n = table(problem, result), len(result.exceeds)
    mean, error = leading(problem, result)
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.abs(mean - np.asarray(result.threshold)) / error
    for i in np.flatnonzero(np.isfinite(error) & (error > 0)):  # to the digits that are known
        places = 2 - int(np.floor(np.log10(error[i])))
        for name in ("mean", "standard_error"):
            columns[name][i] = round(columns[name][i], places)
    closest = np.lexsort((distance, result.settled))[:_MOST_ROWS]
    warning = wording.warning(result)
    figures = {
        "The estimate along the budget": plots.path(result),
        "Where the budget went": plots.allocation(problem, result),
        "The scenarios against the threshold": plots.scenarios(problem, result),
    }
    page = Template((resources.files("jaxocba") / "report.html").read_text(encoding="utf-8"))
    text = page.substitute(
        title=html.escape(title),
        subject=html.escape(wording.subject(result)),
        value=wording.number(result, float(result.value)),
        interval=wording.interval(result),
        warning=f'<p class="warning">{html.escape(warning)}</p>' if warning else "",
        pooled="" if pooled is None else f"<p>{wording.pooled(result, pooled)}</p>",
        best="largest" if problem.best == "max" else "smallest",
        scenarios=wording.scenarios(result),
        weighted="" if problem.weights is None else " Scenarios count by their probabilities.",
        decisions=f"{problem.shape[1]:,}",
        samples=f"{int(np.sum(result.counts)):,}",
        figures="\n".join(_image(name, figure) for name, figure in figures.items()),
        shown="All scenarios" if n <= _MOST_ROWS else f"The first {_MOST_ROWS:,} scenarios",
        header="".join(f"<th>{html.escape(name)}</th>" for name in columns),
        rows="\n".join(
            f"<tr>{''.join(_cell(values[i]) for values in columns.values())}</tr>" for i in closest
        ),
    )
    Path(path).write_text(text, encoding="utf-8")


def _columns(tree: PyTree) -> dict[str, list[Any]]:
    """The leaves of `tree` by name. Rows that are dicts are split into columns too."""
    if type(tree) is dict and all(hasattr(leaf, "shape") for leaf in tree.values()):
        return {str(name): np.asarray(leaf).tolist() for name, leaf in tree.items()}
    columns = {
        jax.tree_util.keystr(path, simple=True, separator=".") or "value": np.asarray(leaf).tolist()
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
    rows = columns.get("value", [None])
    if len(columns) == 1 and all(isinstance(row, Mapping) for row in rows):
        names = dict.fromkeys(name for row in rows for name in row)
        return {str(name): [row.get(name, "") for row in rows] for name in names}
    return columns


def _cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f'<td class="number">{_shown(value)}</td>'
    return f"<td>{html.escape(str(value))}</td>"


def _shown(value: float) -> str:
    """In full, but without the digits that a float32 gains as a Python float."""
    with np.errstate(over="ignore"):
        single = isinstance(value, float) and float(np.float32(value)) == value and value % 1
    return exact(np.float32(value) if single else value)


def _image(name: str, figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120)
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<h2>{name}</h2>\n<img alt="{name}" src="data:image/png;base64,{data}">'
