"""The picture of a choice among designs."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxocba import wording
from jaxocba.plots.looks import ABOVE, BELOW, DASHED, NARROW, legend, single
from jaxocba.selection.outcome import Selection


def designs(selection: Selection, *, label: str = "output") -> Figure:
    """Each design's measure and its interval against its cost, with the limit and the choice.

    Args:
        label: what the output is, for the axis.
    """
    measure, limit = selection.result.measure, selection._goal.limit
    has_costs = bool(selection.cost.any())
    x = selection.cost if has_costs else np.arange(len(selection.cost))
    what = "chance of exceeding the threshold" if measure is None else f"{measure.name} of {label}"
    figure, axes = single("cost" if has_costs else "design's number", what, NARROW)
    is_chosen = np.arange(len(x)) == selection.design
    others = f"designs, with {wording.confidence(selection.result)} intervals"
    looks: list[tuple[np.ndarray, str, str, dict[str, Any]]] = [
        (~is_chosen, others, BELOW, {"marker": "o", "markersize": 4}),
        (is_chosen, "the choice", ABOVE, {"marker": "D", "markersize": 7}),
    ]
    for part, name, colour, look in looks:
        if part.any():
            axes.plot(x[part], selection.values[part], " ", color=colour, label=name, **look)
            ends = selection.intervals[part]
            is_bounded = np.isfinite(ends).all(axis=1)
            axes.vlines(x[part][is_bounded], *ends[is_bounded].T, color=colour, alpha=0.6)
            whole_height = axes.get_xaxis_transform()
            axes.vlines(x[part][~is_bounded], 0, 1, colour, ":", transform=whole_height)
    if limit is not None:
        axes.axhline(limit, label="the target", **DASHED)
    if not has_costs:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if measure is None:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend(figure)
    return figure
