"""The error of `gradient` on the put, against equal allocation and Black and Scholes's formula."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import optimize, stats

import jaxocba as jo
from experiments.common import SEED, report, run_sections
from experiments.scores import repeated
from jaxocba.tables import Row

AT = {"threshold": 2.577, "volatility": 0.2}
BANDWIDTH, REPLICATIONS, CELLS = 0.3, 100, 2000
AIMED, EQUAL = (100_000, 400_000), (400_000, 1_000_000, 4_000_000)
MEASURES = {"probability": None, "VaR": jo.VaR(0.9), "CVaR": jo.CVaR(0.9), "mean": jo.Mean()}


def put(parameters: dict[str, Any]) -> jo.Problem:
    return jo.problems.put(**parameters)


def smoothed(name: str, parameters: dict[str, float]) -> float:
    """The measure of the true best means, with the kernel's noise added."""
    with jax.enable_x64():
        best = np.asarray(put(parameters).truth)
    blurred = stats.norm(best, BANDWIDTH)
    var = optimize.brentq(lambda q: blurred.cdf(q).mean() - 0.9, -100, 100, xtol=1e-12)
    return {
        "probability": blurred.sf(parameters["threshold"]).mean(),
        "VaR": var,
        "CVaR": np.mean(best * blurred.sf(var) + BANDWIDTH**2 * blurred.pdf(var)) / 0.1,
        "mean": best.mean(),
    }[name]


def exact(name: str, parameter: str) -> float:
    up, down = (smoothed(name, AT | {parameter: AT[parameter] + x}) for x in (1e-5, -1e-5))
    return (up - down) / 2e-5


def rows() -> Iterator[Row]:
    cases = [("aimed", x, 10) for x in AIMED] + [("equal", x, x // CELLS) for x in EQUAL]
    for name, measure in MEASURES.items():
        for allocation, budget, initial in cases:
            options = {"budget": budget, "initial": initial, "measure": measure}

            found = repeated(f"gradient {options}", REPLICATIONS, _replication(options))
            for parameter in AT if measure is None else ["volatility"]:
                column = list(AT).index(parameter)
                (value, error), truth = found[:, :, column].T, exact(name, parameter)
                row = {
                    "measure": name,
                    "by": parameter,
                    "allocation": allocation,
                    "budget": budget,
                    "truth": truth,
                    "bias": np.mean(value - truth),
                    "rmse": np.sqrt(np.mean((value - truth) ** 2)),
                    "standard_error": error.mean(),
                    "coverage": np.mean(np.abs(value - truth) < 1.96 * error),
                }
                print(row, flush=True)
                yield row


def _replication(options: dict[str, Any]) -> Any:
    """From a replication's number to [2, parameters] its gradient and the standard errors."""

    @jax.jit
    def one(number: Any) -> Any:
        key = jax.random.fold_in(jax.random.key(SEED), number)
        found = jo.gradient(put, AT, key=key, bandwidth=BANDWIDTH, **options)
        return [[part[name] for name in AT] for part in (found.value, found.standard_error)]

    return one


if __name__ == "__main__":
    run_sections(__doc__, put=lambda: report(list(rows()), "gradient"))
