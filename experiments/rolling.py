"""How busy rolling workers are, in real time, and what rolling costs in accuracy, on a clock."""

import itertools
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxocba as jo
from experiments.common import SEED, Arrays, in_parts, report, run_sections
from jaxocba.tables import Row
from tests.support.hosted import on_a_clock

REPLICATIONS, N, THRESHOLD = 100, 40, 0.5
_RNG = np.random.default_rng(14)
_X = np.sort(_RNG.normal(size=N))
MEANS = _X[:, None] / 2 + 0.1 * _RNG.normal(size=(N, 2)) - [0, 0.3]
TRUTH = MEANS.max(axis=1) > THRESHOLD


def problem(simulate: Any) -> jo.Problem:
    return jo.Problem(simulate, {"row": range(N), "x": _X}, [0, 1], THRESHOLD, features=["x"])


def call(
    rng: np.random.Generator, scenario: Any, decision: int, linked: bool
) -> tuple[float, float]:
    """The output, and a lognormal duration with sigma 1 and mean 1. If `linked`, from one draw."""
    luck, other = rng.normal(size=2)
    return MEANS[scenario["row"], decision] + luck, np.exp((luck if linked else other) - 0.5)


def busy() -> Iterator[Row]:
    """From the first call's start to the last one's end. Calls sleep, on threads."""
    for policy, (workers, mean) in itertools.product(
        ("ocba-2s", "surrogate"), ((16, 0.05), (64, 0.2))
    ):
        spans: list[tuple[float, float]] = []

        def sleeping(*rows: Any, spans: Any = spans, mean: float = mean) -> float:
            (output, duration), start = call(*rows, linked=False), time.monotonic()  # type: ignore[misc]
            time.sleep(mean * duration)
            spans.append((start, mean * duration))
            return output

        with ThreadPoolExecutor(workers) as pool, tempfile.TemporaryDirectory() as folder:
            simulate = jo.host(sleeping, executor=pool, batch=workers, rolling=True)
            options: dict[str, Any] = {"budget": 12_000, "policy": policy, "directory": folder}
            jo.estimate(problem(simulate), key=jax.random.key(SEED), **options)
        starts, durations = np.transpose(spans)
        share = durations.sum() / workers / (np.max(starts + durations) - starts.min())
        yield {"policy": policy, "workers": workers, "mean_seconds": mean, "busy": share}


def accuracy() -> Iterator[Row]:
    cases = [("ocba-2s", 1, False, False), ("surrogate", 64, False, False)]
    cases += [
        ("ocba-2s", w, *x) for w in (16, 64) for x in ((False, False), (True, False), (True, True))
    ]
    cases += [("surrogate", 64, True, True)]
    for policy, workers, rolling, linked in sorted(cases):

        def one(number: int, case: Any = (policy, workers, rolling, linked)) -> list[Any]:
            policy, workers, rolling, linked = case
            hosted = problem(jo.host(batch=workers, rolling=rolling))
            options = {"key": jax.random.key(SEED), "replication": number, "policy": policy}
            with jo.Session(hosted, budget=2000, **options) as session:
                _, share = on_a_clock(
                    session,
                    lambda x: call(np.random.default_rng(x.seed), x.scenario, x.decision, linked),
                    workers,
                )
                result = session.result()
            return [result.value, *result.interval, np.mean(result.exceeds != TRUTH), share]

        def compute(numbers: range, one: Any = one) -> Arrays:
            return {"found": np.array(list(map(one, numbers)), float)}

        name = f"rolling {policy} {workers} {rolling} {linked}"
        value, low, high, wrong, share = in_parts(name, REPLICATIONS, 100, compute)["found"].T
        yield {
            "policy": policy,
            "workers": workers,
            "rolling": rolling,
            "slow_are_large": linked,
            "busy": share.mean(),
            "bias": value.mean() - TRUTH.mean(),
            "rmse": np.sqrt(np.mean((value - TRUTH.mean()) ** 2)),
            "misclassified": wrong.mean(),
            "misclassified_se": wrong.std() / REPLICATIONS**0.5,
            "coverage": np.mean((low <= TRUTH.mean() + 1e-9) & (TRUTH.mean() - 1e-9 <= high)),
            "width": np.mean(high - low),
        }


if __name__ == "__main__":
    run_sections(
        __doc__,
        busy=lambda: report(list(busy()), "rolling_busy"),
        accuracy=lambda: report(list(accuracy()), "rolling"),
    )
