"""Train the policy `learned`."""

import argparse
import functools
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import optax

import jaxocba as jo
from experiments.common import ROOT
from jaxocba import learning
from jaxocba.learning.gradients import Gradient

SCENARIOS = 64
SCALE = 0.15
# (decisions, samples per scenario after the initial stage)
SIZES = ((2, 200), (4, 600), (10, 400))


def balance() -> Gradient:
    """Keep the policy from trading one kind of wrong verdict for the other when noise is high.

    The log loss is indifferent to that trade. This one is convex in the error relative to
    OCBA-2S's, on a small noisy benchmark where either 90% or 10% of the scenarios exceed.
    """
    thresholds, budget = jnp.array([0.46, 0.54]), SCENARIOS * (10 * 12 + 600)
    noisy = functools.partial(jo.problems.benchmark, 5.0, scenarios=SCENARIOS, decisions=12)
    studies = (
        jo.replicate(noisy(x), key=jax.random.key(0), budget=budget, replications=256)
        for x in thresholds
    )
    high, low = (study.errors().misclassified.value[-1] for study in studies)

    def loss(problem: jo.Problem, exceeds: jax.Array) -> jax.Array:
        wrong = jnp.mean(exceeds != (problem.truth > problem.threshold))
        return (wrong / jnp.where(jnp.asarray(problem.threshold) < 0.5, high, low)) ** 3 / 3

    return learning.evolution(
        lambda key: noisy(jax.random.choice(key, thresholds)),
        budget=budget,
        directions=4,
        scale=SCALE,
        loss=loss,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=110)
    parser.add_argument("--out", type=Path, default=ROOT / "jaxocba/policies/learned.json")
    args = parser.parse_args()
    jo.use_all_cores()
    began = time.perf_counter()
    gradients = [
        learning.evolution(
            functools.partial(learning.random_problem, scenarios=SCENARIOS, decisions=k),
            budget=SCENARIOS * (10 * k + extra),
            directions=6,
            problems=32,
            scale=SCALE,
        )
        for k, extra in SIZES
    ]
    gradients.append(balance())
    optimizer = optax.adam(optax.cosine_decay_schedule(0.06, args.steps, alpha=0.05))
    policy, losses = learning.train(
        learning.Parametric(),
        gradients,
        optimizer,
        key=jax.random.key(5),
        steps=args.steps,
        progress=True,
    )
    learning.save(policy, args.out)
    print(f"final loss {losses[-20:].mean():.3f} after {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
