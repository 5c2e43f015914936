"""The default engine's time and spare samples in one run, beside those of each engine."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

import jaxocba as jo
from experiments.common import report, run_sections
from experiments.speed import seconds
from jaxocba.tables import Row


def _plain(key: Array, mean: Array, decision: Array) -> Array:
    return mean - decision + jax.random.normal(key)


def _costly(key: Array, mean: Array, decision: Array) -> Array:
    return mean - decision + jnp.sin(jax.random.normal(key, (500,))).sum() / 15


def one_hungry_cell(simulate: Any = _plain) -> jo.Problem:
    """One cell lies on the threshold and all others far below, so it takes most of the budget."""
    return jo.Problem(simulate, np.append(0, np.linspace(-3, 1, 500)[1:] - 3), [0, 0.5], 0.0)


def cases() -> Iterator[tuple[str, jo.Problem, dict[str, Any]]]:
    insurer = jo.problems.insurer().replace(scenarios=ndtri((np.arange(1000) + 0.5) / 1000))
    spread, usual = np.linspace(-3, 1, 500), {"budget": 300_000}
    yield "put", jo.problems.put(), usual
    yield "benchmark", jo.problems.benchmark(), {"budget": 400_000}
    yield "insurer, VaR at 99.5%", insurer, usual | {"measure": jo.VaR(0.995)}
    yield "insurer, VaR at 90%", insurer, usual | {"measure": jo.VaR(0.9)}
    yield "twelve scenarios", jo.Problem(_plain, spread[::42], [0, 0.5], 0.0), usual
    yield "one hungry cell", one_hungry_cell(), usual
    yield "costly", jo.Problem(_costly, spread, [0, 0.5], 0.0), {"budget": 100_000}
    yield "costly, one hungry cell", one_hungry_cell(_costly), {"budget": 100_000}
    yield "sampled scenarios", jo.problems.insurer(252.76), usual


def grid() -> Iterator[Row]:
    for name, problem, options in cases():

        def run(engine: str, seed: int, case: Any = (problem, options)) -> jo.Result:
            return jo.estimate(case[0], key=jax.random.key(seed), engine=engine, **case[1])

        engines = "auto", "level", "sequential"
        spare = max(int(run("auto", seed).discarded) for seed in range(3)) / options["budget"]
        turns = [[seconds(lambda x=x, s=s: run(x, s)) for x in engines] for s in (0, 0, 1, 2)]  # type: ignore[misc]
        times = np.sum(turns[1:], axis=0) / 3
        row = {"case": name, **dict(zip(engines, times.tolist(), strict=True))}
        print(
            row := row | {"auto_over_best": times[0] / times[1:].min(), "spare": spare}, flush=True
        )
        yield row


if __name__ == "__main__":
    run_sections(__doc__, grid=lambda: report(list(grid()), "engine_choice"))
