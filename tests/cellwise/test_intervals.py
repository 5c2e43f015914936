"""The interval for P*, and which scenarios are settled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from jaxocba import wording
from jaxocba.cellwise import profile
from jaxocba.cellwise.best_mean import BestMeanLikelihood
from jaxocba.core import statistics
from jaxocba.scenarios.sampled import SampledScenarios
from tests.support import awkward, landscapes
from tests.support.calibration import assert_covers, holds
from tests.support.families import KEY, K, N, gaussian, random_problem

AWKWARD = awkward.problems()
WIDEST = dict(zip(AWKWARD, (0.25, 0.6, 0.75, 0.25, 0.15, 0.2, 0.25, 1), strict=True))


def run(problem, budget=4000, **options):
    return jo.estimate(problem, key=KEY, budget=budget, engine="sequential", **options)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
@pytest.mark.heavy
def test_coverage_and_width(name):
    options = {"budget": 100_000, "replications": 32, "devices": jax.devices()[:1]}
    study = jo.replicate(AWKWARD[name], key=KEY, confidence=0.95, **options)
    assert_covers(holds(study, study.truth))
    assert np.diff(study.interval).mean() <= WIDEST[name]
    assert ((study.interval[:, 0] <= study.value) & (study.value <= study.interval[:, 1])).all()


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("make", "widest"),
    [(awkward.closing_gaps, 0.1), (lambda: landscapes.held_out()["pile at a ceiling"], 0.35)],
)
def test_decisions_that_are_tied_only_near_the_threshold(make, widest):
    options = {"budget": 12_000, "replications": 32, "devices": jax.devices()[:1]}
    study = jo.replicate(make(), key=KEY, confidence=0.95, **options)
    assert_covers(holds(study, study.truth))
    assert np.diff(study.interval).mean() <= widest


@pytest.mark.slow
@pytest.mark.heavy
def test_the_put_is_narrow_and_its_settled_verdicts_are_right():
    problem = jo.problems.put()
    result = jo.estimate(problem, key=KEY, budget=270_000)
    low, high = result.interval
    assert low <= 0.1 <= high <= low + 0.03
    assert 470 <= result.settled.sum() < 500
    assert not (result.settled & (result.exceeds != (problem.truth > 2.577))).any()
    assert wording.warning(result) is None


def bound(z, delta=0.025):
    z = jnp.asarray(z, float)
    ones = jnp.ones_like(z)
    return jax.jit(profile.lower_bound)(
        BestMeanLikelihood(z[None], ones, ones), ones > 0, ones, delta
    )


@pytest.mark.parametrize("delta", [0.1, 0.025, 0.001])
def test_one_scenario_needs_the_likelihood_ratio(delta):
    # exp(-z^2 / 2) = delta, counted from the indifference zone's edge at 0.3. Bins are coarse.
    edge = np.sqrt(-2 * np.log(delta)) + 0.3
    short, enough = bound([edge - 0.25], delta), bound([edge + 0.25], delta)
    assert (short.weight, short.settled[0]) == (0, False)
    assert enough.weight > 0
    assert enough.settled[0]


def test_weak_evidence_adds_up_and_chance_does_not(monkeypatch):
    noise = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    assert bound(noise).weight == 0
    merged = bound(noise + 1.5)
    assert merged.settled.sum() < 200 < 1200 < merged.weight < 2000
    monkeypatch.setattr(profile, "_ERROR_CLASSES", 10**6)
    jax.clear_caches()
    assert bound(noise + 1.5).weight == pytest.approx(float(merged.weight), rel=0.01)


def test_the_outer_bound_against_the_binomial():
    counts = np.array([0, 3, 100, 999, 1000])
    lows = SampledScenarios(1000, 1).population_bound(jnp.asarray(counts / 1000), 1000, 0.0125)
    assert lows[0] == 0
    assert lows[-1] == pytest.approx(0.0125 ** (1 / 1000), abs=1e-5)
    tails = stats.binom.sf(counts[1:-1] - 1, 1000, lows[1:-1])
    assert ((tails > 0.001) & (tails < 0.0125)).all()


def test_the_skewness_against_scipy():
    outputs = np.random.default_rng(0).lognormal(size=(12, 5, 3)).astype(np.float32)
    for scale in (1, 1e15):
        moments, cumulant_ratio = statistics.empty((5, 3)), jnp.zeros((5, 3))
        for sample in scale * outputs:
            moments, cumulant_ratio = statistics.add_with_cumulant_ratio(
                moments, cumulant_ratio, sample
            )
        third, second = (stats.kstat(outputs.astype(float), n, axis=0).sum() for n in (3, 2))
        assert statistics.pooled_slope(moments, cumulant_ratio) / scale == pytest.approx(
            third / second, 1e-4
        )


@pytest.mark.slow
def test_sign_location_and_scale_change_nothing():
    problem = random_problem("weighted", 3)
    usual, (means, sd) = run(problem), problem.scenarios.values()
    assert 0 < np.diff(usual.interval) < 1
    for factor, shift in ((2.0**-30, 0), (2.0**30, 0), (1, 2.0**12), (-1, 0)):
        moved = problem.replace(
            scenarios={"mean": factor * means + shift, "sd": factor * sd},
            threshold=factor * 0.5 + shift,
            best="max" if factor > 0 else "min",
        )
        interval = run(moved).interval
        np.testing.assert_allclose(
            interval if factor > 0 else 1 - interval[::-1], usual.interval, atol=0.01
        )


def test_the_size_of_a_penalty_does_not_matter():
    problem = random_problem("weighted", 3)
    means, penalised = problem.scenarios["mean"], np.eye(N, K, dtype=bool)
    intervals = [
        run(problem.replace(scenarios=problem.scenarios | {"mean": means - x * penalised})).interval
        for x in (1e3, 1e18)
    ]
    np.testing.assert_allclose(*intervals, atol=0.01)


def test_more_confidence_is_wider():
    problem = random_problem("weighted", 3)
    widths = [np.diff(run(problem, confidence=c).interval) for c in (0.5, 0.95, 0.9999)]
    assert widths[0] < widths[1] < widths[2]


@pytest.mark.parametrize("sd", [0, 0.1])
def test_a_clear_case_closes(sd):
    means, weights = np.linspace(-3, 3.5, N)[:, None] - np.arange(K), np.arange(N) ** 4.0
    options = {"feasible": np.ones((N, K), bool), "weights": weights}
    result = run(gaussian(means, sd, 2.7, deterministic=sd == 0, **options))
    np.testing.assert_allclose(result.interval, weights[-2:].sum() / weights.sum(), atol=1e-6)
    assert result.settled.all()


def test_outputs_that_never_vary_settle_nothing():
    with pytest.warns(UserWarning, match="never vary in any cell"):
        result = run(
            random_problem("plain", 0).replace(scenarios=gaussian(np.zeros((N, K)), 0).scenarios)
        )
    assert result.interval.tolist() == [0, 1]
    assert not result.settled.any()
    assert "budget was too small" in wording.warning(result)


@pytest.mark.slow
def test_events_that_the_initial_stage_missed():
    def event(key, rate, decision):
        return jax.random.uniform(key) < rate

    problem = jo.Problem(event, np.full(N, 0.0021), np.arange(K), threshold=0.002)
    assert not run(problem, 2 * N * K, initial=2).means.any()
    result = run(problem, initial=2)
    assert result.probability < 0.7
    assert result.interval[1] == 1


@pytest.mark.slow
def test_a_batch_of_results_has_a_batch_of_intervals():
    problem = random_problem("weighted", 3)
    thresholds = jnp.array([0.5, 0.9, jnp.nan])
    batch = jax.vmap(lambda x: run(problem.replace(threshold=x)))(thresholds)
    for i in range(2):
        alone = run(problem.replace(threshold=thresholds[i]))
        np.testing.assert_allclose(batch.interval[i], alone.interval, atol=1e-4)
        np.testing.assert_array_equal(batch.settled[i], alone.settled)
    assert np.isnan(batch.interval[2]).all()
    assert not batch.settled[2].any()


@pytest.mark.slow
def test_a_host_run_keeps_its_digits():
    def model(rng, level, decision):
        return 1e12 + level + rng.normal()

    problem = jo.Problem(jo.host(model), [0, 1, 2, 3], ["a"])
    result = jo.estimate(problem, key=KEY, budget=2000, measure=jo.CVaR(0.5))
    low, high = result.interval - 1e12
    assert 2.3 < low < 2.5 < high < 2.7
