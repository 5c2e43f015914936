"""What goes into the report's template."""

import base64
import hashlib
import io
import re
import warnings
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import jinja2
import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from jaxocba import plots, wording
from jaxocba.core import columns, limits
from jaxocba.core.precision import exact
from jaxocba.core.problem import Problem
from jaxocba.explaining import drivers
from jaxocba.explaining.decision_tree import cost_in_words, decision_rule
from jaxocba.loop.result import Result, notes, usable
from jaxocba.measures import is_selection
from jaxocba.measures.base import DecisionSummary, IntervalEstimate
from jaxocba.report.listing import PAGE, listing
from jaxocba.selection import words
from jaxocba.selection.outcome import Selection
from jaxocba.wording import Output

_VAGUE_WIDTH = 0.5  # A chance of being best is not shown if its interval is wider than this.
_MOST_ROWS = 40  # of decisions, and of designs


def environment(*packages: str) -> jinja2.Environment:
    """The templates of this package, and of some other `packages` that share its style."""
    loaders = [jinja2.PackageLoader(name, "") for name in (*packages, "jaxocba.report")]
    found = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    found.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    found.filters.update(picture=_picture, breakable=_breakable, count="{:,}".format)
    return found


def rendered(problem: Problem, answer: Result | Selection, output: Output, **given: Any) -> str:
    """The report as HTML. `given` has the `title`, the `pooled` estimate and the `command`."""
    selection, result = (answer, answer.result) if isinstance(answer, Selection) else (None, answer)
    templates = environment()
    script, label = templates.get_template("table.js").render(), output.axis()
    found, summary = drivers(problem, result), result.decisions()
    ranked = {name: share for name, share in found.ranking.items() if share}
    names, measure = columns.labels(problem.decisions), result._question.measure
    has_decisions = len(names) > 1 and not is_selection(measure)
    risks = result.decision_risks() if has_decisions and result.measure is None else None
    rule = decision_rule(problem, result) if has_decisions else None
    return templates.get_template("page.html").render(
        given,
        problem=problem,
        designs=None if selection is None else _designs(problem, selection, output),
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
        own_risk=_own_risk(result, summary, risks, names, output),
        decisions=list(_decisions(result, summary, risks, names)),
        rule=rule,
        rule_cost=rule and cost_in_words(rule, result, output),
        k=len(names),
        scenarios=plots.scenarios(problem, result, label=label),
        listing=listing(problem, result, label, list(ranked)),
        page=PAGE,
        path=plots.path(result),
        allocation=plots.allocation(problem, result, label=label),
        settings=_settings(problem, result, selection),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _designs(problem: Problem, selection: Selection, output: Output) -> dict[str, Any]:
    """What opens the report of a selection."""
    return {
        "selection": selection,
        "choice": words.choice(problem, selection, output),
        "reason": words.reason(problem, selection, output),
        "doubt": words.doubt(problem, selection),
        "measure": words.measure(selection, output),
        "rows": words.rows(problem, selection, output, _MOST_ROWS),
        "focus": words.names(problem)[selection._focus],
        "figure": plots.designs(selection, label=output.axis()),
    }


def _own_risk(
    result: Result,
    summary: DecisionSummary,
    risks: IntervalEstimate | None,
    names: list[str],
    output: Output,
) -> str | None:
    """The risk of the single decision that the report recommends, if there are both."""
    found = wording.contenders(result, summary)
    if risks is None or not len(found):
        return None
    risk = IntervalEstimate(risks.value[found[0]], risks.interval[found[0]])
    return wording.own_risk(result, risk, names[found[0]], output)


def _decisions(
    result: Result, summary: DecisionSummary, risks: IntervalEstimate | None, names: list[str]
) -> Iterator[dict[str, Any]]:
    """The rows of the table of decisions, from the least regret.

    Each quantity is three texts: its estimate, and the two ends of its interval.
    """
    allowed, regret = usable(result) > 1 / 2, np.asarray(summary.regret.value)
    mean, best, loss = (np.column_stack(part) for part in summary)
    risk = np.full(mean.shape, np.nan) if risks is None else np.column_stack(risks)

    def amounts(row: np.ndarray) -> list[str]:
        return [wording.rounded(x, wording.places(row[2] - row[1])) for x in row]

    def chances(row: np.ndarray) -> list[str] | None:
        return (
            None if np.isnan(row[0]) else [wording.rough_percent(x, row[2] - row[1]) for x in row]
        )

    order = np.lexsort((regret, ~allowed.all(axis=0)))
    for j in order[allowed[:, order].any(axis=0)][:_MOST_ROWS]:
        yield {
            "name": names[j],
            "partly": not allowed[:, j].all(),
            "mean": amounts(mean[j]),
            "risk": chances(risk[j]),
            "best": [f"{100 * x:.0f}%" for x in best[j]],
            "vague": best[j, 2] - best[j, 1] > _VAGUE_WIDTH,
            "regret": amounts(loss[j]),
        }


def _settings(problem: Problem, result: Result, selection: Selection | None) -> dict[str, Any]:
    measure, known = result._question.measure, notes(result)
    function = problem.simulate.function if problem.on_host else problem.simulate
    scenarios, runs = f"{len(result.exceeds):,}", f"{int((selection or result).calls):,}"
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
        "designs": selection and f"{len(selection.cost):,}",
        "limits": problem.limits and limits.words(problem.limits),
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


def _breakable(name: str) -> Markup:
    """A column's name as HTML, which may wrap after "_" or "." as it does after a space."""
    return Markup("<wbr>").join(re.split(r"(?<=[_.])(?=[^\W\d])", name))


def _picture(figure: Figure) -> str:
    """The figure as an SVG data URL. The browser draws its text, with fonts for any language."""
    picture, look = io.BytesIO(), {"svg.fonttype": "none", "svg.hashsalt": "jaxocba"}
    with matplotlib.rc_context(look), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
