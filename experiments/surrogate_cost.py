"""The surrogate's own time and memory. Each case runs in a fresh process on one core of Linux."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxocba as jo
from experiments.common import ROOT, report
from jaxocba.tables import Row

CASES = ("hospital", "1000", "10000", "100000", "table")
BUDGET, ROWS = 20_000, 100_000


def _output(key: Array, x: Array, decision: Array) -> Array:
    return x[0] + x[1] * x[2] / 2 - (decision - x[1]) ** 2 + jax.random.normal(key)


def _job(case: str) -> Callable[[], Any]:
    """A run on the hospital or on so many scenarios, or the value of information from a table."""
    rng = np.random.default_rng(0)
    if case == "table":
        a, b, c, first, second = rng.normal(size=(5, ROWS))
        table = {"a": a, "b": b, "c": c, "old": first, "new": a + b * c / 2 + second}
        return lambda: (
            jo.analyse(table, wide=["old", "new"], measure=jo.ValueOfInformation()).result
        )
    if case == "hospital":
        problem = jo.problems.hospital(resample=True)
    else:
        problem = jo.Problem(_output, rng.normal(size=(int(case), 3)), np.linspace(-1, 1, 10), 1.5)
    return lambda: jo.estimate(problem, key=jax.random.key(0), budget=BUDGET, policy="surrogate")


def measure(case: str) -> Row:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    job, times = _job(case), []
    for _ in range(1 if case == "table" else 2):  # A table is analysed once, compiling and all.
        start = time.perf_counter()
        n, k = jax.block_until_ready(job().counts).shape
        times.append(time.perf_counter() - start)
    first, later = times[0], times[-1]
    return {
        "case": case,
        "scenarios": n,
        "decisions": k,
        "compile_seconds": first - later if len(times) > 1 else np.nan,
        "seconds": later,
        "us_per_cell": 1e6 * later / (n * k),
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }


def main() -> None:
    if len(sys.argv) > 1:
        return print(json.dumps(measure(sys.argv[1])))
    commands = ([sys.executable, "-m", "experiments.surrogate_cost", case] for case in CASES)
    rows = [json.loads(subprocess.check_output(command, cwd=ROOT)) for command in commands]
    report(rows, "surrogate_cost")


if __name__ == "__main__":
    main()
