"""What each workaround for XLA and each special case of the planner is worth on one core.

Each is switched off alone, on a job that it is meant for. The variants of a job take turns, and the
table has the median ratio of their CPU times to that with everything on. A job that is timed with
its compilation has only one turn.
"""

import argparse
import contextlib
import operator
import os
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
from jaxocba import _xla, learning
from jaxocba._xla import compiling, fusion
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
            "sparse_replay": in_layout(sparse_replay=False),
            "newer emitters for many lanes": replaced(engine, _MOST_LANES_FOR_OLDER_EMITTERS=2**16),
        },
    )
    yield Job(
        "sampled scenarios, 8 runs",
        study(insurer, 200_000, 8),
        {
            "tiers": replaced(planning, tiers=lambda *args: ()),
            "few lanes if sampled": replaced(
                planning, _lanes=lambda work, device: lanes(work._replace(growing=False), device)
            ),
            "long blocks if sampled": replaced(planning, _SHORTEST_BLOCK_IF_GROWING=0),
        },
    )
    yield Job(
        "put, 16 sequential runs",
        study(put, 60_000, 16, engine="sequential"),
        {"a single step is not grouped": lambda: mock.patch.object(step, "operator", _GROUPING)},
    )
    hosted = jo.Problem(jo.host(_on_host), np.linspace(-1, 1, 20), [0.0, 0.5], 0.0)
    yield Job(
        "a Python simulator", one(hosted, 4000), workarounds("synchronous_device", "one_kernel")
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


_GROUPING = mock.Mock(call=fusion.grouped_call, or_=operator.or_)


def _on_host(rng: np.random.Generator, mean: float, shortfall: float) -> float:
    return mean - shortfall + rng.normal()


def ratios(job: Job) -> dict[str, Any]:
    """Each switch's time over that with none."""
    switches: dict[str, Switch] = {"": contextlib.nullcontext, **job.switches}

    def seconds(name: str) -> float:
        if job.first:
            compiling._jit_cache.clear()
            jax.clear_caches()
        # Compiled code is kept by the contents of `OFF`, so this gives each variant its own.
        with switches[name](), _off(f"variant {name}"):
            began = time.process_time()
            result = job.call()
            jax.block_until_ready(
                (getattr(result, "path", None), getattr(result, "interval", None))
            )
            return time.process_time() - began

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


def rows() -> Iterator[Row]:
    for job in jobs():
        path = RUNS / "workarounds" / f"{fingerprint(job.name, job.first, list(job.switches))}.npz"
        found = checkpoint(path, lambda job=job: ratios(job))  # type: ignore[misc]
        for name, ratio in zip(job.switches, found["ratios"], strict=True):
            row = {"switched_off": name, "job": job.name, "with_compiling": job.first}
            row |= {"seconds_with_all_on": float(found["seconds"]), "time_ratio": float(ratio)}
            print(row, flush=True)
            yield row


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    # All the variants of a job must stay compiled.
    room = {"MAX_ENTRIES": 999, "MAX_ENTRIES_OF_DELETED_MODELS": 999, "_MAX_MEMORY_MAPS": 60_000}
    with replaced(compiling, **room)():
        report(list(rows()), "workarounds")


if __name__ == "__main__":
    main()
