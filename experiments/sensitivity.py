"""Where OCBA-2S wins and where it does not, as the problems' constants change."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxocba as jo
from experiments import hospital_table
from experiments.common import FIGURES, RUNS, fingerprint
from experiments.speed import seconds
from jaxocba import plots, tables
from jaxocba.problems import _hospital

POLICIES = ("ocba-2s", "ea", "ea-nkocba", "psc-ocba")
REPLICATIONS = 64


def study(
    name: str,
    make: Callable[..., jo.Problem],
    grid: dict[str, Any],
    budget: int,
    title: str,
    initial: Any = 10,
) -> None:
    """Run one sweep, and write its picture and its table."""
    result = jo.sweep(
        make,
        grid,
        key=jax.random.key(0),
        budget=budget,
        initial=initial,
        replications=REPLICATIONS,
        policies=POLICIES,
        directory=RUNS / "sensitivity" / f"{name}-{fingerprint(grid, budget, initial)}",
        progress=True,
    )
    varying = [str(axis) for axis, size in result.sizes.items() if size > 1 and axis != "policy"]
    figure = (
        plots.lines(result, varying[0]) if len(varying) == 1 else plots.heat_map(result, *varying)
    )
    figure.suptitle(f"{title} ({REPLICATIONS} replications)")
    figure.savefig(FIGURES / f"sensitivity_{name}.png", dpi=110)
    result = result.squeeze(drop=True)
    rows: Any = result.to_dataframe([*varying, "policy"]).reset_index().to_dict("records")
    tables.save(rows, FIGURES / f"sensitivity_{name}.csv", digits=6)
    print(f"\n{title}\n{result.misclassified.to_series().unstack('policy').round(4)}")


def benchmark(noise: Any = 1.0, threshold: Any = 0.54) -> jo.Problem:
    """A fifth of the paper's scenarios, which then get a fifth of its budget."""
    return jo.problems.benchmark(noise, threshold, scenarios=100)


def noise() -> None:
    grid = {"noise": [0.25, 0.5, 1, 2, 5], "threshold": [0.46, 0.48, 0.5, 0.52, 0.54]}
    study("noise", benchmark, grid, 80_000, "Benchmark: noise width and threshold")


def initial() -> None:
    study(
        "initial",
        benchmark,
        {},
        80_000,
        "Benchmark: initial samples, at a fixed budget",
        [2, 3, 5, 10, 20, 30, 38],
    )


def put() -> None:
    def make(premium: Any, volatility: Any) -> jo.Problem:
        factors = 1.2816 + np.arange(-179, 20, 2) / 50
        problem = jo.problems.put(factors=factors, premium=premium, volatility=volatility)
        return problem.replace(threshold=problem.truth[89:91].mean())  # keeps P* at 0.1

    grid = {"premium": [0.0, 0.1, 0.3, 1, 3], "volatility": [0.1, 0.2, 0.3, 0.4]}
    study("put", make, grid, 54_000, "Put: premium a0 and volatility")


def hospital() -> None:
    rates, routing = np.array([0.8, 1.5, 2.4, 3.3, 4.5]), _hospital.live("exit").scenarios[::9]
    live = (_hospital.live("exit", routing, constants=_hospital.Constants(rate)) for rate in rates)
    counts = np.concatenate(
        [hospital_table.build(problem, 1000, RUNS / "hospital-table") for problem in live]
    )
    best = _hospital.table_means(counts).min(axis=1).reshape(len(rates), -1)
    resampler = _hospital.resampler(counts)

    def make(arrival_rate: Any) -> jo.Problem:
        which = abs(jax.numpy.asarray(rates) - arrival_rate).argmin()
        truth = jax.numpy.asarray(best)[which]
        rows = which * len(routing) + np.arange(len(routing))
        return jo.Problem(
            resampler, rows, np.arange(6), jax.numpy.sort(truth)[-7:-5].mean(), "min", truth=truth
        )

    study(
        "hospital",
        make,
        {"arrival_rate": rates},
        110 * 6 * len(routing),
        "Hospital, resampled: arrivals per day",
    )


def cost() -> None:
    """A sweep of 64 points against one `replicate` with as many samples, after compiling."""
    options: dict[str, Any] = {"key": jax.random.key(0), "budget": 80_000}
    grid = {"noise": np.linspace(0.8, 1.2, 8), "threshold": np.linspace(0.53, 0.545, 8)}
    rows = []
    for each in (8, 64):
        jobs = (
            lambda each=each: jo.sweep(benchmark, grid, replications=each, **options).sizes,
            lambda each=each: jo.replicate(benchmark(), replications=64 * each, **options),
        )
        swept, plain = np.array([[seconds(job) for job in jobs] for _ in range(3)])[1:].mean(axis=0)
        rows.append(
            {
                "replications_per_point": each,
                "sweep_s": swept,
                "replicate_s": plain,
                "ratio": swept / plain,
            }
        )
    tables.save(rows, FIGURES / "sweep_cost.csv", digits=6)
    print(tables.text(rows))


def main() -> None:
    studies = {job.__name__: job for job in (noise, initial, put, hospital, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    names = parser.parse_args().only
    jo.use_all_cores()
    for name in names:
        studies[name]()


if __name__ == "__main__":
    main()
