"""How often the 95% interval holds P*, at a fixed budget and when a tolerance stops the run."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxocba as jo
from experiments import learned
from experiments.common import replicated, report, run_sections
from jaxocba.loop.preparing import initial_cost
from jaxocba.tables import Row
from tests.support import awkward, constant, landscapes


def measure(name: str, problem: jo.Problem, replications: int, **options: Any) -> Row:
    study = replicated(name, problem, replications, confidence=0.95, **options)
    low, high = np.asarray(study.interval, float).T
    row = {
        "case": name,
        "policy": options.get("policy", "ocba-2s"),
        "budget": options["budget"],
        "truth": float(np.asarray(study.truth)),
        "estimate": float(study.value.mean()),
        "coverage": float(study.coverage().value),
        "low": low.mean(),
        "high": high.mean(),
        "width": np.mean(high - low),
        "widest": np.max(high - low),
    }
    if "tolerance" not in options:
        return row
    stopped = np.mean(study.samples < options["budget"])
    return row | {
        "tolerance": options["tolerance"],
        "stopped": stopped,
        "samples": study.samples.mean(),
    }


def fixed() -> Iterator[Row]:
    for group, name, problem, extra in learned.cases():
        for part in (extra // 10, extra) if group == "paper" else ():
            yield measure(name, problem, 1000, budget=initial_cost(problem, 10) + part)
    for name, problem in awkward.problems().items():
        for policy in ("ocba-2s", "threshold-bandit"):
            yield measure(name, problem, 1000, budget=100_000, policy=policy)


def families() -> Iterator[Row]:
    for budget in (12_000, 80_000):  # 15 and 100 samples a cell
        for name, problem in landscapes.held_out().items():
            row = measure(name, problem, 200, budget=budget)
            yield {column: row[column] for column in ("case", "budget", "coverage", "width")}


def stopping() -> Iterator[Row]:
    yield measure("put", jo.problems.put(), 500, budget=1_000_000, tolerance=0.03)
    cases = awkward.problems()
    for name, tolerance in (
        ("lognormal noise, skewness 6", 0.2),
        ("events, rates near 1%", 0.4),
        ("ten groups, one on the threshold", 0.12),
    ):
        yield measure(name, cases[name], 250, budget=1_000_000, tolerance=tolerance)
    # Only a mistake can close this interval, and there are 80 checks at which to make one.
    few = awkward.tabled(np.array([[-1.0], [-0.5], [0.0], [0.5], [1.0]]), n=5)
    yield measure("five scenarios, one on the threshold", few, 500, budget=100_000, tolerance=0.1)


def misleading() -> Iterator[Row]:
    for name, problem in (
        constant.problems() | {"a rare loss, 16 cells": constant.unseen_loss()}
    ).items():
        budget = 100_000 if "rare loss" in name else 20_000
        for initial in (10, 3):
            row = measure(name, problem, 200, budget=budget, initial=initial) | {"initial": initial}
            stopped = measure(name, problem, 200, budget=budget, initial=initial, tolerance=0.3)
            yield row | {f"tolerance_{x}": stopped[x] for x in ("coverage", "width", "stopped")}


def lake() -> Iterator[Row]:
    problem, deviations = constant.lake()
    for budget in (540, 1000, 3000):
        keys = jax.random.split(jax.random.key(0), 200)
        runs = jax.vmap(lambda key, b=budget: jo.estimate(problem, key=key, budget=b, initial=3))(
            keys
        )
        ratios = np.median(runs.standard_errors * np.sqrt(runs.counts) / deviations, axis=(1, 2))
        yield measure("lake", problem, 200, budget=budget, initial=3) | {
            "open": float(np.mean(~runs.settled)),
            "error_ratio": np.median(ratios),
            "error_ratio_95": np.quantile(ratios, 0.95),
        }


if __name__ == "__main__":
    run_sections(
        __doc__,
        fixed=lambda: report(list(fixed()), "coverage"),
        families=lambda: report(list(families()), "coverage_families"),
        stopping=lambda: report(list(stopping()), "stopping"),
        misleading=lambda: report(list(misleading()), "misleading"),
        lake=lambda: report(list(lake()), "lake"),
    )
