"""How time and memory grow with cores, scenarios, budget and replications.

Every case runs in a fresh process, pinned to its cores, so this needs Linux.
"""

import json
import os
import resource
import subprocess
import sys
from typing import NamedTuple

import jax

import jaxocba as jo
from experiments.common import FIGURES, ROOT
from experiments.speed import seconds
from jaxocba import tables

FIRST_ESTIMATE = """
import jax, jax.numpy as jnp, jaxocba as jo
simulate = lambda key, scenario, decision: scenario * decision + jax.random.normal(key)
problem = jo.Problem(simulate, jnp.linspace(0, 1, 100), jnp.arange(5.0), 0.5)
jo.estimate(problem, key=jax.random.key(0), budget=50_000).probability.block_until_ready()
"""


class Case(NamedTuple):
    cores: int
    scenarios: int
    budget: int
    replications: int  # 0 for one `estimate`


CASES = (
    Case(1, 500, 400_000, 256),
    Case(1, 500, 400_000, 896),
    Case(2, 500, 400_000, 896),
    Case(1, 500, 4_000_000, 32),
    Case(1, 500, 16_000_000, 32),
    Case(1, 500, 500_000, 0),
    Case(1, 100_000, 100_000_000, 0),
    Case(2, 100_000, 100_000_000, 0),
    Case(2, 100_000, 300_000_000, 0),
)


def measure(case: Case) -> dict[str, float]:
    """Run a case in this process: once to compile, and again for the time."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: case.cores])
    jo.use_all_cores()
    problem, key = jo.problems.benchmark(scenarios=case.scenarios), jax.random.key(0)

    def job() -> jo.Result | jo.Study:
        if case.replications:
            return jo.replicate(
                problem, key=key, budget=case.budget, replications=case.replications
            )
        return jo.estimate(problem, key=key, budget=case.budget, record=1)

    discarded = float(job().discarded.mean())
    samples = case.budget * max(case.replications, 1)
    time = min(seconds(job) for _ in range(9 if samples < 1e7 else 1))
    return {
        "seconds": time,
        "ns_per_sample": 1e9 * time / samples,
        "discarded_share": discarded / case.budget,
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }


def main() -> None:
    if len(sys.argv) > 1:
        return print(json.dumps(measure(Case(*map(int, sys.argv[1:])))))
    first = seconds(lambda: subprocess.check_call([sys.executable, "-c", FIRST_ESTIMATE], cwd=ROOT))
    print(f"A first small estimate, from starting Python: {first:.1f} s", flush=True)
    rows = []
    for case in CASES:
        command = [sys.executable, "-m", "experiments.scaling", *map(str, case)]
        rows.append(case._asdict() | json.loads(subprocess.check_output(command, cwd=ROOT)))
    tables.save(rows, FIGURES / "scaling.csv", digits=6)
    print(tables.text(rows))


if __name__ == "__main__":
    main()
