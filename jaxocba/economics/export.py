"""The results at every price, as long tables."""

from typing import Any

import numpy as np

from jaxocba.economics.findings import Findings


def tables(found: Findings) -> dict[str, dict[str, list[Any]]]:
    """Each table's columns. None stands where a value does not apply."""
    from scipy import stats  # slow to import

    analysis, evppi = found.analysis, found.evppi
    prices = [None if np.isnan(x) else x for x in analysis.prices.tolist()]

    def long(heading: str, labels: Any, **columns: np.ndarray) -> dict[str, list[Any]]:
        rows = {heading: np.repeat(labels, len(prices)).tolist(), "price": prices * len(labels)}
        return rows | {name: x.ravel().tolist() for name, x in columns.items()}

    def ranged(name: str, estimate: Any) -> dict[str, np.ndarray]:
        low, high = np.moveaxis(estimate.interval, -1, 0)
        return {name: estimate.value, f"{name}_low": low, f"{name}_high": high}

    result = {
        "options": long(
            "option",
            analysis.options,
            **ranged("net_benefit", found.net_benefit),
            **ranged("incremental", found.incremental),
            probability_cost_effective=found.acceptability,
            is_best=np.arange(len(analysis.options))[:, None] == analysis.best,
        ),
        "evpi": {"price": prices} | {k: x.tolist() for k, x in ranged("evpi", found.evpi).items()},
        "evppi": long(
            "learned",
            evppi.names,
            **ranged("evppi", evppi),
            rank=stats.rankdata(-evppi.value, "min", axis=0),
        ),
    }
    if found.icers:
        result["icers"] = {
            name: [None if x != x else x for x in column]
            for name, *column in zip(found.icers[0]._fields, *found.icers, strict=True)
        }
    if found.evsi is not None:
        columns = ranged("evsi", found.evsi)
        if (enbs := found.enbs) is not None:
            columns |= ranged("enbs", enbs) | {
                "is_best": enbs.sizes[:, None] == enbs.best_size,
                "probability_best": enbs.probability_best,
            }
        result["evsi"] = long("size", found.evsi.sizes, **columns)
    return result
