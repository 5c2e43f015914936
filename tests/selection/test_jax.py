"""Designs and limits with JAX simulators."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxocba as jo
from tests.selection.support import SETTINGS
from tests.support import designed
from tests.support.families import KEY

pytestmark = pytest.mark.slow


def test_lands_has_its_published_cost():
    case, levels = designed.lands(), 0.04 * np.arange(100)
    demands = np.stack(np.meshgrid(levels, levels, levels), axis=-1).reshape(-1, 3)
    cheapest_first, optimum = np.array([1.0, 2, 0, 3]), case.problem.designs[0]
    costs = jax.jit(jax.vmap(designed.lands_cost, (None, 0, None)))(
        optimum, demands, cheapest_first
    )
    total = case.options["cost"][0] + np.asarray(costs, float).mean()
    assert total == pytest.approx(225.6294001, abs=1e-3)


def test_limits_for_estimate_on_sampled_scenarios():
    """Both outputs must pass: x > 0 for the one, and x < 1 or x > 1.5 for the other."""

    def simulate(key, x, decision):
        noise = 0.2 * jax.random.normal(key, (2,))
        return {"yield": x + noise[0], "margin": 1 - x + decision * (2 * x - 2.5) + noise[1]}

    scenarios = jo.sampled(jax.random.normal, first=300, most=300)
    problem = jo.Problem(simulate, scenarios, [0.0, 1.0], 0.0, limits={"margin": (0, None)})
    result = jo.estimate(problem, key=KEY, budget=5000, tolerance=0.14, policy=SETTINGS)
    truth = norm.cdf(1) - 0.5 + norm.sf(1.5)
    assert result.interval[0] < truth < result.interval[1]
    assert (bool(result.converged), int(result.calls) < 5000) == (True, True)
    x = np.asarray(result.scenarios)
    is_clear = np.abs(x[:, None] - [0, 1, 1.5]).min(axis=1) > 0.2
    assert (result.exceeds == ((x > 0) & (x < 1) | (x > 1.5)))[is_clear].all()
    risks = result.decision_risks()
    assert (np.abs(risks.value - [norm.cdf(1) - 0.5, norm.sf(1.5)]) < 0.07).all()
    assert result.curve([-10.0]).value[0] == pytest.approx(norm.cdf(1) + norm.sf(1.5), abs=0.06)


def test_the_queue_is_chosen_from_few_calls_which_go_where_they_matter():
    case = designed.capacity()
    found = jo.select(case.problem, key=KEY, budget=1200, **case.options)
    assert (found.design, found.decided) == (case.right, True)
    calls = found.counts.sum(axis=(1, 2))
    assert calls[case.right - 1 : case.right + 1].sum() > 2 * calls.mean() * 1.5
