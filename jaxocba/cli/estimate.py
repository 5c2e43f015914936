"""Estimate the probability in one run."""

import argparse

import numpy as np

from jaxocba.cli import options
from jaxocba.estimation import estimate
from jaxocba.policies import REGISTRY
from jaxocba.result import true_probability


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help=", ".join(options.BUILT_IN))
    parser.add_argument("--policy", default="ocba-2s", help=", ".join(REGISTRY))
    options.add_shared(parser)


def run(args: argparse.Namespace) -> None:
    options.start(args)
    problem, budget = options.built_in(args)
    result = estimate(problem, budget=budget, policy=args.policy, **options.settings(args))
    data = {
        "probability": round(float(result.probability), 7),
        "truth": round(float(true_probability(problem)), 7),
        "threshold": float(np.asarray(problem.threshold)),
        "scenarios": problem.shape[0],
        "exceeding": int(np.sum(result.exceeds)),
        "samples": budget,
        "discarded": int(result.discarded),
        "policy": args.policy,
    }
    text = (
        "P(best mean > {threshold:g}) = {probability:.4f}   (truth {truth:.4f})\n"
        "{exceeding:,} of {scenarios:,} scenarios exceed the threshold.\n"
        "{policy} used {samples:,} samples; {discarded:,} more were computed ahead and discarded."
    )
    options.show(args, data, text.format(**data))
