"""Time per allocated sample on one core: both engines, C, NumPy and the bare simulator.

On a GPU or TPU the JAX rows use one such device instead.
"""

import argparse
import itertools
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxocba as jo
from experiments.common import FIGURES, ROOT
from jaxocba import tables
from jaxocba.core import addresses
from jaxocba.loop import capturing
from tests.support.plain import algorithm_1

EXTRA, INITIAL = 300_000, 100_000
Timer = Callable[[], float]  # nanoseconds per allocated sample


def seconds(job: Callable[[], object]) -> float:
    """How long `job` takes, with its arrays ready."""
    began = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - began


def c_baseline(folder: Path, bits: int, avx2: bool) -> Timer:
    program, source = folder / f"float{bits}", ROOT / "experiments" / "ocba2s.c"
    flags = ["-O3", "-march=native", f"-DFLOAT{bits}", *(["-mno-avx512f"] if avx2 else [])]
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", program], check=True)
    return lambda: float(subprocess.check_output([program, "100"]).split()[1])


def numpy_baseline() -> float:
    """The initial stage and 30,000 steps, scaled to the full budget: every step costs the same."""
    rng = np.random.default_rng(0)

    def sample(i: int, j: int, _: int) -> float:
        return 0.45 + (i + 1) / 5000 - j / 5 + rng.random() - 0.5

    states = algorithm_1(sample, np.ones((500, 20), bool), 0.54, "ocba-2s", 10)
    start = seconds(lambda: next(states))
    steps = seconds(lambda: list(itertools.islice(states, 30_000)))
    return 1e9 * (start / EXTRA + steps / 30_000)


def engine(name: str, replications: int, record: int = 1) -> Timer:
    def job() -> jo.Study:
        return jo.replicate(
            jo.problems.benchmark(),
            key=jax.random.key(0),
            budget=INITIAL + EXTRA,
            replications=replications,
            variance="sample",
            record=record,
            engine=name,
            devices=jax.devices()[:1],
        )

    return lambda: 1e9 * seconds(job) / replications / EXTRA


def floor() -> Timer:
    """Only the simulator and its keys, for the same 400,000 samples per run."""
    problem, runs = jo.problems.benchmark(), 500

    @jax.jit
    def draw(problem: jo.Problem) -> jax.Array:
        model, numbers = capturing.model(problem).simulator, jnp.arange(500)
        streams = addresses.stream(addresses.root_key_data(jax.random.key(0)), 0, numbers)

        def add(index: jax.Array, total: jax.Array) -> jax.Array:
            return total + model.draw(streams, problem.scenarios, numbers % 20, numbers + index)

        return jax.lax.fori_loop(0, runs * (INITIAL + EXTRA) // 500, add, jnp.zeros(500))

    return lambda: 1e9 * seconds(lambda: draw(problem)) / runs / EXTRA


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="turns that each contender gets")
    parser.add_argument("--avx2", action="store_true", help="hold both compilers to AVX2")
    parser.add_argument("--out", type=Path)
    args = parser.parse_args()
    if args.avx2:
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_max_isa=AVX2"
    if hasattr(os, "sched_setaffinity"):  # before JAX starts the threads that would inherit more
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as folder:
        timers = {
            "C, float64": (c_baseline(Path(folder), 64, args.avx2), 0),
            "C, float32": (c_baseline(Path(folder), 32, args.avx2), 0),
            "level, 1000 replications": (engine("level", 1000), 1000),
            "level, 64 replications": (engine("level", 64), 64),
            "level, 20 recorded budgets": (engine("level", 224, 20), 224),
            "sequential": (engine("sequential", 64), 64),
            "simulator alone": (floor(), 500),
            "NumPy": (numpy_baseline, 0),
        }
        cold = {name: timer() for name, (timer, _) in timers.items()}
        # Turns alternate, so that a drift in the machine's speed falls on all alike.
        turns = np.array([[timer() for timer, _ in timers.values()] for _ in range(args.rounds)])
    rows = [
        {
            "contender": name,
            "ns_per_sample": np.median(times),
            "fastest": times.min(),
            "slowest": times.max(),
            "time_over_c": np.median(times / turns[:, 0]),
            "time_over_c_float32": np.median(times / turns[:, 1]),
            "compile_s": (cold[name] - np.median(times)) * runs * EXTRA / 1e9 if runs else np.nan,
            "device": jax.devices()[0].device_kind if runs else "cpu",
            "jax": jax.__version__,
        }
        for (name, (_, runs)), times in zip(timers.items(), turns.T, strict=True)
    ]
    usual = FIGURES / ("speed_avx2.csv" if args.avx2 else "speed.csv")
    tables.save(rows, args.out or usual, digits=6)
    print(tables.text(rows))


if __name__ == "__main__":
    main()
