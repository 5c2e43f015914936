"""The surrogate's own time and memory. Each case runs in a fresh process on one core of Linux."""

import json
import os
import resource
import subprocess
import sys

import jax
import numpy as np
from jax import Array

import jaxocba as jo
from experiments.common import ROOT, report
from experiments.speed import seconds

SCENARIOS = (0, 1000, 10_000, 100_000)  # 0 for the hospital
BUDGET = 20_000


def _output(key: Array, x: Array, decision: Array) -> Array:
    return x[0] + x[1] * x[2] / 2 - (decision - x[1]) ** 2 + jax.random.normal(key)


def measure(n: int) -> dict[str, float]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    problem = jo.problems.hospital(resample=True)
    if n:
        scenarios = np.random.default_rng(0).normal(size=(n, 3))
        problem = jo.Problem(_output, scenarios, np.linspace(-1, 1, 10), 1.5)

    def job() -> jo.Result:
        return jo.estimate(problem, key=jax.random.key(0), budget=BUDGET, policy="surrogate")

    first, later = seconds(job), min(seconds(job) for _ in range(1 if n > 1000 else 5))
    return {
        "scenarios": problem.shape[0],
        "decisions": problem.shape[1],
        "compile_seconds": first - later,
        "seconds": later,
        "us_per_cell": 1e6 * later / (problem.shape[0] * problem.shape[1]),
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }


def main() -> None:
    if len(sys.argv) > 1:
        return print(json.dumps(measure(int(sys.argv[1]))))
    commands = ([sys.executable, "-m", "experiments.surrogate_cost", str(n)] for n in SCENARIOS)
    rows = [json.loads(subprocess.check_output(command, cwd=ROOT)) for command in commands]
    report(rows, "surrogate_cost")


if __name__ == "__main__":
    main()
