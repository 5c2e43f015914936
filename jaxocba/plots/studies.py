"""Pictures of many runs."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from jaxocba.plots.looks import COLOURS, logarithmic, new_figure, plain, single, style
from jaxocba.policies import REGISTRY
from jaxocba.studies.study import Study, average, pseudo_values

_DASHES = (":", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), "-", (0, (2, 1)), "-")
_MAX_TICKS = 6  # An axis of a heat map has at most this many. A map no larger shows its numbers.
_LABELS = {
    "bias": "signed bias",
    "mae": "mean absolute error",
    "rmse": "root mean squared error",
    "misclassified": "share misclassified",
    "pcs": "probability of correct selection",
    "worst_pcs": "worst-case PCS",
    "opportunity_cost": "opportunity cost",
    "value": "estimate",
}


def comparison(
    panels: Mapping[str, Study] | Mapping[str, Mapping[str, Study]],
    measures: str | tuple[str, ...] = ("bias", "mae", "misclassified"),
    title: str = "",
) -> Figure:
    """Errors along the budget with 95% bands: a row for each panel, a column for each measure.

    Args:
        panels: the output of `compare`, or several under their titles. The studies need several
            recorded budgets, and a problem with its `truth`.
        measures: names of the fields of `Study.errors` or of `Study.selection`.
    """
    measures = (measures,) if isinstance(measures, str) else measures
    is_one_panel = all(isinstance(study, Study) for study in panels.values())
    titled: Any = {"": panels} if is_one_panel else panels
    figure = new_figure(4.2 * len(measures), 3.3 * len(titled) + 0.9)
    grid = figure.subplots(len(titled), len(measures), squeeze=False)
    for row, (name, studies) in zip(grid, titled.items(), strict=True):
        for axes, measure in zip(row, measures, strict=True):
            _curves(axes, studies, measure)
            axes.set_title(name, fontsize=10)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    figure.suptitle(title)
    return figure


def lines(sweep: Any, x: str, measure: str = "misclassified") -> Figure:
    """A measure from `sweep` along one dimension, with a line and a 95% band for each policy.

    The budget is the largest unless it is `x`. Choose other dimensions' values with `.sel` first.
    """
    data = _sliced(sweep, measure, x)
    figure, axes = single(x, _LABELS.get(measure, measure))
    styles = _styles(data.policy.values)
    for i, name in enumerate(data.policy.values):
        one = data.isel(policy=i)
        band(
            axes,
            data[x].values,
            one[measure].values,
            one[f"{measure}_se"].values,
            str(name),
            styles[i],
        )
    if measure in ("probability", "value") and "truth" in data:
        axes.plot(data[x], data.truth.broadcast_like(data[x]), "k.", label="truth")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def heat_map(sweep: Any, x: str, y: str, measure: str = "misclassified") -> Figure:
    """A measure from `sweep` over two dimensions, with a map for each policy. See `lines`."""
    data = _sliced(sweep, measure, x, y)[measure].transpose("policy", y, x)
    columns = 2 if len(data) == 4 else min(len(data), 3)
    rows = math.ceil(len(data) / columns)
    figure = new_figure(4 * columns + 1, 3.4 * rows)
    low, high = float(data.min()), float(data.max())
    for i, plane in enumerate(data):
        axes = figure.add_subplot(rows, columns, i + 1)
        image = axes.imshow(
            plane, origin="lower", aspect="auto", cmap="cividis", vmin=low, vmax=high
        )
        if max(plane.shape) <= _MAX_TICKS:
            for (row, column), value in np.ndenumerate(plane):
                colour = "white" if value < (low + high) / 2 else "black"
                axes.text(
                    column, row, f"{value:.3f}", color=colour, ha="center", va="center", size=8
                )
        axes.set(title=plain(str(plane.policy.item())), xlabel=x, ylabel=y)
        for axis, name in ((axes.xaxis, x), (axes.yaxis, y)):
            places = range(0, data.sizes[name], math.ceil(data.sizes[name] / _MAX_TICKS))
            axis.set_ticks(places, [f"{data[name].values[place]:.4g}" for place in places])
    figure.colorbar(image, ax=figure.axes, label=_LABELS.get(measure, measure))
    return figure


def band(axes: Axes, x: np.ndarray, y: np.ndarray, error: np.ndarray, label: str, i: int) -> None:
    """Draw a line in the i-th style, with a band of 1.96 standard errors on each side."""
    colour, dashes = COLOURS[i % len(COLOURS)], _DASHES[i % len(_DASHES)]
    # A legend leaves out a label that starts with an underscore.
    shown = plain(f" {label}" if label.startswith("_") else label)
    axes.plot(x, y, color=colour, linestyle=dashes, label=shown)
    axes.fill_between(x, y - 1.96 * error, y + 1.96 * error, color=colour, alpha=0.2, linewidth=0)


def _sliced(sweep: Any, measure: str, *shown: str) -> Any:
    """`sweep` with the dimensions `policy` and `shown` only."""
    for name, known in ((measure, sweep.data_vars), *((name, sweep.dims) for name in shown)):
        if name not in known:
            raise ValueError(f"the sweep has no {name!r}, only {', '.join(known)}")
    if "policy" not in sweep.dims:
        sweep = sweep.expand_dims("policy")
    others = [name for name in sweep.dims if name not in ("policy", *shown)]
    for name in others:
        if name != "budget" and sweep.sizes[name] > 1:
            raise ValueError(f"{name} has several values: choose one, as in sweep.sel({name}=...)")
    return sweep.isel(dict.fromkeys(others, -1)).sortby(list(shown))


def _styles(names: Iterable[str]) -> list[int]:
    """A line style for each policy. A built-in one has the same style in every plot."""
    names, known = list(names), list(REGISTRY)
    taken = [known.index(name) for name in names if name in known]
    spare = (i for i in itertools.count() if i not in taken)
    return [known.index(name) if name in known else next(spare) for name in names]


def _curves(axes: Axes, studies: Mapping[str, Study], measure: str) -> None:
    """Draw each study's error along the budget, on a log scale if the errors fall fivefold."""
    finals, starts = [], []
    for i, (name, study) in zip(_styles(studies), studies.items(), strict=True):
        if len(study.budgets) < 2:
            raise ValueError("a curve needs several budgets: run the study with record=20, say")
        value, error = average(pseudo_values(study, measure))
        band(axes, np.asarray(study.budgets), value, error, str(name), i)
        finals.append(value[-1])
        starts.append(value[0])
    if measure == "bias":
        axes.axhline(0, color="0.5", linewidth=0.6)
    elif min(finals) > 0 and max(starts) > 5 * min(finals):
        logarithmic(axes)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    style(axes, "samples, initial stage included", _LABELS[measure])
