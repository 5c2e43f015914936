"""What driving a Python simulator costs in time, and what a second worker gains."""

import tempfile
import time
from typing import Any

import jax
import numpy as np

import jaxocba as jo
from experiments.common import FIGURES
from experiments.speed import seconds
from jaxocba import tables


def free(rng: np.random.Generator, scenario: float, decision: float) -> float:
    return scenario - decision + rng.random()


def slow(rng: np.random.Generator, scenario: float, decision: float) -> float:
    """Keeps a core busy for 20 ms."""
    until = time.thread_time() + 0.02
    while time.thread_time() < until:
        pass
    return free(rng, scenario, decision)


def run(simulate: Any, n: int, k: int, budget: int, directory: str | None = None) -> float:
    problem = jo.Problem(simulate, np.linspace(0, 0.1, n), np.arange(k) / 5, 0.55)
    options: dict[str, Any] = {"key": jax.random.key(0), "initial": 2, "directory": directory}
    return seconds(lambda: jo.estimate(problem, budget=budget, **options))


def main() -> None:
    run(jo.host(free), 500, 20, 20_100)  # to compile
    run(jo.host(free, batch=16), 10, 2, 300)
    # The initial stage is cheaper per sample, so time the 30,000 samples that follow it.
    serial = run(jo.host(free), 500, 20, 50_000) - run(jo.host(free), 500, 20, 20_100)
    run(jo.host(free), 10, 2, 300)
    with tempfile.TemporaryDirectory() as folder:
        stored = run(jo.host(free), 10, 2, 5000, folder)
    one, two = (run(jo.host(slow, workers=count), 10, 2, 1500) for count in (1, 2))
    rows = [
        {"measure": "microseconds per serial sample", "value": 1e6 * serial / 29_900},
        {"measure": "the same with a run directory", "value": 1e6 * stored / 5000},
        {"measure": "seconds for 1500 samples of 20 ms on one worker", "value": one},
        {"measure": "the same on two workers", "value": two},
        {"measure": "speed-up", "value": one / two},
    ]
    tables.save(rows, FIGURES / "host.csv", digits=6)
    print(tables.text(rows))


if __name__ == "__main__":
    main()
