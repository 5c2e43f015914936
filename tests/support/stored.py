"""The runs whose directories are in tests/data. Each was written by the release of its format."""

import functools
import operator

import jax
import numpy as np

import jaxocba as jo


def loud_and_quiet(rng, scenario, decision):
    return scenario - decision + (30 if scenario == 0 else 0.02) * rng.normal()


def hinge(rng, scenario, decision):
    return max(scenario + rng.normal(), 0) * (5 if scenario > 1.2 else 0.2) - decision


def weather(rng):
    return rng.normal()


def applied(rng, scenario, decision):
    return decision(scenario) + rng.normal()


_LEVELS = np.linspace(0, 3, 12)
_DRAWN = jo.Problem(jo.host(hinge, batch=4), jo.sampled(weather, first=12), [0, 0.1], 0.15)
_PARTIALS = [functools.partial(operator.add, 1), functools.partial(lambda by, x: by * x, 2)]
RUNS = {
    "stopped": (
        jo.Problem(jo.host(loud_and_quiet), _LEVELS, [0, 0.1], 1.5),
        {"budget": 400, "tolerance": 0.2, "initial": 3},
    ),
    "quantile": (
        jo.Problem(jo.host(loud_and_quiet), _LEVELS, [0, 0.1]),
        {"budget": 200, "measure": jo.VaR(0.5), "initial": 3},
    ),
    "grown": (_DRAWN, {"budget": 900, "initial": 3}),
    "grown-and-stopped": (_DRAWN, {"budget": 1200, "tolerance": 0.62, "initial": 3}),
    "partials": (
        jo.Problem(jo.host(applied), [0, 1], _PARTIALS, 1.5),
        {"budget": 30, "initial": 3},
    ),
}


def run(name, directory, **changes):
    problem, options = RUNS[name]
    return jo.estimate(problem, key=jax.random.key(0), directory=directory, **options | changes)


def two_outputs(rng, scenario, decision):
    return {"wait": loud_and_quiet(rng, scenario, decision), "cost, in €": decision}


def questions(directory):
    """Two, of which the second has other rows and rolls."""
    options = {"key": jax.random.key(0), "directory": directory, "initial": 3}
    first = jo.Problem(jo.host(two_outputs, output="wait"), _LEVELS, [0, 0.1], 1.5)
    jo.estimate(first, budget=90, **options)
    rolling = jo.host(two_outputs, output="wait", rolling=True, batch=3)
    second = jo.Problem(rolling, _LEVELS[::-1], [0.2, 0], 0.7)
    return jo.estimate(second, budget=100, **options)


def sweep(directory):
    def simulate(key, scenario, decision):
        return scenario + jax.random.uniform(key)

    problem, grid = jo.Problem(simulate, _LEVELS, [0], 0), {"threshold": [1.0, 2.0]}
    options = {"key": jax.random.key(0), "budget": 200, "devices": jax.devices()[:1]}
    return jo.sweep(problem, grid, replications=2, directory=directory, **options)


def sweep_of_measures(directory):
    def simulate(key, scenario, decision):
        return scenario - decision + jax.random.normal(key)

    problem = jo.Problem(simulate, _LEVELS, [0, 0.1], 1.5, truth=_LEVELS[:, None] - [0, 0.1])
    options = {"key": jax.random.key(0), "budget": 400, "devices": jax.devices()[:1]}
    options |= {"measure": [None, jo.VaR(0.5)], "policies": ["top-two"]}
    return jo.sweep(problem, replications=2, directory=directory, **options)


def every_decision(rng, scenario, decisions):
    return scenario - np.array(decisions) + rng.normal() + 0.1 * rng.normal(size=len(decisions))


def shifted(rng, scenario, decision):
    return scenario - decision + rng.normal()


MODELLED = {
    "surrogate": jo.Problem(jo.host(shifted), _LEVELS, [0, 0.1], 1.5),
    "paired-call": jo.Problem(jo.host(every_decision), _LEVELS, [0, 0.1], 1.5, paired="call"),
    "paired-seed": jo.Problem(jo.host(shifted), _LEVELS, [0, 0.1], 1.5, paired="seed"),
}


def modelled(name, directory):
    options = {"key": jax.random.key(0), "budget": 120, "policy": "surrogate"}
    return jo.estimate(MODELLED[name], directory=directory, **options)


def _fewest_first(cells, context):
    return -cells.samples.sum(), jax.numpy.where(context.feasible, cells.samples, 1e9).argmin()


SWEPT_POLICIES = {
    "policies": {"ocba-2s": "ocba-2s", "mine": _fewest_first},
    "surrogate": ["surrogate"],
}


def weighted_sweep(name, directory, slope=1.0, spare=0.0, policies=None):
    """`spare` changes the simulator's code but none of its outputs."""

    def make(noise):
        def simulate(key, scenario, decision):
            impossible = spare * (scenario < -1)
            return slope * scenario - decision + noise * jax.random.normal(key) + impossible

        feasible = np.arange(24).reshape(12, 2) != 5
        options = {"weights": 1 + _LEVELS, "feasible": feasible, "truth": _LEVELS, "best": "min"}
        return jo.Problem(simulate, _LEVELS, [0, 0.1], 1.5, **options)

    return jo.sweep(
        make,
        {"noise": [0.5, 1.0]},
        key=jax.random.key(0),
        budget=300,
        replications=2,
        policies=policies or SWEPT_POLICIES[name],
        devices=jax.devices()[:1],
        directory=directory,
    )
