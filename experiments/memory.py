"""Memory over 500 calls of `estimate`, each with a new lambda. It needs Linux."""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxocba as jo
from experiments.common import report
from jaxocba.tables import Row

CALLS = 500


def usage(calls: int) -> Row:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    maps = len(Path("/proc/self/maps").read_text().splitlines())
    return {"calls": calls, "megabytes": round(pages * 4096 / 1e6), "maps": maps}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=40, help="how many differ, and so compile")
    models, rows = parser.parse_args().models, []
    for call in range(CALLS):
        shift = call * models // CALLS / 1000
        problem = jo.Problem(
            lambda key, s, d, shift=shift: s + d + shift + jax.random.normal(key),
            np.arange(8.0),
            [0, 0.5],
            5,
        )
        jo.estimate(problem, key=jax.random.key(call), budget=200)
        if call + 1 in (1, 50, 100, 250, CALLS):
            rows.append(usage(call + 1))
    report(rows, "memory")


if __name__ == "__main__":
    main()
