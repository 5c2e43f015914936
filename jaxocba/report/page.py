"""What goes into the report's template."""

import base64
import hashlib
import io
import warnings
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from jaxocba import plots, wording
from jaxocba.core import columns
from jaxocba.core.precision import exact
from jaxocba.core.problem import Problem
from jaxocba.explaining import drivers
from jaxocba.loop.result import Result, notes
from jaxocba.measures import is_selection
from jaxocba.measures.base import DecisionSummary
from jaxocba.report.listing import PAGE, listing
from jaxocba.wording import Output

_VAGUE_WIDTH = 0.5  # A chance of being best is not shown if its interval is wider than this.
_MOST_DECISIONS = 40


def rendered(problem: Problem, result: Result, output: Output, **given: Any) -> str:
    """The report as HTML. `given` has the `title`, the `pooled` estimate and the `command`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxocba.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters.update(picture=_picture, percent=wording.percent, count="{:,}".format)
    script, label = environment.get_template("table.js").render(), output.axis()
    found, summary = drivers(problem, result), result.decisions()
    ranked = {name: share for name, share in found.ranking.items() if share}
    names, measure = columns.labels(problem.decisions), result._question.measure
    return environment.get_template("page.html").render(
        given,
        result=result,
        output=output,
        wording=wording,
        verdicts=measure.verdicts,
        best="highest" if problem.best == "max" else "lowest",
        curve=plots.curve(problem, result, label=label),
        drivers=found,
        ranked=ranked,
        region=plots.drivers(problem, result, found, label=label) if ranked else None,
        selected=wording.selected(result, names) if is_selection(measure) else None,
        choice=wording.choice(result, summary, names),
        decisions=list(_decisions(result, summary, names)),
        k=len(names),
        scenarios=plots.scenarios(problem, result, label=label),
        listing=listing(problem, result, label, list(ranked)),
        page=PAGE,
        path=plots.path(result),
        allocation=plots.allocation(problem, result, label=label),
        settings=_settings(problem, result),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _decisions(
    result: Result, summary: DecisionSummary, names: list[str]
) -> Iterator[dict[str, Any]]:
    """The rows of the table of decisions, from the least regret.

    Each quantity is three texts: its estimate, and the two ends of its interval.
    """
    feasible, regret = ~np.isnan(np.asarray(result.means)), np.asarray(summary.regret.value)
    mean, best, loss = (np.column_stack(part) for part in summary)

    def amounts(row: np.ndarray) -> list[str]:
        return [wording.rounded(x, wording.places(row[2] - row[1])) for x in row]

    for j in np.argsort(regret, kind="stable")[:_MOST_DECISIONS]:
        if feasible[:, j].any():
            yield {
                "name": names[j],
                "partly": not feasible[:, j].all(),
                "mean": amounts(mean[j]),
                "best": [f"{100 * x:.0f}%" for x in best[j]],
                "vague": best[j, 2] - best[j, 1] > _VAGUE_WIDTH,
                "regret": amounts(loss[j]),
            }


def _settings(problem: Problem, result: Result) -> dict[str, Any]:
    measure, known = result._question.measure, notes(result)
    function = problem.simulate.function if problem.on_host else problem.simulate
    scenarios, runs = f"{len(result.exceeds):,}", f"{int(result.calls):,}"
    if problem.weights is not None:
        scenarios += ", weighted"
    if known.reused:
        runs += f", of which {known.reused:,} were there before"
    found = {
        "model": function and getattr(function, "__qualname__", type(function).__name__),
        "output": problem.simulate.output if problem.on_host else None,
        "estimated": measure.words(),
        "best": problem.best,
        "scenarios": scenarios,
        "decisions": f"{problem.shape[1]:,}",
        "paired by": problem.paired,
        "deterministic": "yes" if np.any(problem.deterministic) else None,
        "confidence": exact(result.confidence),
        **dict(known.settings),
        "runs used": runs,
        "precision": result.value.dtype.name,
        "versions": ", ".join(f"{name} {_version(name)}" for name in ("jaxocba", "jax")),
    }
    return {name: value for name, value in found.items() if value is not None}


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _picture(figure: Figure) -> str:
    """The figure as an SVG data URL. The browser draws its text, with fonts for any language."""
    picture, look = io.BytesIO(), {"svg.fonttype": "none", "svg.hashsalt": "jaxocba"}
    with matplotlib.rc_context(look), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
