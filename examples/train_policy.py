"""Define a policy, train it by its pathwise gradient, and compare it with its first form."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import jaxocba as jo
from jaxocba import learning


class Mine(NamedTuple):
    doubt: float = 0.0  # at 0 this is equal allocation

    def priorities(self, cells: jo.Cells, context: jo.Context) -> jax.Array:
        return -jnp.log(cells.samples) - self.doubt * jnp.log1p(cells.samples * cells.distance)


def main() -> tuple[float, float]:
    family = functools.partial(learning.random_problem, scenarios=16, decisions=2)
    gradient = learning.pathwise(family, problems=32, steps=20, batch=32, temperature=0.5)
    trained, _ = learning.train(Mine(), gradient, optax.adam(0.05), key=jax.random.key(0), steps=30)
    problem = jo.problems.benchmark(scenarios=50, decisions=2)
    studies = jo.compare(
        problem,
        key=jax.random.key(1),
        budget=6000,
        replications=100,
        policies={"before": Mine(), "after": trained},
    )
    before, after = (float(study.errors().misclassified.value[-1]) for study in studies.values())
    print(f"{trained}: misclassified {before:.3f} -> {after:.3f}")
    return before, after


if __name__ == "__main__":
    main()
