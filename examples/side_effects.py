"""A probabilistic sensitivity analysis of a treatment with side effects, for `jaxocba psa`.

The model is that of Ades, Lu and Claxton (Medical Decision Making, 2004). Running this file writes
inputs.csv, costs.csv and effects.csv.
"""

import numpy as np
from scipy import special


def model(rng, draws):
    """The inputs, and each option's costs and QALYs."""
    inputs = {
        "Pc": rng.beta(15, 85, draws),  # the risk of a critical event under standard care
        "Pse": rng.beta(3, 9, draws),  # the new treatment's risk of side effects
        "OR": rng.lognormal(-1.5, np.sqrt(1 / 3), draws),  # its odds ratio for the event
        "Qe": special.expit(rng.normal(0.6, np.sqrt(1 / 6), draws)),  # quality of life after that
    }
    risk, side_effects = inputs["Pc"], inputs["Pse"]
    treated = special.expit(special.logit(risk) + np.log(inputs["OR"]))
    lost = 30 * (1 - inputs["Qe"]) / 2
    costs = {"standard": 200_000 * risk, "new": 200_000 * treated + 15_000 + 100_000 * side_effects}
    effects = {"standard": 30 - risk * lost, "new": 30 - treated * lost - side_effects}
    return inputs, costs, effects


def side_effects(rng, inputs, size):
    """A study that counts the side effects in `size` patients."""
    return rng.binomial(size, inputs["Pse"])


def quality_of_life(rng, inputs, size):
    """A survey of `size` patients who had the event. Its summary is a mean on the logit scale."""
    return rng.normal(special.logit(inputs["Qe"]), np.sqrt(2 / size))


if __name__ == "__main__":
    tables = model(np.random.default_rng(0), 10_000)
    for name, table in zip(("inputs", "costs", "effects"), tables, strict=True):
        rows = np.column_stack(list(table.values()))
        np.savetxt(f"{name}.csv", rows, "%.10g", ",", header=",".join(table), comments="")
