"""The surrogate's error, width and coverage, on published problems and on hard families."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxocba as jo
from experiments import peers
from experiments.common import SEED, Arrays, in_parts, replicated, report, run_sections
from experiments.scores import runs, scored
from jaxocba import measures
from jaxocba.core.arrays import take
from jaxocba.core.sense import Sense
from jaxocba.loop.truth import true_value
from jaxocba.scenarios import kind_of
from jaxocba.tables import Row
from tests.support import landscapes

REPLICATIONS, PEER_REPLICATIONS, FAMILY_REPLICATIONS = 100, 200, 20
FAMILY_BUDGETS = (1000, 3000)
_VAR = 252.7587388  # the insurer's, at 99.5%
_KRIGED, _PREDICTED = 256, 2**16  # sampled scenarios for the peers


class Case(NamedTuple):
    name: str
    problem: jo.Problem
    budget: int
    measure: Any = None

    def truth(self) -> float:
        return float(np.asarray(true_value(self.problem, self.measure)))


def cases() -> Iterator[Case]:
    hospital, put = jo.problems.hospital(resample=True), jo.problems.put()
    yield from (Case("hospital", hospital, budget) for budget in (1536, 5000, 20_000))
    yield from (Case("put", put, budget) for budget in (1000, 10_000, 15_000))
    at_risk = jo.problems.insurer().replace(truth=_VAR)
    beyond = jo.problems.insurer(_VAR).replace(truth=0.005)
    for budget in (10_000, 100_000):
        yield Case("insurer, VaR", at_risk, budget, jo.VaR(0.995))
        yield Case("insurer, probability", beyond, budget)


def ours(case: Case, **options: Any) -> Row:
    options |= {"budget": case.budget, "measure": case.measure, "policy": "surrogate"}
    study = replicated(case.name, case.problem, REPLICATIONS, 20, confidence=0.95, **options)
    used = {"samples": float(study.samples.mean())} if "tolerance" in options else {}
    found = np.column_stack([study.value, np.asarray(study.interval)])
    print(row := scored(found, case.truth()), flush=True)
    return row | used


@jax.jit
def _outputs(problem: jo.Problem, key: Array, rows: Any, scenario: Array, decision: Array) -> Array:
    inputs = take(rows, scenario), take(problem.decisions, decision)
    outputs = jax.vmap(problem.simulate)(jax.random.split(key, len(scenario)), *inputs)
    return Sense(problem.best).orient(outputs.astype(float))


def peer(case: Case, method: Callable[[peers.Samples, np.ndarray], np.ndarray]) -> Row:
    problem, k, sense = case.problem, case.problem.shape[1], Sense(case.problem.best)
    measure = measures.choose(case.measure, problem)

    @jax.jit
    def values(best: Array) -> Array:
        margins, everyone = best - sense.orient(measure.threshold), jnp.ones(best.shape[1], bool)
        return jax.vmap(lambda x: measure.estimate(x, everyone, None, sense).value)(margins)

    def one(number: int) -> tuple[float, ...]:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(SEED), number), 2)
        rng, rows = np.random.default_rng([SEED, number]), problem.scenarios
        if kind_of(problem).grows:  # the insurer's scenarios are standard normal
            rows = rng.normal(size=case.budget if method is peers.regression else _KRIGED)
            x, at = rows[:, None], rng.normal(size=(_PREDICTED, 1))
        else:
            x = np.asarray(rows if problem.features is None else problem.features, float)
            x = (x := x.reshape(len(x), -1))[:, x.std(axis=0) > 0]
            at = x = (x - x.mean(axis=0)) / x.std(axis=0)
        # In pairs, so that there are spreads to estimate the noise from.
        pairs = np.resize(rng.permutation(len(x) * k), case.budget).repeat(2)
        cells = np.arange(case.budget) if len(x) == case.budget else pairs[: case.budget]
        outputs = np.asarray(_outputs(problem, keys[0], rows, cells // k, cells % k), float)
        found = np.asarray(values(method(peers.Samples(x, cells // k, cells % k, outputs), at)))
        return found.mean(), *np.quantile(found, [0.025, 0.975]), len(found)

    def compute(numbers: range) -> Arrays:
        return {"found": np.array(list(map(one, numbers)))}

    name = f"{method.__name__} {case.name} {case.budget}"
    found = in_parts(name, PEER_REPLICATIONS, 50, compute)["found"]
    return scored(found[:, : 3 if found[0, 3] > 1 else 1], case.truth())


def published() -> Iterator[Row]:
    for case in cases():
        yield {"case": case.name, "budget": case.budget} | ours(case)


def beside() -> Iterator[Row]:
    for case in (case for case in cases() if case.budget >= 5000):
        for method in (peers.regression, peers.gaussian_process):
            label = {"case": case.name, "budget": case.budget, "method": method.__name__}
            yield label | peer(case, method)


def families(problems: dict[str, jo.Problem]) -> Iterator[Row]:
    for budget in FAMILY_BUDGETS:  # outermost, since a budget compiles once for all
        for name, problem in problems.items():
            found = runs(name, problem, FAMILY_REPLICATIONS, budget=budget, policy=jo.Surrogate())
            row = {"case": name, "budget": budget} | scored(found, Case(name, problem, 0).truth())
            print(row, flush=True)
            yield row


def others() -> Iterator[Row]:
    """Tolerances and the tail measures."""
    put, hospital = jo.problems.put(), jo.problems.hospital(resample=True)
    for case, tolerance in (
        (Case("put", put, 100_000), 0.03),
        (Case("hospital", hospital, 100_000), 0.12),
        (Case("put, VaR at 90%", put, 10_000, jo.VaR(0.9)), None),
        (Case("put, CVaR at 90%", put, 10_000, jo.CVaR(0.9)), None),
    ):
        row = {"case": case.name, "tolerance": tolerance or np.nan}
        yield row | ours(case, tolerance=tolerance)


if __name__ == "__main__":
    run_sections(
        __doc__,
        published=lambda: report(list(published()), "surrogate"),
        peers=lambda: report(list(beside()), "surrogate_peers"),
        developed=lambda: report(list(families(landscapes.developed())), "surrogate_developed"),
        held_out=lambda: report(list(families(landscapes.held_out())), "surrogate_held_out"),
        others=lambda: report(list(others()), "surrogate_others"),
    )
