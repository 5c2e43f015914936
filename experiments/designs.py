"""Choosing a design: how often `select` is right, against a separate run for each design."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxocba as jo
from experiments.common import SEED, Arrays, in_parts, report, run_sections
from jaxocba.selection.goal import Goal
from jaxocba.surrogate.allocator import LEAST_BUDGET
from jaxocba.tables import Row
from tests.support import designed
from tests.support.designed import Case

REPLICATIONS, PART = 100, 10
WANTED, CLAIM = 0.9, 0.95  # the chance of a right choice to reach, and the probability to stop at
KEY = jax.random.key(SEED)
# The separate runs give only their estimates, for which few posterior draws are enough.
SEPARATE = jo.Surrogate(chains=2, draws=16)


class Budgets(NamedTuple):
    """The most calls for `select`, and for a separate run of one design."""

    joint: int
    separate: int


MODELS = {
    "capacity": Budgets(2188, 2048),
    "warehouse": Budgets(4922, 8192),
    "dike": Budgets(2188, 2048),
    "call_centre": Budgets(2188, 2048),
    "lands": Budgets(2188, 2048),
    "hospital": Budgets(3280, 2048),
    "plateau": Budgets(2188, 2048),
}


def stored(name: str, compute: Callable[[range], Arrays]) -> Arrays:
    """All the replications, continued from any stored parts."""
    models = Path(designed.__file__).read_text("utf-8")
    return in_parts(f"{name} {models}", REPLICATIONS, PART, compute)


@functools.cache
def case(name: str) -> Case:
    found = getattr(designed, name)()
    return found._replace(truth=hospital_truth()[:, 0]) if name == "hospital" else found


def hospital_truth() -> np.ndarray:
    """[designs, 3] estimates with their intervals, from long runs of OCBA-2S."""
    problem = designed.hospital().problem

    def compute(numbers: range) -> Arrays:
        one = designed.one_design(problem, numbers.start)
        budget = 10 * one.shape[0] * one.shape[1] + 500_000
        result = jo.estimate(one, key=KEY, budget=budget)
        return {"truth": np.array([[result.value, *result.interval]])}

    return in_parts("the hospital's designs", len(problem.designs), 1, compute)["truth"]


def joint(name: str, numbers: range) -> Arrays:
    """Runs of `select`. A run with `stop_at` would be the start of one of them."""
    problem, options, _ = case(name)
    runs = [
        jo.select(problem, key=KEY, replication=r, budget=MODELS[name].joint, **options)
        for r in numbers
    ]
    fields = "budgets", "path", "path_probability", "intervals"
    return {field: np.array([getattr(x, field) for x in runs]) for field in fields}


def separate(name: str, most: int, numbers: range) -> Arrays:
    """The choice from a run of the surrogate for each design, all with the same budget."""
    found = case(name)
    options: Arrays = {"budget": most, "measure": found.options.get("measure"), "policy": SEPARATE}
    if options["measure"] is None:  # Other runs record at their own stages.
        options["record"] = 2 ** np.arange(4, most.bit_length())
    paths: list[Any] = []
    for design in range(len(found.truth)):
        one, key = designed.one_design(found.problem, design), jax.random.fold_in(KEY, design)
        if one.limits:
            runs = [jo.estimate(one, key=key, replication=r, **options) for r in numbers]
            budgets, path = runs[0].budgets, np.array([x.path for x in runs])
        else:
            study = jo.replicate(one, key=key, replications=numbers, **options)
            budgets, path = study.budgets, np.asarray(study.path)
        paths.append(path)
    loss = found.loss(np.stack(paths, axis=-1))
    return {
        "budgets": np.tile(len(paths) * budgets, (len(numbers), 1)),
        "path": np.where(np.isfinite(loss).any(axis=-1), loss.argmin(axis=-1), -1),
    }


def calls_needed(budgets: np.ndarray, right: np.ndarray) -> float:
    """The calls from which the share `right` stays at `WANTED`, interpolated on a log scale.

    It is the least budget if that is already enough, and NaN if the largest is not.
    """
    short = np.flatnonzero(right < WANTED)
    if not len(short):
        return float(budgets[0])
    if short[-1] == len(right) - 1:
        return np.nan
    pair = slice(short[-1], short[-1] + 2)
    return float(np.exp(np.interp(WANTED, right[pair], np.log(budgets[pair]))))


def scores(found: Case, runs: Arrays) -> Row:
    """How soon the runs of `select` are right, and how far their claims can be trusted."""
    budgets, right = runs["budgets"][0], runs["path"] == found.right
    claims = runs["path_probability"] >= CLAIM
    stops = np.flatnonzero(claims.any(axis=1))
    first = claims.argmax(axis=1)[stops]
    low, high = np.moveaxis(runs["intervals"], -1, 0)
    holds = (low <= found.truth + 1e-6) & (found.truth - 1e-6 <= high)
    return {
        "calls_for_90": calls_needed(budgets, right.mean(axis=0)),
        "budget": int(budgets[-1]),
        "right_at_budget": float(right[:, -1].mean()),
        "stopped": len(stops),
        "right_if_stopped": float(right[stops, first].mean()),
        "median_calls_if_stopped": float(np.median(budgets[first])),
        "coverage_of_right_design": float(holds[:, found.right].mean()),
        "coverage_of_all_designs": float(holds.mean()),
    }


def separate_calls_needed(name: str) -> float:
    """`calls_needed` for separate runs. If their first stage is enough, shorter runs are added."""
    budgets, right, most = np.empty(0), np.empty(0), MODELS[name].separate
    while most >= LEAST_BUDGET and (not len(right) or right[0] >= WANTED):
        runs = stored(f"separate {name} {most}", functools.partial(separate, name, most))
        budgets = np.append(runs["budgets"][0], budgets)
        right = np.append((runs["path"] == case(name).right).mean(axis=0), right)
        most = int(budgets[0]) // len(case(name).truth) // 2
    return calls_needed(budgets, right)


def rows() -> Iterator[Row]:
    for name in MODELS:
        ours = scores(case(name), stored(f"joint {name}", functools.partial(joint, name)))
        needed = separate_calls_needed(name)
        row = {"model": name, **ours, "separate_calls_for_90": needed}
        print(row := row | {"ratio": ours["calls_for_90"] / needed}, flush=True)
        yield row


def ablation() -> Iterator[Row]:
    """What it buys to share the samples among the designs by their bearing on the choice."""
    found = case("capacity")
    yield {"shares": "by bearing on the choice"} | scores(
        found, stored("joint capacity", functools.partial(joint, "capacity"))
    )
    with mock.patch.object(Goal, "shares", lambda goal, values: np.ones(len(goal.cost))):
        yield {"shares": "equal"} | scores(
            found, stored("equal shares", functools.partial(joint, "capacity"))
        )


def own_risks() -> Iterator[Row]:
    """The coverage of `decision_risks`, for the queue with a capacity of 11."""
    problem = designed.one_design(case("capacity").problem, 5)
    means = designed.table(
        designed.queue_cost, np.array([11.0]), problem.scenarios, problem.decisions
    )
    truth = (means[0] > problem.threshold).mean(axis=0)

    def compute(policy: str, budget: int, numbers: range) -> Arrays:
        options: Arrays = {"key": KEY, "budget": budget, "policy": policy}
        runs = (jo.estimate(problem, replication=r, **options) for r in numbers)
        return {"interval": np.array([x.decision_risks().interval for x in runs])}

    for policy, budget in (("surrogate", 1000), ("ocba-2s", 20_000)):
        found = stored(f"own risks {policy}", functools.partial(compute, policy, budget))
        low, high = np.moveaxis(found["interval"], -1, 0)
        holds = (low <= truth + 1e-6) & (truth - 1e-6 <= high)
        yield {
            "policy": policy,
            "budget": budget,
            "coverage": float(holds.mean()),
            "least_coverage": float(holds.mean(axis=0).min()),
            "width": float(np.mean(high - low)),
        }


if __name__ == "__main__":
    run_sections(
        __doc__,
        calls=lambda: report(list(rows()), "designs"),
        ablation=lambda: report(list(ablation()), "designs_ablation"),
        own_risks=lambda: report(list(own_risks()), "own_risks"),
    )
