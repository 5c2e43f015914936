"""Pictures of results and studies. Each function returns a Matplotlib `Figure`."""

from jaxocba.plots.answers import curve, drivers
from jaxocba.plots.looks import COLOURS as COLOURS
from jaxocba.plots.looks import style as style
from jaxocba.plots.runs import allocation, path, scenarios
from jaxocba.plots.selection import designs
from jaxocba.plots.studies import band as band
from jaxocba.plots.studies import comparison, heat_map, lines

__all__ = [
    "allocation",
    "comparison",
    "curve",
    "designs",
    "drivers",
    "heat_map",
    "lines",
    "path",
    "scenarios",
]
