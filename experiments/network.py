"""A small network that sees all the scenarios and their features, against per-scenario policies."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxocba as jo
from experiments.common import FIGURES, SEED, report, run_sections
from jaxocba import learning
from jaxocba.tables import Row
from tests.support import drawn_families as families

BUDGET, BATCH, REPLICATIONS = 4800, 8, 2000
WEIGHTS = FIGURES / "network.json"
UNSEEN = families.waits, families.profits, families.outbreaks, families.unrelated
HAND_MADE = "ocba-2s", "threshold-bandit", "ea-nkocba", "psc-ocba"
_INPUTS, _HIDDEN = 6, 6


class Network(NamedTuple):
    """A `Rule` with one layer of attention across the scenarios, and a perceptron for each cell.

    Attention predicts each cell's margin from the other scenarios, by a Gaussian kernel on their
    features. The perceptron gets that prediction and the cell's own evidence, and corrects the
    index of the thresholding bandit. With `output` and `skip` at 0 it is that policy, in batches.
    """

    log_bandwidth: Array
    hidden: Array
    bias: Array
    output: Array
    skip: Array

    def init(self, key: Array, table: jo.Table) -> Array:
        """[n, n] the weights of a local linear regression that leaves each scenario out."""
        x = (table.features - table.features.mean(axis=0)) / table.features.std(axis=0)
        offsets, others = x - x[:, None], ~jnp.eye(len(x), dtype=bool)
        distances = (offsets**2).sum(axis=-1) / jnp.exp(2 * self.log_bandwidth)
        kernel = jax.nn.softmax(-distances / 2, where=others)
        centre = jnp.einsum("ij,ijd->id", kernel, offsets)
        centred = offsets - centre[:, None]
        spread = jnp.einsum("ij,ijd->id", kernel, centred**2)
        return kernel * (1 - jnp.einsum("id,ijd->ij", centre / spread, centred))

    def allocate(self, key: Array, attention: Array, table: jo.Table) -> tuple[Array, Array, Array]:
        margins, log_counts = table.means - table.threshold, jnp.log(table.counts)
        errors = table.variances / table.counts
        predicted = attention @ margins
        # The variance of the means about their predictions, by the method of moments.
        residual = jnp.maximum(((margins - predicted) ** 2 - errors).mean(), errors.mean() / 20)
        side = jnp.sign(margins)
        own = margins**2 / (2 * errors)
        # Positive if the other scenarios agree with the cell's side, in their own standard errors.
        agreement = jnp.arcsinh(side * predicted / jnp.sqrt(residual))
        is_above = margins > 0
        inputs = jnp.stack(
            jnp.broadcast_arrays(
                jnp.log1p(own),
                agreement,
                agreement * jnp.sqrt(errors / (errors + residual)),
                log_counts - 4,
                is_above,
                jnp.log(residual / margins.var()),
            ),
            axis=-1,
        )
        correction = jnp.tanh(inputs @ self.hidden + self.bias) @ self.output + inputs @ self.skip
        support = jnp.sum(own, axis=1, where=is_above, keepdims=True)
        is_strongest = own == jnp.max(own, axis=1, where=is_above, initial=0, keepdims=True)
        index = jnp.where(
            is_above.any(axis=1, keepdims=True),
            jnp.where(is_above & is_strongest, support, jnp.inf),
            own,
        )
        _, cells = jax.lax.top_k(-(index + log_counts + correction).ravel(), BATCH)
        scenarios, decisions = jnp.unravel_index(cells, index.shape)
        return scenarios, decisions, attention


def untrained() -> Network:
    hidden = jax.random.normal(jax.random.key(0), (_INPUTS, _HIDDEN)) / _INPUTS**0.5
    zeros = jnp.zeros(_HIDDEN)
    return Network(jnp.log(0.8), hidden, bias=zeros, output=zeros, skip=jnp.zeros(_INPUTS))


def train() -> None:
    began, steps = time.process_time(), 60
    gradient = learning.evolution(
        families.surfaces, budget=BUDGET, directions=16, problems=8, scale=0.2
    )
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps, alpha=0.1))
    network, losses = learning.train(
        untrained(), gradient, optimizer, key=jax.random.key(0), steps=steps, progress=True
    )
    learning.save(network, WEIGHTS)
    print(f"loss {losses[-10:].mean():.3f} after {time.process_time() - began:.0f} CPU seconds")


def compared() -> Iterator[Row]:
    policies: dict[str, Any] = {name: name for name in (*HAND_MADE, "learned")}
    policies |= {"untrained": untrained(), "network": learning.load(WEIGHTS, like=untrained())}
    for family in (families.surfaces, *UNSEEN):
        found = jo.compare(
            family,
            key=jax.random.key(SEED),
            budget=BUDGET,
            replications=REPLICATIONS,
            policies=policies,
        )
        wrong = {name: x.errors().misclassified.value[-1] for name, x in found.items()}
        best = min(HAND_MADE, key=wrong.__getitem__)
        row: Row = {"family": family.__name__, "best_rule": best, "its_share": float(wrong[best])}
        for name in ("learned", "untrained", "network"):
            change, error = np.array(found.difference(name, best, "misclassified")) / wrong[best]
            row |= {name: change, f"{name}_se": error}
        print(row, flush=True)
        yield row


if __name__ == "__main__":
    run_sections(__doc__, train=train, compare=lambda: report(list(compared()), "network"))
