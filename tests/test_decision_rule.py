"""What to do in each scenario, and what that and a single decision lose."""

import numpy as np
import pytest

import jaxocba as jo
from tests.support.families import KEY

LOAD, SITE = np.tile(np.arange(10.0), 2), np.repeat(["north", "south"], 10)
# Under the third decision the load does not matter, and it is cheap in the south.
MEANS = np.column_stack([LOAD, 2.25 + LOAD / 2, np.where(SITE == "south", -1, 20)])


def run(**fields):
    def model(rng, scenario, decision):
        row = int(scenario["load"]) + 10 * (scenario["site"] == "south")
        return MEANS[row, "abc".index(decision)] + 0.01 * rng.normal()

    scenarios = {"load": LOAD, "site": SITE.tolist()}
    problem = jo.Problem(jo.host(model), scenarios, list("abc"), 5.5, "min", **fields)
    return problem, jo.estimate(problem, key=KEY, budget=700)


@pytest.fixture(scope="module")
def found():
    return run()


def test_the_rule_finds_the_best_decisions(found):
    rule = jo.decision_rule(*found)
    assert rule.decision.tolist() == MEANS.argmin(axis=1).tolist()
    assert rule.lines == (
        "If site is not north: c",
        "If site is north and load <= 4: a",
        "If site is north and load > 4: b",
    )
    assert (rule.regret, rule.risk, rule.violation) == (0, pytest.approx(0.15), 0)


@pytest.mark.parametrize("options", [{"leaves": 1}, {"leaves": 2}, {"features": ["load"]}])
def test_what_a_poorer_rule_loses(found, options):
    rule = jo.decision_rule(*found, **options)
    means = MEANS[np.arange(20), rule.decision]
    assert rule.regret == pytest.approx((means - MEANS.min(axis=1)).mean(), abs=0.01)
    assert rule.regret > 0.2
    assert rule.risk == pytest.approx((means > 5.5).mean())


def test_each_decisions_own_risk(found):
    value, interval = found[1].decision_risks()
    truth = (MEANS > 5.5).mean(axis=0)
    np.testing.assert_allclose(value, truth)
    np.testing.assert_allclose(interval, np.column_stack([truth, truth]), atol=1e-6)


@pytest.mark.slow
def test_a_rule_keeps_to_what_is_feasible():
    feasible = np.ones((20, 3), bool)
    feasible[17:, 2] = False
    problem, result = run(feasible=feasible)
    assert feasible[np.arange(20), jo.decision_rule(problem, result).decision].all()
    assert np.isnan(result.decision_risks().value).tolist() == [False, False, True]
