"""Pictures of results and studies. Each function returns a Matplotlib `Figure`."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator

from jaxocba.study import Study

__all__ = ["comparison"]

# Okabe and Ito's palette, which stays distinct under colour blindness. Dashes back it up.
COLOURS = ("#000000", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#0072B2", "#999999")
_DASHES = (":", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), "-", (0, (2, 1)), "-")
_LABELS = {
    "bias": "signed bias",
    "mae": "mean absolute error",
    "rmse": "root mean squared error",
    "misclassified": "share misclassified",
}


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


def _curves(axes: Axes, studies: Mapping[str, Study], measure: str) -> None:
    finals, starts = [], []
    for i, (name, study) in enumerate(studies.items()):
        if len(study.budgets) < 2:
            raise ValueError("a curve needs several budgets: run the study with record=20, say")
        value, error = getattr(study.errors(), measure)
        band(axes, np.asarray(study.budgets), value, error, name, i)
        finals.append(value[-1])
        starts.append(value[0])
    if measure == "bias":
        axes.axhline(0, color="0.5", linewidth=0.6)
    elif min(finals) > 0 and max(starts) > 5 * min(finals):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set(major_formatter="{x:g}", minor_formatter="")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    style(axes, "samples, initial stage included", _LABELS[measure])
