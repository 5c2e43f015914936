"""Pictures of results and studies. Each function returns a Matplotlib `Figure`."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator

from jaxocba.core.problem import Problem
from jaxocba.policies import REGISTRY
from jaxocba.runs.result import Result, leading
from jaxocba.studies.study import Study

__all__ = ["allocation", "comparison", "heat_map", "lines", "path", "scenarios"]

# Okabe and Ito's palette, which stays distinct under colour blindness. Dashes back it up.
COLOURS = ("#000000", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#0072B2", "#999999")
_ABOVE, _BELOW = COLOURS[5:7]
_DASHES = (":", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), "-", (0, (2, 1)), "-")
_LABELS = {
    "bias": "signed bias",
    "mae": "mean absolute error",
    "rmse": "root mean squared error",
    "misclassified": "share misclassified",
}


def path(result: Result) -> Figure:
    """The estimate along the budget, and the final interval."""
    name = result._question.measure.name
    figure, axes = _single("samples, initial stage included", f"estimated {name}")
    axes.plot(result.budgets, result.path, color=_BELOW, marker="o", markersize=3, label="estimate")
    label = f"{100 * float(result.confidence):.6g}% interval"
    ends = np.full(2, result.budgets[-1]), result.interval
    axes.plot(*ends, color=_ABOVE, marker="_", markersize=12, label=label, clip_on=False)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    if result.measure is None:
        axes.set_ylim(bottom=0)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def allocation(problem: Problem, result: Result) -> Figure:
    """Where the budget went: each scenario's samples against its leading mean."""
    figure, axes = _single("mean of the leading decision", "samples in the scenario")
    mean, _ = leading(problem, result)
    _by_verdict(axes, result, mean, np.sum(result.counts, axis=1), None)
    axes.axvline(
        float(result.threshold),
        color="black",
        linestyle="--",
        linewidth=1,
        label="threshold",
    )
    _logarithmic(axes)
    figure.legend(loc="outside upper center", ncols=5, fontsize=9, frameon=False)
    return figure


def scenarios(problem: Problem, result: Result) -> Figure:
    """Each scenario's leading mean, with two standard errors, against the threshold."""
    figure, axes = _single(
        "scenarios, in order of their leading mean", "leading mean ± 2 standard errors"
    )
    mean, error = leading(problem, result)
    _by_verdict(axes, result, np.argsort(np.argsort(mean)), mean, 2 * error)
    axes.axhline(
        float(result.threshold),
        color="black",
        linestyle="--",
        linewidth=1,
        label="threshold",
    )
    figure.legend(loc="outside upper center", ncols=5, fontsize=9, frameon=False)
    return figure


def comparison(
    panels: Mapping[str, Mapping[str, Study]],
    measures: tuple[str, ...] = ("bias", "mae", "misclassified"),
    title: str = "",
) -> Figure:
    """Errors along the budget with 95% bands: a row for each panel, a column for each measure.

    Args:
        panels: the output of `compare`, under each panel's title.
    """
    size = 4.2 * len(measures), 3.3 * len(panels) + 0.9
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(panels), len(measures), squeeze=False)
    for row, (name, studies) in zip(grid, panels.items(), strict=True):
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
    data = _plane(sweep, measure, x)
    figure, axes = _single(x, _LABELS.get(measure, measure))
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
    if measure == "probability" and "truth" in data:
        axes.plot(data[x], data.truth.broadcast_like(data[x]), "k.", label="truth")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def heat_map(sweep: Any, x: str, y: str, measure: str = "misclassified") -> Figure:
    """A measure from `sweep` over two dimensions, with a map for each policy. See `lines`."""
    data = _plane(sweep, measure, x, y)[measure].transpose("policy", y, x)
    columns = 2 if len(data) == 4 else min(len(data), 3)
    rows = -(-len(data) // columns)
    figure = Figure(figsize=(4 * columns + 1, 3.4 * rows), layout="constrained")
    low, high = float(data.min()), float(data.max())
    for i, plane in enumerate(data):
        axes = figure.add_subplot(rows, columns, i + 1)
        image = axes.imshow(
            plane, origin="lower", aspect="auto", cmap="cividis", vmin=low, vmax=high
        )
        for (row, column), value in np.ndenumerate(plane) if max(plane.shape) <= 6 else ():
            colour = "white" if value < (low + high) / 2 else "black"
            axes.text(column, row, f"{value:.3f}", color=colour, ha="center", va="center", size=8)
        axes.set(title=plane.policy.item(), xlabel=x, ylabel=y)
        for axis, name in ((axes.xaxis, x), (axes.yaxis, y)):
            places = range(0, data.sizes[name], -(-data.sizes[name] // 6))
            axis.set_ticks(places, [f"{data[name].values[place]:.4g}" for place in places])
    figure.colorbar(image, ax=figure.axes, label=_LABELS.get(measure, measure))
    return figure


def style(axes: Axes, x: str, y: str) -> None:
    """The look that all plots share."""
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def band(axes: Axes, x: np.ndarray, y: np.ndarray, error: np.ndarray, label: str, i: int) -> None:
    """The i-th line of a plot, with 1.96 standard errors on each side."""
    colour, dashes = COLOURS[i % len(COLOURS)], _DASHES[i % len(_DASHES)]
    axes.plot(x, y, color=colour, linestyle=dashes, label=label)
    axes.fill_between(x, y - 1.96 * error, y + 1.96 * error, color=colour, alpha=0.2, linewidth=0)


def _plane(sweep: Any, measure: str, *shown: str) -> Any:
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


def _single(x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    style(axes, x, y)
    return figure, axes


def _logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")


def _by_verdict(
    axes: Axes, result: Result, x: np.ndarray, y: np.ndarray, error: np.ndarray | None
) -> None:
    exceeds, settled, x, y = map(np.asarray, (result.exceeds, result.settled, x, y))
    for part, label, colour, marker, fill in (
        (~exceeds & settled, "does not exceed", _BELOW, "o", "full"),
        (~exceeds & ~settled, "the same, open", _BELOW, "o", "none"),
        (exceeds & settled, "exceeds", _ABOVE, "^", "full"),
        (exceeds & ~settled, "the same, open", _ABOVE, "^", "none"),
    ):
        look: dict[str, Any] = {"markersize": 4, "markeredgewidth": 0.6, "fillstyle": fill}
        axes.plot(x[part], y[part], marker, color=colour, label=label, **look)
        if error is not None:
            axes.vlines(x[part], (y - error)[part], (y + error)[part], color=colour, alpha=0.3)
            across: Any = {"transform": axes.get_xaxis_transform(), "linestyle": ":", "alpha": 0.3}
            axes.vlines(x[part & np.isinf(error)], 0, 1, color=colour, **across)  # unknown means


def _curves(axes: Axes, studies: Mapping[str, Study], measure: str) -> None:
    finals, starts = [], []
    for i, (name, study) in zip(_styles(studies), studies.items(), strict=True):
        if len(study.budgets) < 2:
            raise ValueError("a curve needs several budgets: run the study with record=20, say")
        value, error = getattr(study.errors(), measure)
        band(axes, np.asarray(study.budgets), value, error, name, i)
        finals.append(value[-1])
        starts.append(value[0])
    if measure == "bias":
        axes.axhline(0, color="0.5", linewidth=0.6)
    elif min(finals) > 0 and max(starts) > 5 * min(finals):
        _logarithmic(axes)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    style(axes, "samples, initial stage included", _LABELS[measure])
