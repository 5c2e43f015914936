"""The surrogate's calibration on ordinary simulation models, with 2 to 200 decisions."""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax
import numpy as np

import jaxocba as jo
from experiments.common import RUNS, SEED, Arrays, checkpoint, in_parts, report, run_sections
from experiments.scores import ALPHA, scored
from jaxocba.tables import Row
from tests.support import ordinary

BUDGETS = (1000, 3000)
INSTANCES, REPLICATIONS = 12, 8  # of each model, and of each instance


def instance(name: str, number: int) -> jo.Problem:
    """`ordinary.problem`, with its true means kept on disk until the models change."""
    source = hashlib.sha256(Path(ordinary.__file__).read_bytes()).hexdigest()[:16]
    path = RUNS / "ordinary" / f"{source} {name} {number}.npz"
    stored = checkpoint(path, lambda: {"means": ordinary.true_means(name, number)})
    return ordinary.problem(name, number, stored["means"])


def runs(name: str, budget: int) -> Arrays:
    """The estimate, the interval and the truth of every run on one model."""

    def compute(numbers: range) -> Arrays:
        (number,) = numbers
        study = jo.replicate(
            instance(name, number),
            key=jax.random.fold_in(jax.random.key(SEED), number),
            budget=budget,
            replications=REPLICATIONS,
            policy="surrogate",
            confidence=1 - ALPHA,
        )
        truth = np.full(REPLICATIONS, study.truth)
        return {"value": study.value, "interval": study.interval, "truth": truth}

    models = Path(ordinary.__file__).read_text("utf-8")
    return in_parts(f"{name} {budget} {models}", INSTANCES, 1, compute)


def rows(names: Iterable[str]) -> Iterator[Row]:
    for name in names:
        for budget in BUDGETS:
            found, k = runs(name, budget), len(ordinary.MODELS[name].decisions)
            scores = scored(np.column_stack([found["value"], found["interval"]]), found["truth"])
            print(row := {"model": name, "decisions": k, "budget": budget} | scores, flush=True)
            yield row


if __name__ == "__main__":
    run_sections(
        __doc__,
        development=lambda: report(list(rows(ordinary.DEVELOPMENT)), "ordinary_development"),
        held_out=lambda: report(list(rows(ordinary.HELD_OUT)), "ordinary_held_out"),
    )
