"""The lake model of `ema-workbench` (pip install ema-workbench), with 40 scenarios."""

import jax
import numpy as np
from ema_workbench.examples.example_lake_model import lake_problem

import jaxocba as jo

_UNIFORM = np.random.default_rng(0).uniform
SCENARIOS = {"b": _UNIFORM(0.1, 0.45, 40), "q": _UNIFORM(2, 4.5, 40)}
RELEASES = [0.0, 0.02, 0.04]  # of phosphorus, each year


def simulate(rng, scenario, release):
    np.random.seed(rng.integers(2**31))  # noqa: NPY002 (the model draws from NumPy's own generator)
    outputs = lake_problem(
        **scenario, stdev=0.02, nsamples=1, **{str(t): release for t in range(100)}
    )
    return dict(zip(("max_P", "utility", "inertia", "reliability"), outputs, strict=True))


def main():
    """How likely is it that no policy keeps the peak of phosphorus under 0.2?"""
    problem = jo.Problem(jo.host(simulate, output="max_P"), SCENARIOS, RELEASES, 0.2, "min")
    return jo.estimate(problem, key=jax.random.key(0), budget=3000)


if __name__ == "__main__":
    result = main()
    print(result.value, result.interval)
