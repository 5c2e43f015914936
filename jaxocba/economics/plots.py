"""The report's pictures."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxocba.economics.analysis import Conditional
from jaxocba.economics.findings import Findings
from jaxocba.economics.frontier import EFFICIENT
from jaxocba.plots.looks import BELOW, COLOURS, DASHED, NARROW, plain, single

_MOST_POINTS = 1000  # for each option, in the cost-effectiveness plane
_MOST_BARS = 15
_MOST_CURVES = 3  # inputs whose EVPPI is drawn beside the EVPI
_PALETTE = [COLOURS[i] for i in (6, 5, 2, 3, 1, 4, 7)]


def plane(found: Findings) -> Figure:
    """The draws' costs and effects, less those of the cheapest option, with the frontier."""
    analysis = found.analysis
    figure, axes = _new(f"Extra effect ({found.effect})", found.axis("Extra cost"))
    outcomes, reference = analysis._samples.outcomes, analysis.options.index(found.icers[0].option)
    effects, costs = outcomes - outcomes[:, [reference]]
    for j, name in enumerate(analysis.options):
        cloud = effects[j, :_MOST_POINTS], costs[j, :_MOST_POINTS]
        axes.plot(*cloud, ".", color=_colour(j), markersize=3, alpha=0.3, rasterized=True)
        marker = "osD^"[j // len(_PALETTE) % 4]
        look: dict[str, Any] = {"color": _colour(j), "markeredgecolor": "black", "zorder": 3}
        axes.plot(effects[j].mean(), costs[j].mean(), marker, label=plain(name, 30), **look)
    efficient = [analysis.options.index(x.option) for x in found.icers if x.status == EFFICIENT]
    axes.plot(effects[efficient].mean(axis=1), costs[efficient].mean(axis=1), color="black")
    axes.autoscale_view()
    axes.autoscale(False)
    axes.axline((0, 0), slope=analysis.prices[found.at], **DASHED)
    return _with_legend(figure, axes)


def acceptability(found: Findings) -> Figure:
    """The acceptability curves, and their frontier."""
    figure, axes, prices, order = _by_price(found, "Probability cost-effective")
    for j, name in enumerate(found.analysis.options):
        axes.plot(prices, found.acceptability[j, order], label=plain(name, 30), **_line(j))
    look: dict[str, Any] = {"color": "black", "fillstyle": "none", "markersize": 5}
    axes.plot(prices, found.analysis.frontier()[order], "o", label="frontier", **look)
    axes.set_ylim(-0.03, 1.03)
    axes.yaxis.set_major_formatter("{x:.0%}")
    return _with_legend(figure, axes)


def value_by_price(found: Findings) -> Figure:
    """The EVPI, and the EVPPI of the inputs that are worth most at some price."""
    figure, axes, prices, order = _by_price(found, found.axis("Value per person"))
    _band(axes, prices, found.evpi.value[order], found.evpi.interval[order], "EVPI", color="black")
    evppi = found.evppi
    highest = np.argsort(-evppi.value[: len(found.analysis.inputs)].max(axis=1))
    for rank, i in enumerate(highest[:_MOST_CURVES]):
        value, interval = evppi.value[i, order], evppi.interval[i, order]
        _band(axes, prices, value, interval, evppi.names[i], **_line(rank))
    return _with_legend(figure, axes)


def ranking(found: Findings) -> Figure:
    """The highest values of the EVPPI, beside the EVPI."""
    shown = found.ranked()[:_MOST_BARS]
    size = NARROW[0], max(NARROW[1], 1 + 0.24 * len(shown))
    figure, axes = _new(found.axis("EVPPI per person"), "", size)
    value, interval = found.evppi.value[shown, found.at], found.evppi.interval[shown, found.at]
    colours = [BELOW if i < len(found.analysis.inputs) else COLOURS[4] for i in shown]
    axes.barh(range(len(shown)), value, xerr=np.abs(interval.T - value), color=colours)
    axes.set_yticks(range(len(shown)), [plain(found.evppi.names[i], 24) for i in shown])
    axes.invert_yaxis()
    axes.axvline(found.evpi.value[found.at], label="EVPI", **DASHED)
    axes.set_xlim(left=0)
    return _with_legend(figure, axes)


def conditional(found: Findings, name: str, curve: Conditional) -> Figure:
    """The other options' incremental net benefit, against one input."""
    figure, axes = _new(name, found.axis("Incremental net benefit"))
    at, options = curve.at, found.analysis.options
    if at.dtype.kind != "f":
        at = np.arange(len(at))
        axes.set_xticks(at, [plain(x, 12) for x in curve.at])
    for j, option in enumerate(options):
        if j == found.best:
            axes.axhline(0, label=plain(option, 30), **_line(j))
        elif at is curve.at:
            _band(axes, at, curve.value[j], curve.interval[j], option, **_line(j))
        else:
            error = np.abs(curve.interval[j].T - curve.value[j])
            axes.errorbar(at, curve.value[j], error, fmt="o", color=_colour(j), label=plain(option))
    return _with_legend(figure, axes)


def by_size(found: Findings, estimate: Any, label: str) -> Figure:
    """The EVSI or the ENBS, against the study's size."""
    figure, axes = _new("Size of the study", found.axis(label))
    value, interval = estimate.value[:, found.at], estimate.interval[:, found.at]
    axes.errorbar(estimate.sizes, value, np.abs(interval.T - value), fmt="o-", color=BELOW)
    axes.axhline(0, color="black", linewidth=1)
    return figure


def _new(x: str, y: str, size: tuple[float, float] = NARROW) -> tuple[Figure, Axes]:
    figure, axes = single(x, y, size)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value + 0.0:,.10g}")
    axes.locator_params(axis="x", nbins=5)
    return figure, axes


def _by_price(found: Findings, y: str) -> tuple[Figure, Axes, np.ndarray, np.ndarray]:
    """A plot against the price, the prices in increasing order, and their indices."""
    figure, axes = _new(found.axis(f"Willingness to pay per {found.effect}"), y)
    axes.axvline(found.analysis.prices[found.at], **DASHED)
    order = np.argsort(found.analysis.prices)
    return figure, axes, found.analysis.prices[order], order


def _band(
    axes: Axes, x: np.ndarray, y: np.ndarray, interval: np.ndarray, label: str, **look: Any
) -> None:
    axes.plot(x, y, label=plain(label, 30), **look)
    axes.fill_between(x, *interval.T, color=look["color"], alpha=0.2, linewidth=0)


def _colour(j: int) -> str:
    return _PALETTE[j % len(_PALETTE)]


def _line(j: int) -> dict[str, Any]:
    return {"color": _colour(j), "linestyle": ("-", "--", ":", "-.")[j // len(_PALETTE) % 4]}


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    """Add the legend, and make room for it."""
    handles, labels = axes.get_legend_handles_labels()
    columns = min(max(60 // (max(map(len, labels)) + 7), 1), 4)  # About 60 characters fit.
    figure.set_figheight(figure.get_figheight() + 0.2 * (len(labels) // columns))
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
    return figure
