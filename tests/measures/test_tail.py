"""VaR and CVaR."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxocba as jo
from jaxocba.core.sense import Sense
from tests.support import awkward
from tests.support.calibration import assert_covers, holds
from tests.support.families import KEY, random_problem


def run(problem, budget=20_000, **options):
    return jo.estimate(problem, key=KEY, budget=budget, **{"engine": "sequential"} | options)


def evaluate(measure, means, weights):
    return measure.estimate(jnp.asarray(means), np.ones(len(means), bool), weights, Sense("max"))[
        :2
    ]


@pytest.mark.parametrize("level", [0.05, 0.5, 0.9, 0.93, 0.999])
def test_the_measures_against_a_sorted_list(level):
    rng = np.random.default_rng(0)
    means, copies = rng.normal(size=40), rng.multinomial(1000, np.ones(40) / 40)
    ranked, cut = np.sort(means.repeat(copies)), round(1000 * level)
    for given in ((means, copies), (rng.permutation(ranked), None)):
        value, at_risk = evaluate(jo.CVaR(level), *given)
        assert at_risk == pytest.approx(ranked[cut - 1])
        assert value == pytest.approx(ranked[cut:].mean(), abs=1e-4)
        assert evaluate(jo.VaR(level), *given)[0] == at_risk


@pytest.mark.parametrize(
    ("measure", "best"),
    [(jo.VaR(0.7), "max"), (jo.CVaR(0.7), "min")],
)
@pytest.mark.slow
@pytest.mark.heavy
def test_a_measure_converges_and_its_interval_holds(measure, best):
    for seed in range(4):
        problem = random_problem("ragged", seed, best).replace(threshold=None)
        means = np.where(problem.feasible, problem.scenarios["mean"], np.nan)
        ranked = np.sort((np.nanmax if best == "max" else np.nanmin)(means, axis=1))
        beyond = (0.9 * ranked[9] + ranked[10:].sum()) / 3.9  # 70% of 13 is 9.1
        truth = ranked[9] if isinstance(measure, jo.VaR) else beyond
        result = run(problem, 100_000, measure=measure)
        low, high = result.interval
        assert low <= truth <= high < low + 0.25
        assert result.value == pytest.approx(truth, abs=0.03)
        assert result.threshold == pytest.approx(ranked[9], abs=0.1)
        assert (result.exceeds.sum(), result.counts.sum()) == (3, 100_000)
        assert result.probability == pytest.approx(3 / 13)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("measure", "share"), [(jo.VaR(0.9), 5), (jo.CVaR(0.9), 3)])
def test_aiming_saves_most_of_the_budget(measure, share):
    options = {"key": KEY, "budget": 800_000, "replications": 24, "measure": measure}
    aimed, equal = jo.compare(
        jo.problems.put(), policies={"": None, "ea": "ea"}, **options
    ).values()
    early = np.searchsorted(aimed.budgets, 800_000 / share) - 1
    assert aimed.errors().rmse.value[early] < equal.errors().rmse.value[-1]
    with pytest.raises(ValueError, match="see its `value`"):
        _ = aimed.probability


RARE = awkward.problems()["events, rates near 0.2%"]


def signed(sign, *arguments):
    return sign * RARE.simulate(*arguments)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("sign", "level"), [(1, 0.9), (1, 0.5), (-1, 0.9)])
def test_the_cvar_interval_allows_for_events_that_a_cell_has_not_seen(sign, level):
    # Negating them puts the whole tail at 0, so that nothing is beyond the VaR.
    problem = RARE.replace(simulate=jax.tree_util.Partial(signed, sign), truth=sign * RARE.truth)
    options = {"budget": 40_000, "replications": 32, "devices": jax.devices()[:1]}
    study = jo.replicate(problem, key=KEY, measure=jo.CVaR(level), confidence=0.95, **options)
    assert_covers(holds(study, study.truth))
    assert np.diff(study.interval).mean() < 0.06


@pytest.mark.slow
def test_the_var_of_rare_events_leaves_zero():
    def event(key, rate, decision):
        return jax.random.uniform(key) < rate

    problem = jo.Problem(event, np.linspace(0.002, 0.021, 20), [0])
    result = run(problem, 40_000, measure=jo.VaR(0.25), policy="tail-quantile", variance="skewed")
    assert result.path[0] == 0
    assert result.value == pytest.approx(0.006, abs=0.002)
