"""What each of the surrogate's defaults buys, and each of the three corrections to its interval."""

from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import Array

import jaxocba as jo
from experiments import ordinary
from experiments.common import SEED, report, run_sections
from experiments.scores import repeated, runs, scored
from jaxocba.surrogate import answers
from jaxocba.tables import Row
from tests.support import landscapes

REPLICATIONS, BUDGET = 20, 3000
# Each change is tried on problems where it should matter.
CHANGES: list[tuple[dict[str, Any], tuple[str, ...]]] = [
    ({"check_level": 0}, ("odd cells",)),
    ({"indifference": 0.25}, ("pile on a plateau", "smooth")),
    ({"inducing": 16}, ("ten features, three matter",)),
    ({"length_scale": 0.3}, ("ten features, three matter",)),
    ({"decision_length_scale": 0.1}, ("pricing",)),
    ({"effect_scale": 1.0}, ("smooth", "useless features")),
    ({"noise_amplitude": 3.0}, ("rare events", "noise a hundredfold, smoothly")),
    ({"noise_dof": 2.0}, ("rare events", "noise a hundredfold, by cell")),
    ({"detect_penalties": False}, ("penalties",)),
    ({"chains": 2, "draws": 16, "warmup": 0}, ("useless features",)),
    ({"exploration": 0.5}, ("smooth", "odd cells")),
    ({"stage_ratio": 30.0}, ("smooth",)),
]
_RARE = 0.002  # the share of sampled scenarios that are of another kind


def settings() -> Iterator[Row]:
    problems = landscapes.developed() | {"pricing": ordinary.instance("pricing", 0)}
    for changes, names in CHANGES:
        for name in names:
            problem = problems[name]
            truth = np.mean(np.asarray(problem.truth) > problem.threshold)
            for policy in (jo.Surrogate(), jo.Surrogate(**changes)):
                found = runs(name, problem, REPLICATIONS, budget=BUDGET, policy=policy)
                row = {"case": name, "policy": repr(policy)} | scored(found, truth)
                print(row, flush=True)
                yield row


def _output(key: Array, x: Array, decision: Array) -> Array:
    return 10 * (x < _RARE) - decision + jax.random.normal(key)


def unseen_kinds() -> Iterator[Row]:
    """Sampled scenarios, of which a rare kind exceeds. No feature tells that kind."""
    problem = jo.Problem(_output, jo.sampled(jax.random.uniform), np.arange(2.0), 5.0, features=())

    def one(number: int) -> list[Any]:
        options: dict[str, Any] = {"budget": BUDGET, "policy": "surrogate", "replication": number}
        result = jo.estimate(problem, key=jax.random.key(SEED), **options)
        with mock.patch.object(answers, "_unseen_kinds", lambda _, interval: interval):
            without = result.curve(result.threshold).interval  # It is compiled apart from the run.
        return [[result.value, *result.interval], [result.value, *without]]

    found = repeated("unseen kinds", REPLICATIONS, one)
    for column, bound in enumerate(("with", "without")):
        yield {"bound": bound} | scored(found[:, column], _RARE)


if __name__ == "__main__":
    run_sections(
        __doc__,
        settings=lambda: report(list(settings()), "ablation"),
        unseen_kinds=lambda: report(list(unseen_kinds()), "ablation_sampled"),
    )
