"""Compare the device with the reference, then time some runs on it. Exits with 1 on a fault."""

import argparse
import functools
import platform
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxocba as jo
from jaxocba import reference, tables
from jaxocba.cli import options
from jaxocba.core import activity
from jaxocba.core.arrays import take
from jaxocba.core.status import SimulationError
from jaxocba.loop.truth import true_value

_TREATMENTS_EVPPI = 536.52  # The last check's problem has this true value of information.
_USUAL_RMSE = 0.004, 0.015  # The benchmark's study passes if its final RMSE is between these.
_MAX_RELATIVE_WIDTH = 0.6  # An interval passes only if it is narrower than this times the truth.
# In float32, scores that nearly tie may be ordered differently, which moves a few samples.
_MAX_SHARE_MOVED = 0.01
_MAX_DIFFERENCE_OF_MEANS = 1e-5  # in the cells that got the same samples


class Agreement(NamedTuple):
    """How an engine's runs on the device differ from those of `jaxocba.reference` on the CPU.

    Attributes:
        samples_moved: the share of the allocated samples that went to another cell.
        difference_of_means: the largest, among the cells that got the same samples.
    """

    engine: str
    samples_moved: float
    difference_of_means: float

    @property
    def outcome(self) -> str:
        is_close = self.difference_of_means <= _MAX_DIFFERENCE_OF_MEANS
        return "ok" if is_close and self.samples_moved <= _MAX_SHARE_MOVED else "WRONG ANSWER"


class Check(NamedTuple):
    """A job to time, and a test of what it returns."""

    name: str
    job: Callable[[], Any]
    is_right: Callable[[Any], bool]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(out=None)


def run(args: argparse.Namespace) -> str:
    device = jax.devices()[0]
    with activity.shown("comparing the device with the reference"):
        compared = [x._asdict() | {"outcome": x.outcome} for x in _agreements()]
    agrees = all(row["outcome"] == "ok" for row in compared)
    rows = [_timed(*check) for check in _checks()] if agrees else []
    system = {
        "device": f"{device.platform}: {device.device_kind}",
        "devices": jax.device_count(),
        "jaxocba": jo.__version__,
        "jax": jax.__version__,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
    }
    head = ", ".join(f"{name} {value}" for name, value in system.items())
    times = tables.text(rows) if agrees else "Nothing was timed."
    text = f"{head}\n\nAgainst the reference on the CPU:\n{tables.text(compared)}\n\n{times}"
    text = options.json_or_text(args, system | {"reference": compared, "checks": rows}, text)
    if any(row["outcome"] != "ok" for row in compared + rows):
        raise SimulationError(f"a check failed\n{text}")
    return text


def _agreements() -> list[Agreement]:
    """Run OCBA-2S on a small benchmark, by the reference and by each engine."""
    problem = jo.problems.benchmark(threshold=0.5, scenarios=64, decisions=4, spacing=0.05)
    initial, allocated = 10, 10_000
    budget = initial * problem.shape[0] * problem.shape[1] + allocated

    def sample(i: jax.Array, j: jax.Array, index: jax.Array) -> jax.Array:
        key = jo.sample_key(jax.random.key(0), scenario=i, decision=j, index=index)
        return problem.simulate(key, take(problem.scenarios, i), take(problem.decisions, j))

    with jax.default_device(_cpu()):
        right = reference.ocba_2s(sample, problem.shape, problem.threshold, budget, initial)
    counts, means = np.asarray(right.counts), np.asarray(right.means)

    def on_engine(engine: str, replication: Any = 0) -> tuple[jax.Array, jax.Array]:
        settings: dict[str, Any] = {"initial": initial, "variance": "sample", "engine": engine}
        key = jax.random.key(0)
        result = jo.estimate(problem, key=key, budget=budget, replication=replication, **settings)
        return result.counts, result.means

    def agreement(name: str, found_counts: jax.Array, found_means: jax.Array) -> Agreement:
        moved = np.asarray(found_counts) - counts
        difference = np.abs(np.asarray(found_means) - means).max(where=moved == 0, initial=0)
        return Agreement(name, float(np.abs(moved).sum() / 2 / allocated), float(difference))

    batch_counts, batch_means = jax.vmap(functools.partial(on_engine, "level"))(np.array([1, 0]))
    return [
        agreement("level, in a batch", batch_counts[1], batch_means[1]),
        agreement("sequential", *on_engine("sequential")),
    ]


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise ValueError("the reference runs on the CPU: add `cpu` to JAX_PLATFORMS") from error


def _timed(name: str, job: Callable[[], Any], is_right: Callable[[Any], bool]) -> tables.Row:
    """Run a job twice, so that only the first time includes compiling, and judge its answer."""
    seconds = [np.nan, np.nan]
    with activity.shown(f"checking: {name}"):
        try:
            for turn in range(2):
                began = time.perf_counter()
                result = jax.block_until_ready(job())
                seconds[turn] = round(time.perf_counter() - began, 3)
            outcome = "ok" if is_right(result) else "WRONG ANSWER"
        except Exception as error:  # The other checks may still tell us something.
            outcome = f"FAILED: {error!r:.200}"
    return {
        "check": name,
        "first_seconds": seconds[0],
        "again_seconds": seconds[1],
        "outcome": outcome,
    }


def _checks() -> Iterator[Check]:
    put = jo.problems.put()
    key = jax.random.key(0)

    def estimate(problem: jo.Problem, budget: int, **settings: Any) -> jo.Result:
        return jo.estimate(problem, key=key, budget=budget, confidence=0.999, **settings)

    def on_engine(engine: str) -> jo.Result:
        return estimate(put, 270_000, engine=engine)

    def study() -> jo.Study:
        return jo.replicate(jo.problems.benchmark(), key=key, budget=400_000, replications=64)

    def surrogate() -> jo.Result:
        return estimate(put, 10_000, policy="surrogate")

    def information() -> jo.Result:
        return estimate(jo.problems.treatments((7, 16)), 10_000, measure=jo.ValueOfInformation())

    def agrees_with_level_engine(result: jo.Result) -> bool:
        differs = on_engine("level").counts != result.counts
        return bool(np.mean(differs) < 0.01)  # In float32, near ties may be broken differently.

    def has_usual_error(study: jo.Study) -> bool:
        low, high = _USUAL_RMSE
        return bool(low < study.errors().rmse.value[-1] < high)

    truth = true_value(put)
    yield Check("one run", lambda: on_engine("level"), _covers(truth))
    yield Check("the same, sequential", lambda: on_engine("sequential"), agrees_with_level_engine)
    yield Check("64 replications", study, has_usual_error)
    yield Check("the surrogate", surrogate, _covers(truth))
    yield Check("a value of information", information, _covers(_TREATMENTS_EVPPI))


def _covers(truth: Any) -> Callable[[jo.Result], bool]:
    """Return a test that an interval holds `truth`, and is too narrow to do so trivially."""

    def test(result: jo.Result) -> bool:
        low, high = result.interval
        return bool(low <= truth <= high < low + _MAX_RELATIVE_WIDTH * truth)

    return test
