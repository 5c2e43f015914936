"""What the pictures share."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxocba.loop.result import Result

# This is the Okabe-Ito palette, which stays distinct under colour blindness.
COLOURS = ("#000000", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#0072B2", "#999999")
ABOVE, BELOW = COLOURS[5:7]
NARROW = 5.2, 3.3  # inches, at which the text is still legible on a phone
DASHED: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
_MOST_POINTS = 1500  # At most this many points are drawn with each kind of marker.


class NotebookFigure(Figure):
    """A figure that a notebook shows even if `matplotlib.pyplot` has never been used there."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches."""
    return NotebookFigure(figsize=(width, height), layout="constrained")


def style(axes: Axes, x: str, y: str) -> None:
    """Label the axes `x` and `y`, and give them the look that all plots share."""
    axes.set(xlabel=plain(x), ylabel=plain(y, 36))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def plain(text: str, most: int = 60) -> str:
    """A user's text, cut short, and kept from being read as a formula."""
    text = "".join(x if x.isprintable() else " " for x in text)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def single(x: str, y: str, size: tuple[float, float] = (8, 3.4)) -> tuple[Figure, Axes]:
    """A figure with one plot, whose axes are labelled `x` and `y`."""
    figure = new_figure(*size)
    axes = figure.subplots()
    style(axes, x, y)
    return figure, axes


def legend(figure: Figure) -> None:
    """Put one legend above all the axes."""
    figure.legend(loc="outside upper center", ncols=2, fontsize=9, frameon=False)


def logarithmic(axes: Axes) -> None:
    """Give the y axis a log scale, with plain labels at 1, 2 and 5 times the powers of ten."""
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")


def by_verdict(axes: Axes, result: Result, x: Any, y: Any, error: Any = None) -> None:
    """Plot the scenarios, thinned if they are many, with a marker that shows each one's verdict.

    A hollow marker is an open verdict. `error` [n] is the half-length of any error bars.
    """
    exceeds, settled, x, y = map(np.asarray, (result.exceeds, result.settled, x, y))
    words = result._question.measure.verdicts
    for marked, label, colour, marker, fill in (
        (~exceeds & settled, words.no, BELOW, "o", "full"),
        (~exceeds & ~settled, f"probably {words.no}", BELOW, "o", "none"),
        (exceeds & settled, words.yes, ABOVE, "^", "full"),
        (exceeds & ~settled, f"probably {words.yes}", ABOVE, "^", "none"),
    ):
        part = np.flatnonzero(marked)[:: 1 + marked.sum() // _MOST_POINTS]
        look: dict[str, Any] = {"color": colour, "rasterized": len(x) > 300}
        point: dict[str, Any] = {"markersize": 4, "markeredgewidth": 0.6, "fillstyle": fill}
        axes.plot(x[part], y[part], marker, label=label if len(part) else None, **look, **point)
        if error is not None:
            axes.vlines(x[part], (y - error)[part], (y + error)[part], alpha=0.3, **look)
            across: Any = {"transform": axes.get_xaxis_transform(), "linestyle": ":", "alpha": 0.3}
            # A mean that is unknown has an infinite error, and gets a line of full height.
            axes.vlines(x[part][np.isinf(error[part])], 0, 1, **look, **across)
