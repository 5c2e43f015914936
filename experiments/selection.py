"""The probability of correct selection on the published Branin problem."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxocba as jo
from experiments.common import SEED, Arrays, in_parts, report, run_sections
from jaxocba.tables import Row

REPLICATIONS, BUDGETS = 1000, (450, 2200)
SURROGATES = {"surrogate": "surrogate", "short stages": jo.Surrogate(stage_ratio=1.15)}
OTHERS = "knowledge-gradient", "top-two", "cocba", "ea"
POLICIES: dict[str, Any] = SURROGATES | {name: name for name in OTHERS}


def branin() -> Iterator[Row]:
    # Only the surrogate takes the measure. The others need a threshold, which they ignore.
    problem = jo.problems.branin(threshold=0.0)
    for policy in POLICIES:
        for budget in BUDGETS:

            def compute(numbers: range, policy: str = policy, budget: int = budget) -> Arrays:
                study = jo.replicate(
                    problem,
                    key=jax.random.key(SEED),
                    budget=budget,
                    replications=numbers,
                    policy=POLICIES[policy],
                    initial=2,
                    measure=jo.CorrectSelection() if policy in SURROGATES else None,
                )
                columns = study.correct_share, study.opportunity_cost, study.path
                return {"found": np.column_stack([np.asarray(x)[:, -1] for x in columns])}

            found = in_parts(f"branin {policy} {budget}", REPLICATIONS, 50, compute)["found"]
            row: Row = {"policy": policy, "budget": budget}
            for name, values in zip(
                ("pcs", "opportunity_cost"), found.T.astype(float), strict=False
            ):
                row |= {name: values.mean(), f"{name}_se": values.std(ddof=1) / len(values) ** 0.5}
            row["claimed_pcs"] = float(found[:, 2].mean()) if policy in SURROGATES else np.nan
            print(row, flush=True)
            yield row


if __name__ == "__main__":
    run_sections(__doc__, branin=lambda: report(list(branin()), "selection"))
