"""Train the policy `learned`, on random problems only."""

import argparse
import functools
import time
from pathlib import Path

import jax
import optax

import jaxocba as jo
from experiments.common import ROOT
from jaxocba import learning

SCENARIOS = 64
# (decisions, samples per scenario after the initial stage)
SIZES = ((2, 150), (5, 500), (16, 400))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=80)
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
            scale=0.25,
        )
        for k, extra in SIZES
    ]
    optimizer = optax.adam(optax.cosine_decay_schedule(0.08, args.steps, alpha=0.05))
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
