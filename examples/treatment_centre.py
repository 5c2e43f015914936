"""The treatment centre of `treat-sim` (pip install treat-sim): two questions, one set of runs."""

import sys

import jax
import numpy as np
from treat_sim.model import Scenario, single_run

import jaxocba as jo

SCENARIOS = {"exam_mean": np.linspace(12, 20, 6)}
DECISIONS = {"n_exam": [3, 4], "n_triage": [2, 1]}


def simulate(rng, scenario, decision):
    """A data frame of one row, with all 16 of the model's outputs."""
    return single_run(Scenario(**scenario, **decision), random_no_set=int(rng.integers(2**31)))


def ask(output, threshold, directory):
    problem = jo.Problem(jo.host(simulate, output=output), SCENARIOS, DECISIONS, threshold, "min")
    return jo.estimate(problem, key=jax.random.key(0), budget=100, initial=5, directory=directory)


if __name__ == "__main__":
    for question in (("03a_examination_wait", 5), ("05_total_time(non-trauma)", 150)):
        result = ask(*question, sys.argv[1] if len(sys.argv) > 1 else "run")
        print(question, result.value, result.interval, f"{result.reused} samples reused")
