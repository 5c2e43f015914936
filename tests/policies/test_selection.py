"""The two policies that aim at each scenario's best decision, against their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxocba as jo
from jaxocba.policies import KnowledgeGradient, TopTwo
from jaxocba.policies.knowledge_gradient import log_normal_loss
from tests.support.families import KEY


def test_the_knowledge_gradient_is_the_expected_gain_of_one_sample():
    m, means, variances = np.array([[4, 9, 2, 3], [0.1, 0.3, -0.2, 9], [1, 2, 0.5, 1]])
    feasible = np.array([True, True, True, False])
    cells = jo.Cells(m, means, variances, None, None, None)
    found = np.exp(KnowledgeGradient().priorities(cells, jo.Context(feasible, 2.0)))
    for j in range(3):
        output = stats.norm(means[j], np.sqrt(variances[j] * (1 + 1 / m[j])))  # predictive
        y = output.ppf((np.arange(400_000) + 0.5) / 400_000)
        best = np.maximum((m[j] * means[j] + y) / (m[j] + 1), np.delete(means[:3], j).max())
        assert found[j] == pytest.approx(2 * (best.mean() - 0.3), rel=2e-3)


@pytest.mark.parametrize("z", [0, 1, 4.9, 5.1, 30, 1000])
def test_the_normal_loss_function_far_out(z):
    ratio, _ = integrate.quad(lambda x: x * np.exp(-z * x - x * x / 2), 0, 40 / (1 + z))
    exact = np.log(ratio) + stats.norm.logpdf(z)
    assert log_normal_loss(jnp.float32(z)) == pytest.approx(exact, rel=1e-6, abs=2e-4)


def test_top_two_is_russos_rule_for_two_decisions():
    """Scenario 1 is settled, and scenario 2 has one decision, so all samples go to scenario 0."""
    table = jo.Table(
        counts=jnp.full((3, 2), 8),
        means=jnp.array([[0.5, 0], [0, 5], [0, 0]]),
        variances=jnp.ones((3, 2)),
        feasible=jnp.array([[True, True], [True, True], [True, False]]),
        weights=jnp.ones(3) / 3,
        **dict.fromkeys(("features", "threshold", "used", "budget")),
    )
    keys = jax.random.split(KEY, 20_000)
    scenario, decision, _ = jax.jit(jax.vmap(lambda x: TopTwo(0.8).allocate(x, None, table)))(keys)
    leads = stats.norm.cdf(1)
    assert not scenario.any()
    assert np.mean(decision == 0) == pytest.approx(0.8 * leads + 0.2 * (1 - leads), abs=0.012)
