"""What each workaround for XLA and each special case of the planner is worth on one core.

Each is switched off alone, on a job that it is meant for. The variants of a job take turns, and the
table has the median ratio of their CPU times to that with everything on. A job that is timed with
its compilation has only one turn.
"""

import argparse
import contextlib
import operator
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxocba as jo
from experiments.common import RUNS, checkpoint, fingerprint, report
from experiments.engine_choice import one_hungry_cell
from jaxocba import _xla, learning
from jaxocba._xla import compiling, fusion
from jaxocba.core.devices import cores
from jaxocba.engines import engine, planning, round_robin, speculation, step
from jaxocba.tables import Row

Switch = Callable[[], contextlib.AbstractContextManager[Any]]
TURNS = 5


class Job(NamedTuple):
    """A call to time, and what to switch off. With `first`, its time includes compiling."""

    name: str
    call: Callable[[], Any]
    switches: dict[str, Switch]
    first: bool = False


@contextlib.contextmanager
def _off(name: str) -> Iterator[None]:
    _xla.OFF.add(name)
    try:
        yield
    finally:
        _xla.OFF.remove(name)


def workarounds(*names: str) -> dict[str, Switch]:
    return {name: lambda name=name: _off(name) for name in names}  # type: ignore[misc]


def replaced(module: Any, **values: Any) -> Switch:
    return lambda: mock.patch.multiple(module, **values)


def in_layout(**fields: Any) -> Switch:
    layout = planning.layout
    return replaced(planning, layout=lambda *args: layout(*args)._replace(**fields))


def _fenced_call(function: Callable[..., Any], *args: Any) -> Any:
    return fusion.fence(function(*args))


def jobs() -> Iterator[Job]:
    key, lanes = jax.random.key(0), planning._lanes
    benchmark, put, insurer = (
        jo.problems.benchmark(),
        jo.problems.put(),
        jo.problems.insurer(252.76),
    )

    def study(problem: Any, budget: int, runs: int, **settings: Any) -> Callable[[], Any]:
        return lambda: jo.replicate(problem, key=key, budget=budget, replications=runs, **settings)

    def one(problem: jo.Problem, budget: int, **settings: Any) -> Callable[[], Any]:
        return lambda: jo.estimate(problem, key=key, budget=budget, **settings)

    yield Job(
        "benchmark, 64 runs",
        study(benchmark, 400_000, 64, record=14),
        workarounds("batch_max", "fence", "unroll", "lanes", "threefry", "wide_vectors")
        | {
            "grouped calls": replaced(step, grouped_call=_fenced_call),
            "cut_run_by_run": in_layout(cut_run_by_run=False),
        },
    )
    yield Job(
        "benchmark, 64 runs of ea",
        study(benchmark, 400_000, 64, record=14, policy="ea"),
        {"round robin": replaced(round_robin, turn_length=lambda stage: None)},
    )
    yield Job(
        "put, 250 runs of psc-ocba",
        study(put, 120_000, 250, record=14, policy="psc-ocba"),
        {
            "one lane": replaced(planning, _SMALL_SCENARIOS=0),
            "narrow tables": replaced(planning, _NARROW_DECISIONS=0),
            "vectorised argmax": replaced(
                speculation, _top_scenario=lambda level: lax.argmax(level, 0, jnp.int32)[None]
            ),
        },
    )
    yield Job(
        "benchmark, 8 runs of 16 million",
        study(benchmark, 16_000_000, 8),
        {"coarse": in_layout(coarse=False)},
    )
    yield Job(
        "32 random problems",
        study(learning.random_problem, 100_000, 32),
        {"uneven runs": replaced(planning, _UNEVEN_LANE_DIVISOR=1)},
    )
    yield Job(
        "10,000 scenarios, one run",
        one(jo.problems.benchmark(scenarios=10_000), 12_000_000),
        {
            "throttled": in_layout(throttled=False),
            "newer emitters for many lanes": replaced(engine, _MOST_LANES_FOR_OLDER_EMITTERS=2**16),
        },
    )
    yield Job(
        "one hungry cell, one run",
        one(one_hungry_cell(), 300_000),
        {"throttled": in_layout(throttled=False)},
    )
    yield Job(
        "sampled scenarios, one run",
        one(insurer, 300_000),
        {"sparse_replay": in_layout(sparse_replay=False)},
    )
    yield Job(
        "sampled scenarios, 8 runs",
        study(insurer, 200_000, 8),
        {
            "tiers": replaced(planning, tiers=lambda *args: ()),
            "few lanes if sampled": replaced(
                planning, _lanes=lambda work, device: lanes(work._replace(growing=False), device)
            ),
        },
    )
    yield Job(
        "put, 16 sequential runs",
        study(put, 60_000, 16, engine="sequential"),
        {"a single step is not grouped": lambda: mock.patch.object(step, "operator", _GROUPING)},
    )
    yield Job("put, one short run", one(put, 25_000), workarounds("structure"))
    yield Job(
        "put, one short run",
        one(put, 25_000),
        workarounds("older_emitters", "fast_compile")
        | {"sequential if short": replaced(planning, _FEWEST_STEPS_FOR_LEVEL=0)},
        first=True,
    )
    yield Job(
        "put, 8 runs of six policies",
        lambda: jo.compare(put, key=key, budget=270_000, replications=8),
        {"one engine if brief": replaced(planning, is_brief=lambda samples: False)},
        first=True,
    )


def jobs_on_all_cores() -> Iterator[Job]:
    """The workarounds that concern threads."""
    key = jax.random.key(0)
    hosted = jo.Problem(jo.host(_on_host), np.linspace(-1, 1, 20), [0.0, 0.5], 0.0)
    yield Job(
        "a Python simulator",
        lambda: jo.estimate(hosted, key=key, budget=4000),
        workarounds("one_kernel"),
    )

    def surrogate_on_busy_cores() -> jo.Result:
        spin = [sys.executable, "-c", "while True: pass"]
        others = [subprocess.Popen(spin) for _ in range(cores())]
        try:
            return jo.estimate(jo.problems.put(), key=key, budget=1000, policy="surrogate")
        finally:
            for process in others:
                process.kill()
                process.wait()

    yield Job("the surrogate, on busy cores", surrogate_on_busy_cores, workarounds("blas"))


_GROUPING = mock.Mock(call=fusion.grouped_call, or_=operator.or_)


def _on_host(rng: np.random.Generator, mean: float, shortfall: float) -> float:
    return mean - shortfall + rng.normal()


def ratios(job: Job, clock: Callable[[], float]) -> dict[str, Any]:
    """Each switch's time over that with none."""
    switches: dict[str, Switch] = {"": contextlib.nullcontext, **job.switches}

    def seconds(name: str) -> float:
        if job.first:
            compiling._jit_cache.clear()
            jax.clear_caches()
        # Compiled code is kept by the contents of `OFF`, so this gives each variant its own.
        with switches[name](), _off(f"variant {name}"):
            began = clock()
            result = job.call()
            jax.block_until_ready(
                (getattr(result, "path", None), getattr(result, "interval", None))
            )
            return clock() - began

    def turn() -> list[float]:
        return [seconds(name) for name in switches]

    if job.first:
        seconds("")  # This imports what the job needs.
        times = np.array([turn()])
    else:
        turn()  # This compiles.
        times = np.array([turn() for _ in range(TURNS)])
    compiling._jit_cache.clear()
    return {
        "seconds": np.median(times[:, 0]),
        "ratios": np.median(times / times[:, :1], axis=0)[1:],
    }


def rows(all_jobs: Iterator[Job], clock: Callable[[], float]) -> Iterator[Row]:
    for job in all_jobs:
        path = RUNS / "workarounds" / f"{fingerprint(job.name, job.first, list(job.switches))}.npz"
        found = checkpoint(path, lambda job=job: ratios(job, clock))  # type: ignore[misc]
        for name, ratio in zip(job.switches, found["ratios"], strict=True):
            row = {"switched_off": name, "job": job.name, "with_compiling": job.first}
            row |= {"seconds_with_all_on": float(found["seconds"]), "time_ratio": float(ratio)}
            print(row, flush=True)
            yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--threads", action="store_true", help="time those for threads, on all cores"
    )
    threads = parser.parse_args().threads
    if not threads and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    # All the variants of a job must stay compiled.
    room = {"MAX_ENTRIES": 999, "MAX_ENTRIES_OF_DELETED_MODELS": 999, "_MAX_MEMORY_MAPS": 60_000}
    with replaced(compiling, **room)():
        if threads:
            report(list(rows(jobs_on_all_cores(), time.perf_counter)), "workarounds_threads")
        else:
            report(list(rows(jobs(), time.process_time)), "workarounds")


if __name__ == "__main__":
    main()
