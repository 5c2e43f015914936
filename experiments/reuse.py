"""Coverage when a run starts from samples that were drawn for another question."""

import shutil
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxocba as jo
from experiments.common import SEED, Arrays, in_parts, report
from jaxocba.tables import Row

REPLICATIONS, N, FIRST = 200, 60, 3000
_RNG = np.random.default_rng(13)
_X = _RNG.normal(size=N + 10)
MEANS = _X[:, None] + 0.3 * _RNG.normal(size=(N + 10, 3)) - 0.3 * np.arange(3)


def model(seeds: np.ndarray, scenarios: Arrays, decisions: np.ndarray) -> Arrays:
    """The two outputs share their luck, so that aiming at one selects on the other."""
    luck, mean = (
        np.random.default_rng(seeds).normal(size=len(seeds)),
        MEANS[scenarios["row"], decisions],
    )
    return {"wait": mean + luck, "cost": mean + (np.exp(luck) - np.exp(0.5)) / 2}


def problem(rows: Any = range(N), output: str = "wait", **changes: Any) -> jo.Problem:
    simulate = jo.host(model, output=output, vectorized=True, replay=False, batch=128)
    table = {"row": list(rows), "x": _X[list(rows)]}
    return jo.Problem(simulate, table, [0, 1, 2], 0.8, features=["x"]).replace(**changes)


QUESTIONS: dict[str, tuple[jo.Problem, int, dict[str, Any]]] = {
    "a threshold close by": (problem(threshold=0.6), FIRST, {}),
    "a far threshold": (problem(threshold=-0.5), FIRST, {}),
    "a far threshold, and more samples": (problem(threshold=-0.5), 4000, {}),
    "a skewed output": (problem(output="cost"), FIRST, {}),
    "the other sign": (problem(best="min", threshold=0.0), FIRST, {}),
    "ten scenarios replaced": (problem(range(10, N + 10)), 4000, {}),
    "CVaR": (problem(), FIRST, {"measure": jo.CVaR(0.8)}),
    "the surrogate": (problem(threshold=0.6), FIRST, {"policy": "surrogate"}),
}


def truth(asked: jo.Problem, measure: Any) -> float:
    best = getattr(MEANS[asked.scenarios["row"].astype(int)], asked.best)(axis=1)
    return np.mean(best > asked.threshold) if measure is None else np.sort(best)[-N // 5 :].mean()


def replicate(numbers: range) -> Arrays:
    found = np.zeros((len(numbers), len(QUESTIONS), 3))
    for row, number in enumerate(numbers):
        shared: dict[str, Any] = {"key": jax.random.key(SEED), "replication": number}
        with tempfile.TemporaryDirectory() as folder:
            jo.estimate(problem(), budget=FIRST, directory=f"{folder}/first", **shared)
            for column, (asked, budget, options) in enumerate(QUESTIONS.values()):
                copy = shutil.copytree(f"{folder}/first", f"{folder}/{column}")
                result = jo.estimate(asked, budget=budget, directory=copy, **shared, **options)
                found[row, column] = *result.interval, result.reused
    return {"found": found}


def rows() -> Iterator[Row]:
    found = in_parts("reuse", REPLICATIONS, 50, replicate)["found"].transpose(1, 2, 0)
    for (name, (asked, budget, options)), (low, high, reused) in zip(
        QUESTIONS.items(), found, strict=True
    ):
        true = truth(asked, options.get("measure"))
        yield {
            "question": name,
            "budget": budget,
            "reused": reused.mean(),
            "coverage": np.mean((low <= true + 1e-9) & (true - 1e-9 <= high)),
            "width": np.mean(high - low),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report(list(rows()), "reuse")
