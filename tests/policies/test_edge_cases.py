"""Problems that are degenerate or hard on float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxocba as jo
from jaxocba.core import statistics
from jaxocba.policies import REGISTRY
from tests.support.families import KEY, gaussian

SIDES = np.array([[-1, -2, -3], [1, -1, -2], [-1, 2, 1], [-2, -1, -1.0]])
EXPECTED = [False, True, True, False]

pytestmark = pytest.mark.filterwarnings(
    "ignore:The outputs never vary", "ignore:Near the threshold"
)


def run(problem, budget=2000, **options):
    result = jo.estimate(problem, key=KEY, budget=budget, record=1, **options)
    assert result.counts.sum() == budget
    return result


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (3, 1)])
@pytest.mark.parametrize("policy", ["ocba-2s", "ea-ocba", "cocba"])
def test_one_scenario_and_one_or_two_decisions(policy, shape):
    means = np.array([[1, -1], [-1, -2], [1, 2.0]])[: shape[0], : shape[1]]
    result = run(gaussian(means), 500, policy=policy)
    np.testing.assert_array_equal(result.exceeds, means.max(axis=1) > 0)


@pytest.mark.parametrize("policy", REGISTRY)
class TestEveryPolicy:
    @pytest.mark.parametrize("offset", [-50.0, 1e6])
    def test_negative_and_huge_means(self, policy, offset):
        result = run(gaussian(SIDES + offset, threshold=offset), policy=policy)
        np.testing.assert_array_equal(result.exceeds, EXPECTED)
        assert (np.abs(result.means - offset - SIDES) < 5 * result.standard_errors + 0.07).all()
        np.testing.assert_allclose(result.standard_errors**2 * result.counts, 1, rtol=0.8)

    @pytest.mark.parametrize("scale", [2.0**-30, 2.0**30])
    def test_units_do_not_matter(self, policy, scale):
        scaled = run(gaussian(SIDES * scale, scale), policy=policy)
        np.testing.assert_array_equal(scaled.counts, run(gaussian(SIDES), policy=policy).counts)

    def test_tied_means(self, policy):
        result = run(gaussian(np.repeat([[-2], [2], [2], [-2]], 3, axis=1)), policy=policy)
        np.testing.assert_array_equal(result.exceeds, EXPECTED)

    @pytest.mark.parametrize("variance", ["sample", "shrunk"])
    def test_constant_outputs(self, policy, variance):
        result = run(gaussian(SIDES, 0), policy=policy, variance=variance)
        np.testing.assert_array_equal(result.exceeds, EXPECTED)
        np.testing.assert_array_equal(result.means, SIDES)

    @pytest.mark.parametrize("variance", ["sample", "shrunk"])
    def test_a_constant_on_the_threshold_neither_exceeds_nor_hogs(self, policy, variance):
        means, sd = 0.1 + SIDES / 3, np.ones((4, 3))
        means[0], sd[0] = 0.1, 0
        result = run(gaussian(means, sd, 0.1), policy=policy, variance=variance)
        assert not result.exceeds[0]
        # The knowledge gradient seeks out tied decisions, and a shrunk variance is never 0.
        if (policy, variance) != ("knowledge-gradient", "shrunk"):
            assert result.counts[0].sum() <= 501


def test_a_minimum_exactly_on_the_threshold_does_not_exceed():
    result = run(gaussian([[0.1, 3], [0.2, 3], [0, 3]], 0, 0.1, best="min"))
    np.testing.assert_array_equal(result.exceeds, [False, True, False])


@pytest.mark.slow
def test_rare_events_whose_first_samples_are_all_zero():
    rates = np.array([1e-4, 2e-4, 8e-3, 1e-2])
    problem = jo.Problem(lambda key, p, _: jax.random.uniform(key) < p, rates, [0], 2e-3)
    assert not run(problem, 40).means.any()
    result = run(problem, 100_000)
    np.testing.assert_array_equal(result.exceeds, rates > 2e-3)


def test_sixty_decisions_above_the_threshold_do_not_underflow():
    result = run(gaussian(np.repeat([[9.0], [3.0]], 60, axis=1)), 1200 + 100)
    # Both products are 0 in float32, and a tie would go to the first scenario.
    np.testing.assert_array_equal(result.counts.sum(axis=1), [600, 700])
    assert result.probability == 1


@jax.jit
def summarise(outputs):
    start = statistics.empty(())
    return jax.lax.scan(lambda m, y: (statistics.add(m, y), None), start, outputs)[0]


@pytest.mark.parametrize("offset", [0, 1e6])
def test_float32_moments_hold_over_millions_of_samples(offset):
    outputs = (offset + 0.1 * np.random.default_rng(0).poisson(40, 3_000_000)).astype(np.float32)
    moments, exact = summarise(outputs), outputs.astype(float)
    margin = statistics.margin(moments, jnp.float32(offset + 4))
    assert abs(margin - (exact.mean() - offset - 4)) < 0.02 * exact.std() / len(exact) ** 0.5
    assert moments.variance == pytest.approx(exact.var(), rel=0.02)


@pytest.mark.parametrize("first", [2, 3])
def test_an_integer_mean_equal_to_the_threshold_does_not_exceed(first):
    outputs = np.float32([first, 5 - first] + [2] * 8)
    assert statistics.margin(summarise(outputs), jnp.float32(2.1)) == 0
