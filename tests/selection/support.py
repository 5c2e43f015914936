"""One small problem for these tests, so that they share what is compiled.

A design's capacity and a decision's overtime lower the cost of a load. Overtime also tires the
staff. Every mean is linear, so the truths are plain arithmetic.
"""

import itertools

import numpy as np

import jaxocba as jo

DESIGNS = {"capacity": [0.0, 1.0, 2.0], "price": [10.0, 20.0, 35.0]}
SCENARIOS = {"load": [float(x) for x in range(10)]}
DECISIONS = {"overtime": [0.0, 1.0]}
THRESHOLD, NOISE = 5.5, 0.1
SETTINGS = jo.Surrogate(inducing=16, chains=2, draws=64, stage_ratio=3)


def means(design, scenario, decision):
    load, overtime = scenario["load"], decision["overtime"]
    return {
        "cost": load - 2 * design["capacity"] + overtime * (1.8 - 0.4 * load),
        "fatigue": overtime * load,
    }


def model(rng, design, scenario, decision):
    found = means(design, scenario, decision)
    return {name: mean + NOISE * rng.normal() for name, mean in found.items()}


def problem(function=model, designs=DESIGNS, host=None, **fields):
    simulate = jo.host(function, output="cost", **(host or {}))
    return jo.Problem(simulate, SCENARIOS, DECISIONS, THRESHOLD, "min", designs=designs, **fields)


def true_means(name="cost"):
    """[designs, n, k]"""
    capacity, load, overtime = np.ix_(DESIGNS["capacity"], SCENARIOS["load"], DECISIONS["overtime"])
    found = means({"capacity": capacity}, {"load": load}, {"overtime": overtime})[name]
    return np.broadcast_to(found, (3, 10, 2))


def past_runs(repeats=3):
    """A long table with every cell."""
    rng, table = np.random.default_rng(0), {}
    cells = itertools.product(range(3), SCENARIOS["load"], DECISIONS["overtime"], range(repeats))
    for d, load, overtime, _ in cells:
        row = {name: x[d] for name, x in DESIGNS.items()} | {"load": load, "overtime": overtime}
        for name, value in (row | model(rng, row, row, row)).items():
            table.setdefault(name, []).append(value)
    return table
