"""VaR and CVaR on sampled scenarios, against the insurer's closed form."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from tests.support import insurer
from tests.support.calibration import assert_covers, holds
from tests.support.families import KEY

LEVEL, SAMPLER = 0.9, jo.sampled(jax.random.normal, most=1500)


def test_the_closed_form_has_the_published_var():
    assert insurer.truth(jo.VaR(0.995)) == pytest.approx(252.7587388, abs=0.01)


@pytest.mark.parametrize("shock", [-2.6, 1.0])
def test_both_simulators_have_the_closed_forms_mean(shock):
    simulate, rng = jo.problems.insurer().simulate, np.random.default_rng(0)
    native = jax.jit(jax.vmap(simulate, (0, None, None)))(jax.random.split(KEY, 200_000), shock, 0)
    for outputs in (np.asarray(native, float), [insurer.loss(rng, shock, 0) for _ in range(5000)]):
        assert np.mean(outputs) == pytest.approx(insurer.mean(shock), abs=4 * stats.sem(outputs))


@pytest.mark.slow
@pytest.mark.parametrize("hosted", [False, True])
@pytest.mark.parametrize("measure", [jo.VaR(LEVEL), jo.CVaR(LEVEL)])
def test_the_interval_holds_the_truth_and_the_outer_error(measure, hosted):
    problem = jo.problems.insurer().replace(scenarios=SAMPLER)
    if hosted:
        sampler = jo.sampled(lambda rng: rng.normal(), most=1500)
        problem = jo.Problem(jo.host(insurer.loss, batch=64), sampler, [0])
    result = jo.estimate(problem, key=KEY, budget=30_000, measure=measure, engine="sequential")
    low, high = result.interval
    assert low < insurer.truth(measure) < high < low + 200
    assert result.counts.sum() == 30_000
    assert result.exceeds.mean() == pytest.approx(1 - LEVEL, abs=0.003)
    # The estimate is of the scenarios drawn, and the interval is at least their sampling error.
    means, n = insurer.mean(np.asarray(result.scenarios, float)), len(result.scenarios)
    assert result.value == pytest.approx(insurer.of(measure, means), rel=0.2)
    others = insurer.mean(np.random.default_rng(0).normal(size=(300, n)))
    assert high - low > 3.9 * np.std([insurer.of(measure, row) for row in others])


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("measure", [jo.VaR(0.99), jo.CVaR(0.99)])
def test_coverage_from_few_scenarios_to_many(measure):
    problem = jo.problems.insurer().replace(truth=insurer.truth(measure))
    options = {"key": KEY, "replications": 32, "engine": "sequential", "devices": jax.devices()[:1]}
    study = jo.replicate(problem, budget=3000, measure=measure, confidence=0.95, **options)
    assert_covers(holds(study, study.truth))
    assert np.isinf(study.interval[:, 1]).all()  # 300 scenarios cannot bound the top 1%
    assert np.isfinite(study.interval[:, 0]).all()
    assert np.median(study.interval[:, 0]) > 0


@pytest.mark.slow
@pytest.mark.heavy
def test_a_tolerance_with_several_decisions_and_a_minimum():
    def cost(rng, scenario, decision):
        return scenario + decision + 0.3 * rng.normal()

    problem = jo.Problem(
        jo.host(cost, batch=64), jo.sampled(lambda r: r.normal()), [0, 1], best="min"
    )
    result = jo.estimate(problem, key=KEY, budget=100_000, measure=jo.VaR(0.8), tolerance=0.6)
    assert result.converged
    assert result.counts.sum() < 50_000
    assert result.interval[0] < stats.norm.ppf(0.8) < result.interval[1]
