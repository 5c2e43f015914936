"""What training gains on OCBA-2S by each gradient."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import optax

import jaxocba as jo
from experiments.common import SEED, report, run_sections
from jaxocba import learning
from jaxocba.tables import Row
from tests.support import drawn_families as families

FAMILIES = families.near_ties, families.costs, families.failures, families.waits, families.profits
STEPS, BATCH = 100, 32  # These, and the optimiser's settings, are the manual's.
BUDGET = 10 * families.N * families.K + STEPS * BATCH
REPLICATIONS = 2000


def gains() -> Iterator[Row]:
    for family in FAMILIES:
        gradients = {
            "pathwise": learning.pathwise(family, steps=STEPS, batch=BATCH, temperature=0.3),
            "evolution": learning.evolution(family, budget=BUDGET),
        }
        policies: dict[str, Any] = {"ocba-2s": learning.Parametric()}
        seconds = {}
        for name, gradient in gradients.items():
            began = time.process_time()
            policies[name], _ = learning.train(
                learning.Parametric(), gradient, optax.adam(0.05), key=jax.random.key(0), steps=30
            )
            seconds[name] = time.process_time() - began
        found = jo.compare(
            family,
            key=jax.random.key(SEED),
            budget=BUDGET,
            replications=REPLICATIONS,
            policies=policies,
        )
        base = float(found["ocba-2s"].errors().misclassified.value[-1])
        for name in gradients:
            change, error = found.difference(name, "ocba-2s", "misclassified")
            row = {"family": family.__name__, "gradient": name, "ocba-2s": base}
            row |= {"change": change / base, "change_se": error / base, "seconds": seconds[name]}
            print(row, flush=True)
            yield row


if __name__ == "__main__":
    run_sections(__doc__, gains=lambda: report(list(gains()), "pathwise"))
