"""Check at a smaller size that resampling the hospital's table gives what live runs give.

A table is itself a sample, so estimates from it are off by a little. To measure how much, the
resampled study is repeated on bootstrap copies of the table.
"""

from typing import Any

import jax
import numpy as np

import jaxocba as jo
from experiments.common import FIGURES
from jaxocba import tables

REPLICATIONS, COPIES = 64, 12
POLICIES = ("ea", "ocba-2s")
SCENARIOS = np.arange(0, 512, 9)


def estimates(problem: jo.Problem, seed: int) -> np.ndarray:
    """[policies, replications], with 50 samples per cell after the initial stage."""
    options: dict[str, Any] = {
        "budget": 60 * 6 * len(SCENARIOS),
        "variance": "sample",
        "policies": POLICIES,
    }
    studies = jo.compare(problem, key=jax.random.key(seed), replications=REPLICATIONS, **options)
    return np.array([study.probability for study in studies.values()], float)


def main() -> None:
    jo.use_all_cores()
    live, stored = (jo.problems.hospital(resample=flag) for flag in (False, True))
    live, stored = (p.replace(scenarios=p.scenarios[SCENARIOS], truth=None) for p in (live, stored))
    runs, rng = stored.simulate.runs, np.random.default_rng(0)

    def copy() -> jo.Problem:
        again = np.take_along_axis(
            runs, rng.integers(5000, size=runs.shape, dtype=np.int16), axis=2
        )
        return stored.replace(simulate=type(stored.simulate)(again))

    direct, resampled = estimates(live, 0), estimates(stored, 1)
    spread = np.std([estimates(copy(), 2 + i).mean(axis=1) for i in range(COPIES)], axis=0, ddof=1)
    rows = []
    for name, a, b, error in zip(POLICIES, direct, resampled, spread, strict=True):
        live_error = a.std(ddof=1) / REPLICATIONS**0.5
        rows.append(
            {
                "policy": name,
                "live": a.mean(),
                "live_se": live_error,
                "resampled": b.mean(),
                "resampled_se": error,
                "z": (a.mean() - b.mean()) / np.hypot(live_error, error),
                "live_sd": a.std(ddof=1),
                "resampled_sd": b.std(ddof=1),
            }
        )
    tables.save(rows, FIGURES / "figure5_live.csv", digits=6)
    print(tables.text(rows))


if __name__ == "__main__":
    main()
