"""`select` and limits with a Python simulator, against means that are known."""

import jax
import numpy as np
import pytest

import jaxocba as jo
from tests.selection import support
from tests.selection.support import SETTINGS, THRESHOLD, problem, true_means
from tests.support.families import KEY

BEST = true_means().min(axis=2)
RISKS = (BEST > THRESHOLD).mean(axis=1)
ALLOWED = true_means("fatigue") <= 7.5


def select(problem, budget=360, **options):
    options = {"cost": "price", "at_most": 0.15, "policy": SETTINGS} | options
    return jo.select(problem, key=KEY, budget=budget, **options)


@pytest.fixture(scope="module")
def found():
    return select(problem())


def test_the_cheapest_design_within_the_limit(found):
    assert RISKS.tolist() == [0.3, 0, 0]
    assert (found.design, found.decided, found.calls, found.cautions) == (1, True, 360, ())
    assert found.meets.tolist() == [0, 1, 1]
    np.testing.assert_allclose(found.values, RISKS, atol=0.02)
    assert (found.intervals[:, 0] <= RISKS).all()
    assert (found.intervals[:, 1] >= RISKS).all()
    assert found.result.leader.tolist() == true_means()[1].argmin(axis=1).tolist()
    np.testing.assert_allclose(found.result.means, true_means()[1], atol=0.15)
    assert (found.budgets[-1], found.path[-1]) == (360, 1)


def test_each_decisions_own_risk_and_a_rule(found):
    risks = found.result.decision_risks()
    np.testing.assert_allclose(risks.value, (true_means()[1] > THRESHOLD).mean(axis=0), atol=0.01)
    rule = jo.decision_rule(problem(), found.result)
    assert rule.lines == ("If load <= 4: overtime = 0", "If load > 4: overtime = 1")
    assert (rule.regret, rule.violation) == (0, 0)


def test_a_limit_in_the_unusual_direction_gets_a_caution():
    with pytest.warns(UserWarning, match="at_least rules out the designs that do well"):
        assert select(problem(), at_most=None, at_least=0.2).design == 0


def test_it_stops_once_it_is_sure():
    found = select(problem(), budget=100_000, stop_at=0.9)
    assert (found.design, found.calls < 500, found.probability >= 0.9) == (1, True, True)


def test_it_says_when_no_design_meets_the_limit():
    found = select(problem().replace(threshold=1.5))
    assert (found.design, found.decided, found.meets.max()) == (None, True, 0)
    np.testing.assert_allclose(found.result.means, true_means()[2], atol=0.15)


def test_the_feasible_decisions_may_depend_on_the_design():
    def model(rng, design, scenario, decision):
        assert design["capacity"] < 1 or decision["overtime"] < 1 or scenario["load"] < 8
        return support.model(rng, design, scenario, decision)

    feasible = np.ones((3, 10, 2), bool)
    feasible[1:, 8:, 1] = False
    found = select(problem(model, feasible=feasible))
    assert (found.design, found.counts[~feasible].sum()) == (2, 0)


def test_limits_rule_decisions_out():
    found = select(problem(limits={"fatigue": (None, 7.5)}))
    risks = (np.where(ALLOWED, true_means(), np.inf).min(axis=2) > THRESHOLD).mean(axis=1)
    assert risks.tolist() == [0.3, 0.2, 0]
    np.testing.assert_allclose(found.values, risks, atol=0.03)
    assert found.design == 2
    np.testing.assert_allclose(found.result.within_limits, ALLOWED[2], atol=0.05)
    assert found.result.leader.tolist() == [0] * 5 + [1] * 3 + [0] * 2


def test_a_directory_resumes_and_takes_a_new_design(tmp_path):
    calls = []

    def model(rng, design, scenario, decision):
        calls.append(design["capacity"])
        return support.model(rng, design, scenario, decision)

    def stored(capacities, budget):
        calls.clear()
        designs = {"capacity": capacities, "price": [10 + x for x in capacities]}
        asked = problem(model, designs, {"replay": False}, limits={"fatigue": (None, 7.5)})
        return select(asked, budget, directory=tmp_path)

    first = stored([0.0, 1.0, 0.5], 200)
    again = stored([0.0, 1.0, 0.5], 200)
    assert (first.design, calls, again.result.reused) == (None, [], 200)
    np.testing.assert_array_equal(again.values, first.values)
    added = stored([2.0, 0.0, 1.0], 360)
    assert added.result.reused == first.counts[:2].sum()
    assert (added.design, len(calls)) == (0, 360 - added.result.reused)


def test_past_runs_answer_without_a_model():
    asked = problem(None, limits={"fatigue": (None, 7.5)})
    found = select(asked, None, results=support.past_runs())
    assert (found.design, found.decided) == (2, True)
    assert (found.counts == 3).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "truth"),
    [
        (jo.Mean(), BEST.mean(axis=1)),
        (jo.VaR(0.75), BEST[:, 7]),
        (jo.CVaR(0.8), BEST[:, 8:].mean(axis=1)),
    ],
)
def test_the_best_measure_plus_cost(measure, truth):
    found = select(problem().replace(threshold=None), measure=measure, at_most=None, cost=[0, 1, 4])
    np.testing.assert_allclose(found.values, truth, atol=0.15)
    assert (found.design, found.decided, found.meets) == (1, True, None)


@pytest.mark.slow
def test_workers_and_vectorized_models_give_the_serial_answer(found):
    def vectorized(seeds, design, scenario, decision):
        noise = [np.random.default_rng(seed).normal() for seed in seeds]
        return {"cost": support.means(design, scenario, decision)["cost"] + 0.1 * np.array(noise)}

    for other in (problem(host={"workers": 2}), problem(vectorized, host={"vectorized": True})):
        np.testing.assert_array_equal(select(other).counts, found.counts)


def test_a_failure_shows_the_design():
    with pytest.raises(jo.SimulationError, match=r"'capacity': 2.0.*'load'.*'overtime'"):
        select(problem(lambda rng, design, *_: {"cost": 1 / (2 - design["capacity"])}))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: select(problem(designs=None)), "needs a problem with designs"),
        (lambda: jo.estimate(problem(), key=KEY, budget=1000), "pass it to select"),
        (lambda: jo.Session(problem(), key=KEY, budget=1000), "pass it to select"),
        (lambda: select(problem(), None), "give a budget"),
        (lambda: select(problem(), 5), "budget is too small"),
        (lambda: select(problem(), cost=None), "needs each design's cost"),
        (lambda: select(problem(), cost="rent"), "no column 'rent', only capacity, price"),
        (lambda: select(problem(), cost=[1, 2]), "each of 3 designs"),
        (lambda: select(problem(), cost=[1, np.nan, 2]), "design 1 is not finite"),
        (lambda: select(problem(), at_most=5), "is a probability, such as 0.05"),
        (lambda: select(problem(), at_least=0.5), "not both"),
        (lambda: select(problem(), at_most=None), "costs are added to a probability"),
        (lambda: select(problem(), stop_at=95), "stop_at"),
        (lambda: select(problem(), policy="ocba-2s"), "only the policy 'surrogate'"),
        (lambda: select(problem(), measure=jo.ValueOfInformation()), "VaR, CVaR or Mean"),
        (lambda: select(problem(paired="seed")), "cannot be paired"),
        (lambda: select(problem(host={"workers": 2, "rolling": True})), "cannot roll"),
        (lambda: select(problem(designs=np.arange(10**5)), cost=None, at_most=None), "at most"),
        (lambda: problem(feasible=np.arange(3)[:, None, None] > np.zeros((1, 2))), "design 0"),
        (lambda: problem(limits={"fatigue": 3}), r"\(lowest, highest\)"),
        (lambda: problem(limits={"fatigue": (3, 2)}), "must rise"),
        (lambda: jax.jit(lambda x: select(problem(), replication=x))(0), "under jit"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_limit_on_an_output_that_the_model_lacks():
    with pytest.raises(jo.SimulationError, match="tiredness"):
        select(problem(limits={"tiredness": (None, 1)}))
