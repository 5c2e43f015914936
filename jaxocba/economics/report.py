"""What goes into the report's template."""

import os
from pathlib import Path

import numpy as np

from jaxocba import wording
from jaxocba.core.files import write_bytes
from jaxocba.economics import plots
from jaxocba.economics.findings import Findings
from jaxocba.report.page import environment

_MOST_CURVES = 4  # inputs that get a picture of their own
_MOST_PRICES = 6  # other prices in the table of the EVPPI


def write_html(found: Findings, path: str | os.PathLike[str], command: str | None) -> None:
    """Write the page."""
    analysis = found.analysis
    price = analysis.prices[found.at] if found.icers else None
    names = [found.evppi.names[i] for i in found.worth_learning()[:_MOST_CURVES]]
    others = [i for i in np.argsort(analysis.prices) if i != found.at]
    places = np.linspace(0, len(others) - 1, min(len(others), _MOST_PRICES)).round().astype(int)
    template = environment("jaxocba.economics").get_template("psa.html")
    text = template.render(
        found=found,
        analysis=analysis,
        plots=plots,
        cautions=wording.cautions(analysis.cautions),
        curves={name: analysis.conditional(name, price) for name in names},
        other_prices=[others[i] for i in places],
        command=command,
    )
    write_bytes(Path(path), text.encode(errors="replace"))
