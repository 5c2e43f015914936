"""A small paper's work: define a rule, train it, compare it, and write the figure and the table."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import jaxocba as jo
from jaxocba import learning, plots


def family(key: jax.Array) -> jo.Problem:
    """Thirty scenarios along a random wave, with two decisions."""
    phase, shift = jax.random.uniform(key, (2,))
    x = jnp.linspace(0, 1, 30)
    means = 0.4 * jnp.sin(6 * (x[:, None] + phase) + jnp.array([0, 1])) - 0.3 * shift

    def simulate(key: jax.Array, row: jax.Array, decision: jax.Array) -> jax.Array:
        return row[decision] + jax.random.normal(key)

    return jo.Problem(simulate, means, [0, 1], 0.0, truth=means, features=x)


class Neighbourly(NamedTuple):
    """Sample where the evidence is weakest, and doubt a mean that its neighbours contradict."""

    trust: float = 0.0
    patience: float = 1.0

    def init(self, key: jax.Array, table: jo.Table) -> jax.Array:
        distances = jnp.abs(table.features - table.features.T)
        return jax.nn.softmax(-((distances / 0.1) ** 2), where=distances > 0)

    def allocate(self, key: jax.Array, neighbours: jax.Array, table: jo.Table) -> tuple:
        margins = table.means - table.threshold
        pooled = margins + self.trust * neighbours @ margins
        evidence = table.counts * margins * pooled / (2 * table.variances)
        # Once a decision is above the threshold, only the best one matters.
        matters = (
            margins >= jnp.where(margins.max(axis=1) > 0, margins.max(axis=1), -jnp.inf)[:, None]
        )
        index = jnp.where(matters, evidence + self.patience * jnp.log(table.counts), jnp.inf)
        scenarios, decisions = jnp.unravel_index(jax.lax.top_k(-index.ravel(), 4)[1], index.shape)
        return scenarios, decisions, neighbours


def main(folder: Path = Path("small_paper")) -> jo.Comparison:
    gradient = learning.evolution(family, budget=1600, problems=16, scale=0.3)
    trained, _ = learning.train(
        Neighbourly(), gradient, optax.adam(0.1), key=jax.random.key(0), steps=20
    )
    policies = {
        "OCBA-2S": "ocba-2s",
        "top-two": "top-two",
        "untrained": Neighbourly(),
        "ours": trained,
    }
    found = jo.compare(
        family, key=jax.random.key(1), budget=1600, replications=400, policies=policies, record=11
    )
    print(trained, found, sep="\n\n")
    folder.mkdir(exist_ok=True)
    plots.comparison(found, ("misclassified", "pcs")).savefig(folder / "figure.png")
    (folder / "table.tex").write_text(found.to_latex(["misclassified", "pcs"]))
    return found


if __name__ == "__main__":
    main()
