"""Gradients of the answer, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxocba as jo
from jaxocba.core.cautions import Caution
from jaxocba.core.sense import Sense
from jaxocba.sensitivity.smoothed import Point, Smoothed, default_bandwidth
from tests.support.families import KEY, Shifted, gaussian

pytestmark = pytest.mark.filterwarnings("error")

LEVELS = stats.norm.ppf((np.arange(200) + 0.5) / 200)
AT = {"scale": 1.5, "shift": 0.25, "threshold": 1.0, "tilt": 0.1}


def linear(parameters, best="max", scenarios=LEVELS):
    """The best mean is scale * scenario + shift, and the noise grows with the scale."""

    def simulate(key, scenario, decision):
        worse = decision if best == "min" else -decision
        return (
            parameters["scale"] * (scenario + jax.random.normal(key)) + parameters["shift"] + worse
        )

    weights = jnp.exp(parameters["tilt"] * LEVELS) if scenarios is LEVELS else None
    return jo.Problem(simulate, scenarios, [0.0, 2], parameters["threshold"], best, weights=weights)


def smoothed(measure, parameters, bandwidth):
    best = parameters["scale"] * LEVELS + parameters["shift"]
    weights = np.exp(parameters["tilt"] * LEVELS)

    def mean(function):
        return np.average(function(stats.norm(best, bandwidth)), weights=weights)

    if measure is None:
        return mean(lambda x: x.sf(parameters["threshold"]))
    if measure == jo.Mean():
        return mean(lambda x: x.mean())
    var = optimize.brentq(lambda q: mean(lambda x: x.cdf(q)) - measure.level, -20, 20, xtol=1e-13)
    if isinstance(measure, jo.VaR):
        return var
    return mean(lambda x: best * x.sf(var) + bandwidth**2 * x.pdf(var)) / (1 - measure.level)


def slopes(function, at=AT):
    def moved(name, by):
        return function(at | {name: at[name] + by})

    return {name: (moved(name, 1e-5) - moved(name, -1e-5)) / 2e-5 for name in at}


def assert_near(found, exact, largest_error, bias=1e-3):
    for name, value in exact.items():
        error = float(found.standard_error[name])
        assert found.value[name] == pytest.approx(value, abs=3.5 * error + bias), name
        assert error < largest_error, name


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("measure", "best", "step"),
    [
        (None, "max", None),
        (jo.VaR(0.8), "min", None),
        (jo.CVaR(0.8), "max", 0.01),
        (jo.Mean(), "min", None),
    ],
)
def test_listed_scenarios(measure, best, step):
    options = {"budget": 400_000, "measure": measure, "bandwidth": 0.4, "step": step}
    found = jo.gradient(lambda x: linear(x, best), AT, key=KEY, **options)
    assert_near(found, slopes(lambda x: smoothed(measure, x, 0.4)), 0.025, bias=5e-3)
    assert found.counts.sum() == (400_000 if step is None else 50_000)


@pytest.mark.slow
@pytest.mark.heavy
def test_sampled_scenarios_and_the_standard_error():
    def problem(x):
        return linear(x, scenarios=jo.sampled(lambda key: jax.random.normal(key) + x["tilt"]))

    def one(key):
        return jo.gradient(problem, AT, key=key, budget=100_000)

    found = jax.lax.map(one, jax.random.split(KEY, 30))
    exact = slopes(
        lambda x: stats.norm.sf(x["threshold"], x["shift"] + x["scale"] * x["tilt"], x["scale"])
    )
    for name, value in exact.items():
        spread = float(np.std(found.value[name], ddof=1))
        assert np.mean(found.value[name]) == pytest.approx(value, abs=3.5 * spread / 30**0.5)
        assert np.mean(found.standard_error[name]) == pytest.approx(spread, rel=0.4)


def test_a_penalty_moves_neither_the_var_nor_the_bandwidth():
    def smoothed_var(lowest):
        means, weights = jnp.linspace(0, 1, 101).at[0].set(lowest), jnp.ones(101)
        measure = Smoothed(jo.VaR(0.9), Sense("max"), jnp.ones((101, 1), bool), 0.05)
        return measure.value(Point(means[:, None], weights, 0.0)), default_bandwidth(means, weights)

    var, bandwidth = smoothed_var(-1e9)
    assert var == pytest.approx(float(smoothed_var(0.0)[0]), abs=1e-5)
    assert bandwidth == pytest.approx(0.5 / 1.349 * 101 ** (-1 / 3), rel=1e-4)


@pytest.mark.slow
def test_the_cvar_warns_of_noise_beyond_the_bandwidth():
    with pytest.warns(Caution, match="exceed the bandwidth"):
        jo.gradient(linear, AT, key=KEY, budget=4000, measure=jo.CVaR(0.8), bandwidth=0.05)


def failures(rate):
    def simulate(key, load, decision):
        return jax.random.bernoulli(key, rate * load * decision)

    return jo.Problem(simulate, np.linspace(0.5, 1.5, 50), [1.0, 1.5], 0.3, "min")


@pytest.mark.slow
@pytest.mark.heavy
def test_discrete_events_need_a_step():
    def exact(rate):
        return stats.norm.cdf((rate * np.linspace(0.5, 1.5, 50) - 0.3) / 0.05).mean()

    options = {"key": KEY, "budget": 400_000, "bandwidth": 0.05}
    found = jo.gradient(failures, 0.3, step=0.02, **options)
    difference = (exact(0.32) - exact(0.28)) / 0.04
    assert found.value == pytest.approx(difference, abs=3.5 * float(found.standard_error))
    assert found.standard_error < 0.05 * difference
    with pytest.warns(Caution, match="jumps.*step="):
        jax.block_until_ready(jo.gradient(failures, 0.3, **options))


@pytest.mark.slow
def test_with_no_more_than_the_initial_stage_it_is_the_smoothed_probability():
    problem = gaussian(np.random.default_rng(0).normal(size=(9, 2)), threshold=0.5)
    found = jo.gradient(problem, key=KEY, budget=18 * 300, initial=300, bandwidth=0.5)

    def smooth(threshold):
        asked = problem.replace(threshold=threshold)
        return jo.smoothed_probability(asked, key=KEY, samples=300, bandwidth=0.5)

    assert found.value == pytest.approx(float(jax.grad(smooth)(0.5)), rel=1e-4)
    with pytest.warns(Caution, match="exceed the bandwidth"):
        jo.gradient(problem, key=KEY, budget=18 * 300, initial=300, bandwidth=0.03)
    broken = gaussian(np.where(np.arange(18).reshape(9, 2) == 7, np.inf, 0))
    with pytest.raises(jo.SimulationError, match="scenario 3, decision 1"):
        jo.gradient(broken, key=KEY, budget=18 * 300, initial=300, bandwidth=0.5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((linear(AT), AT), {}, "pass a function"),
        ((linear, {}), {}, "from 1 to 100"),
        ((linear, AT | {"scale": "large"}), {}, "only numbers"),
        ((linear, AT), {"step": 0}, "positive"),
        ((linear, AT), {"step": [0.1]}, "pytree like"),
        ((linear, AT), {"bandwidth": -1}, "positive"),
        ((linear, AT), {"step": 0.1, "budget": 31_999}, "minimum is 32,000"),
        ((linear, AT), {"measure": jo.ValueOfInformation()}, "not the value of information"),
        ((lambda x: 3, 1.0), {}, "must return a Problem"),
        ((lambda x: linear(AT | {"scale": float(x)}), 1.0), {}, "traced"),
        ((linear(AT).replace(paired="seed"),), {}, "paired"),
        ((jo.Problem(jo.host(Shifted().hosted), [1], [1], 0),), {}, "JAX simulator"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jo.gradient(*arguments, **{"key": KEY, "budget": 40_000} | options)


@pytest.mark.slow
def test_rare_differences_do_not_bias_the_gradient():
    def problem(rate):
        def simulate(key, load, decision):
            return jax.random.bernoulli(key, rate * load) + decision

        return jo.Problem(simulate, np.linspace(0.1, 0.5, 10), [0.0, 1], best="min")

    def one(key):
        return jo.gradient(problem, 1.0, key=key, budget=8000, measure=jo.Mean(), step=0.01)

    found = jax.lax.map(one, jax.random.split(KEY, 200))
    assert found.value.mean() == pytest.approx(0.3, abs=0.015)
    assert np.mean(np.abs(found.value - 0.3) < 1.96 * found.standard_error) > 0.88
