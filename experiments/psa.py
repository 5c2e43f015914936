"""`psa` against exact values and against mgcv, and its cost. It needs R, with mgcv."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import jaxocba as jo
from experiments.common import SEED, Arrays, in_parts, report, run_sections
from jaxocba import tables
from jaxocba.economics import basis
from jaxocba.tables import Row
from tests.support import economic

REPLICATIONS, PART, ROWS = 200, 20, 10_000
TRUTH_ROWS = 4_000_000
STUDIES = {
    f"{name}_{size}": (getattr(economic, name), size, truth)
    for name, truths in economic.EVSI.items()
    for size, truth in zip(economic.SIZES, truths, strict=True)
}
PUBLISHED = {"EVPI": economic.EVPI, **economic.EVPPI} | {k: x[2] for k, x in STUDIES.items()}


def stored(name: str, replications: int, one: Any) -> np.ndarray:
    """[replications, ...] the results of `one(rng)`, continued from any stored parts."""

    def compute(numbers: range) -> Arrays:
        return {"x": np.array([one(np.random.default_rng([SEED, r])) for r in numbers])}

    models = Path(economic.__file__).read_text("utf-8")
    return np.asarray(in_parts(f"{name} {models}", replications, PART, compute)["x"])


def with_ends(estimate: Any, price: int = 0) -> np.ndarray:
    """[quantities, 3] the values at one price, and the ends of their intervals."""
    return np.column_stack(
        [estimate.value[..., price], estimate.interval[..., price, :].reshape(-1, 2)]
    )


def scores(found: np.ndarray, truth: float) -> Row:
    value, low, high = found.T
    return {
        "truth": float(truth),
        "bias": float(np.mean(value - truth)),
        "rmse": float(np.sqrt(np.mean((value - truth) ** 2))),
        "coverage": float(np.mean((low <= truth) & (truth <= high))),
        "width": float(np.mean(high - low)),
    }


def save(columns: economic.Columns, path: Path) -> None:
    tables.write_csv({name: x.tolist() for name, x in columns.items()}, path, marked=False)


def mgcv(columns: economic.Columns, sets: Sequence[str]) -> np.ndarray:
    """[sets, 2] the values by two GAMs of the column "gain"."""
    with tempfile.TemporaryDirectory() as folder:
        save(columns, table := Path(folder, "draws.csv"))
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(table), *sets]
        text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return np.array(text.split(), dtype=float).reshape(-1, 2)


def published_draws(rng: np.random.Generator) -> tuple[economic.Columns, ...]:
    x, costs, effects = economic.ades(rng, ROWS)
    return x, costs, effects, {name: f(rng, x, size) for name, (f, size, _) in STUDIES.items()}


def ours(rng: np.random.Generator) -> np.ndarray:
    x, costs, effects, summaries = published_draws(rng)
    analysis = jo.psa(x, costs=costs, effects=effects, prices=economic.PRICE)
    evppi = analysis.evppi(economic.GROUPS)
    studies = [analysis.evsi({size: summaries[name]}) for name, (_, size, _) in STUDIES.items()]
    wanted = [evppi.names.index(name) for name in economic.EVPPI]
    return np.vstack(
        [with_ends(analysis.evpi()), with_ends(evppi)[wanted], *map(with_ends, studies)]
    )


def theirs(rng: np.random.Generator) -> np.ndarray:
    x, costs, effects, summaries = published_draws(rng)
    old, new = (economic.PRICE * effects[j] - costs[j] for j in costs)
    sets = ["+".join(economic.GROUPS.get(name, [name])) for name in [*economic.EVPPI, *STUDIES]]
    return np.vstack([[np.nan, np.nan], mgcv(x | summaries | {"gain": new - old}, sets)])


def published() -> Iterator[Row]:
    """The model of Ades, Lu and Claxton. Both methods get the same draws."""
    found, peer = stored("ours", REPLICATIONS, ours), stored("mgcv", REPLICATIONS, theirs)
    for i, (name, truth) in enumerate(PUBLISHED.items()):
        row = {"quantity": name} | scores(found[:, i], truth)
        small, large = np.sqrt(np.mean((peer[:, i] - truth) ** 2, axis=0)).tolist()
        yield row | {"mgcv": small, "mgcv_larger": large, "ratio": row["rmse"] / min(small, large)}


def longer() -> Iterator[Row]:
    """The coverage of a few of those quantities, from five times as many replications."""

    def one(rng: np.random.Generator) -> np.ndarray:
        x, costs, effects, summaries = published_draws(rng)
        analysis = jo.psa(x, costs=costs, effects=effects, prices=economic.PRICE)
        studies = [analysis.evsi({1: summaries[name]}) for name in STUDIES if name in names]
        evppi = analysis.evppi(economic.GROUPS)
        wanted = with_ends(evppi)[[evppi.names.index(name) for name in economic.EVPPI]]
        return np.vstack([with_ends(analysis.evpi()), wanted, *map(with_ends, studies)])

    names = ["EVPI", *economic.EVPPI, "side_effects_100", "quality_of_life_10"]
    found = stored("longer", 5 * REPLICATIONS, one)
    for i, name in enumerate(names):
        yield {"quantity": name} | scores(found[:, i], PUBLISHED[name])


def no_effect() -> Iterator[Row]:
    """Inputs without an effect, also at the ICER, where any noise in a fit changes the decision."""

    def one(rng: np.random.Generator) -> np.ndarray:
        _, costs, effects = economic.ades(rng, ROWS)
        x: economic.Columns = {
            "normal": rng.normal(size=ROWS),
            "skewed": rng.lognormal(0, 1.5, ROWS),
        }
        x["binary"] = 1.0 * (rng.random(ROWS) < 0.1)
        icer = jo.psa(x, costs=costs, effects=effects, prices=0).icers()[1].icer
        analysis = jo.psa(x, costs=costs, effects=effects, prices=[economic.PRICE, icer])
        evppi = analysis.evppi({"all three": list(x)})
        return np.array([with_ends(evppi, price) for price in range(2)])

    found = stored("no effect", REPLICATIONS, one)
    for p, price in enumerate(["75,000", "the ICER"]):
        for i, name in enumerate(["normal", "skewed", "binary", "all three"]):
            yield {"price": price, "input": name} | scores(found[:, p, i], 0)


def pathway(rng: np.random.Generator, rows: int) -> np.ndarray:
    x = economic.pathway_inputs(rng, rows)
    costs, effects = economic.pathway(x)
    analysis = jo.psa(x, costs=costs, effects=effects, prices=economic.PATHWAY_PRICE)
    return with_ends(analysis.evppi(economic.PATHWAY_GROUPS))


def shapes(rng: np.random.Generator, rows: int) -> np.ndarray:
    x = economic.shapes_inputs(rng, rows)
    analysis = jo.psa(x, net_benefits=economic.shapes_given(x, x).T, ignore="noise")
    return with_ends(analysis.evppi(economic.SHAPES_GROUPS))


@functools.cache
def truths(model: str) -> dict[str, float]:
    """The values from the exact conditional expectations, averaged over many draws."""
    x = getattr(economic, f"{model}_inputs")(np.random.default_rng(SEED), TRUTH_ROWS)
    sets = {name: [name] for name in getattr(economic, model.upper())}
    sets |= getattr(economic, f"{model.upper()}_GROUPS")
    given = getattr(economic, f"{model}_given")
    return {name: economic.value(given(x, known)) for name, known in sets.items()}


def other_models() -> Iterator[Row]:
    for model in (pathway, shapes):
        for rows in (1000, ROWS):
            name = model.__name__
            found = stored(f"{name} {rows}", 100, functools.partial(model, rows=rows))
            for i, (learned, truth) in enumerate(truths(name).items()):
                yield {"model": name, "rows": rows, "learned": learned} | scores(found[:, i], truth)


def ablation() -> Iterator[Row]:
    """Each constant of the basis, on the inputs with awkward shapes."""
    for changed in [
        {"COSINES": 20},
        {"COSINES": 5},
        {"COSINES": 40},
        {"FACTORS": 0},
        {"MOST_INTERACTIONS": 0},
    ]:
        with mock.patch.multiple(basis, **changed):  # type: ignore[call-overload]
            found = stored(f"ablation {changed}", 40, functools.partial(shapes, rows=ROWS))
        errors = {
            x: scores(found[:, i], truth)["rmse"]
            for i, (x, truth) in enumerate(truths("shapes").items())
        }
        yield {"setting": " ".join(f"{k} = {v}" for k, v in changed.items())} | errors


def cost() -> Iterator[Row]:
    """The whole command in a new process: 20 inputs, 20 prices, three options and a report."""
    x = economic.pathway_inputs(np.random.default_rng(SEED), ROWS)
    with tempfile.TemporaryDirectory() as folder:
        for name, table in zip(("x", "costs", "effects"), (x, *economic.pathway(x)), strict=True):
            save(table, Path(folder, f"{name}.csv"))
        job = "-m jaxocba psa x.csv --costs costs.csv --effects effects.csv --out out --prices"
        job += "".join(f" {2500 * i}" for i in range(1, 21))
        for name, arguments in (("start", "-m jaxocba --version"), ("the whole study", job)):
            began, command = time.perf_counter(), [sys.executable, *arguments.split()]
            child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
            if status:
                raise RuntimeError(f"{name} failed")
            yield {
                "job": name,
                "seconds": time.perf_counter() - began,
                "peak_gb": usage.ru_maxrss / 1e6,
            }


if __name__ == "__main__":
    run_sections(
        __doc__,
        cost=lambda: report(list(cost()), "psa_cost"),
        published=lambda: report(list(published()), "psa"),
        longer=lambda: report(list(longer()), "psa_longer"),
        no_effect=lambda: report(list(no_effect()), "psa_no_effect"),
        other_models=lambda: report(list(other_models()), "psa_other_models"),
        ablation=lambda: report(list(ablation()), "psa_ablation"),
    )
