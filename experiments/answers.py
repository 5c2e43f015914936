"""How often the curve's bands and the decisions' intervals hold, and the drivers beside PRIM."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxocba as jo
from experiments.common import SEED, report, run_sections
from experiments.scores import repeated
from jaxocba.explaining import rules
from jaxocba.tables import Row
from tests.support import landscapes, pairs, regions

REPLICATIONS = 25
LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.95])  # the best means' quantiles, besides the run's own
METHODS = {
    "ocba-2s": {"policy": "ocba-2s", "budget": 24_000},
    "surrogate": {"policy": "surrogate", "budget": 2400},
    "paired": {"policy": "surrogate", "budget": 600},
}


def _held(found: Any, truth: np.ndarray) -> np.ndarray:
    """[2, ...] whether each interval holds, and its width."""
    low, high = np.asarray(found.interval, float).T
    return np.array([(low <= truth + 1e-5) & (truth - 1e-5 <= high), high - low])


def coverage() -> Iterator[Row]:
    cases = list(zip(landscapes.held_out().items(), itertools.cycle(pairs.LOADINGS)))
    for method, ((name, problem), kind) in itertools.product(METHODS, cases):
        thresholds = np.append(np.quantile(problem.truth, LEVELS), problem.threshold)
        chances, truths = (
            (problem.truth[:, None] > thresholds).mean(axis=0),
            pairs.standing(problem),
        )
        problem = pairs.paired(problem, kind) if method == "paired" else problem

        def one(number: int, case: Any = (problem, method, thresholds, chances, truths)) -> Any:
            problem, method, thresholds, chances, truths = case
            asked: Any = METHODS[method] | {"key": jax.random.key(SEED), "replication": number}
            result = jo.estimate(problem, **asked)
            parts = map(_held, result.decisions(), truths.values())
            return np.hstack([_held(result.curve(thresholds), chances), *parts])

        found = repeated(f"answers {method} {name}", REPLICATIONS, one).mean(axis=0)
        parts = np.split(found, np.cumsum([len(LEVELS), 1, 4, 4]), axis=1)
        row: Row = {"method": method, "case": name}
        for part, (held, width) in zip(("elsewhere", "aimed", *truths), parts, strict=True):
            row |= {f"{part}_coverage": held.mean(), f"{part}_width": width.mean()}
        print(row, flush=True)
        yield row


def _prim(table: Any, marked: np.ndarray) -> dict[str, tuple[float, float]]:
    """The limits of the box with the best F1 on PRIM's peeling trajectory."""
    from ema_workbench.analysis import prim

    table = table.astype(float)  # it would pass over float32 columns
    box = prim.Prim(table, marked, threshold=1e-9, mass_min=0.02).find_box()
    steps = box.peeling_trajectory
    limits = box.box_lims[
        int((steps.coverage * steps.density / (steps.coverage + steps.density)).idxmax())
    ]
    ends = {x: (*limits[x], table[x].min(), table[x].max()) for x in table}
    return {
        name: (low if low > least else -np.inf, high if high < most else np.inf)
        for name, (low, high, least, most) in ends.items()
        if low > least or high < most
    }


def drivers() -> Iterator[Row]:
    """Both get a run's verdicts, and are scored on the true verdicts of new scenarios."""
    import pandas

    for name, (mean, known) in regions.REGIONS.items():
        fresh, scores = regions.inputs(20_000, 0), []
        for seed in range(1, 11):
            problem, truth = regions.problem(name, seed), mean(fresh) > 0
            result = jo.estimate(problem, key=jax.random.key(seed), budget=40_000)
            found = jo.drivers(problem, result)
            rule = [
                x._replace(input=x.input._replace(values=fresh[x.input.name]))
                for x in found._conditions
            ]
            with warnings.catch_warnings(action="ignore"):
                table = pandas.DataFrame({x: problem.scenarios[x] for x in fresh})
                box = _prim(table, np.asarray(result.exceeds))
            within = [(low <= fresh[x]) & (fresh[x] <= high) for x, (low, high) in box.items()]
            named = {x for x, share in found.ranking.items() if share}, set(box)
            insides = rules.holds(rule, len(truth)), np.all([np.ones_like(truth), *within], axis=0)
            scores.append(
                [
                    [
                        *rules.scores(x, truth, np.ones(len(x))),
                        len(y & known) / len(known),
                        len(y - known),
                    ]
                    for x, y in zip(insides, named, strict=True)
                ]
            )
        for method, row in zip(("jaxocba", "PRIM"), np.mean(scores, axis=0), strict=True):
            heads = "precision", "recall", "drivers_found", "decoys_named"
            yield {"case": name, "method": method} | dict(zip(heads, row, strict=True))


if __name__ == "__main__":
    run_sections(
        __doc__,
        coverage=lambda: report(list(coverage()), "answers"),
        drivers=lambda: report(list(drivers()), "drivers"),
    )
