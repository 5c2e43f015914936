"""The curve, the decisions and the drivers of a run that counts sample means."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxocba as jo
from jaxocba import wording
from tests.support import pairs, regions
from tests.support.awkward import K, N, tabled
from tests.support.families import KEY

X = np.random.default_rng(3).normal(size=(N, 1))
MEANS = X + np.where(X > 0.5, [0, 0.8, -2, -2], [0, -1.2, -2, -2])
PROBLEM = tabled(MEANS, scale=0.6, threshold=0.0)


@pytest.fixture(scope="module")
def result():
    return jo.estimate(PROBLEM, key=KEY, budget=24_000)


def test_the_curve_holds_and_is_narrowest_where_the_run_aimed(result):
    thresholds = np.array([-9, -0.6, 0, 0.4, 1.6, 9])
    value, (low, high) = result.curve(thresholds).value, result.curve(thresholds).interval.T
    truth = (PROBLEM.truth[:, None] > thresholds).mean(axis=0)
    assert np.all((low - 1e-6 <= truth) & (truth <= high + 1e-6))
    np.testing.assert_allclose(value, (result.means.max(axis=1)[:, None] > thresholds).mean(0))
    np.testing.assert_allclose([low[2], high[2]], result.interval)
    assert (high - low)[2] < 0.7 * (high - low)[1]
    assert (low[0], high[-1]) == (1, 0)
    assert result.curve(0.4).interval.shape == (2,)


@pytest.mark.parametrize(
    ("thresholds", "message"),
    [([], "1 to 10,000"), (np.zeros(10_001), "1 to"), ([np.nan], "finite"), ("high", "numbers")],
)
def test_bad_thresholds(result, thresholds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        result.curve(thresholds)


def test_the_decisions_and_what_is_claimed_of_them(result):
    standing = result.decisions()
    for name, truth in pairs.standing(PROBLEM).items():
        low, high = getattr(standing, name).interval.T
        assert np.all((low - 1e-6 <= truth) & (truth <= high + 1e-6)), name
        assert np.all(high - low < 0.6), name
    assert wording.choice(result, standing, [*"abcd"]).endswith("the best is: a.")
    tied = jo.estimate(tabled(X + np.array([0, 0, -2, -2])), key=KEY, budget=24_000)
    assert "do not show which is best" in wording.choice(tied, tied.decisions(), [*"abcd"])
    assert np.diff(tied.decisions().best.interval[0]) > 0.9


@pytest.mark.slow
def test_both_work_under_jit_and_on_a_batch_of_results(result):
    batch = jax.tree.map(lambda x: np.stack([x, x]), result)
    np.testing.assert_allclose(batch.curve([0, 0.4]).interval[1], result.curve([0, 0.4]).interval)
    regret = jax.jit(lambda x: x.decisions().regret.value)(result)
    np.testing.assert_allclose(regret, result.decisions().regret.value, 1e-4)
    failed = dataclasses.replace(result, status=np.int32(1))
    assert np.isnan(failed.curve([0]).value).all()


def explained(result, scenarios, exceeds, **options):
    """The drivers of these verdicts."""
    n = len(exceeds)
    problem = jo.Problem(jo.host(), scenarios, range(K), 0.0, **options)
    cells = {name: np.ones((n, K)) for name in ("counts", "means", "standard_errors")}
    settled = result._intervals()._replace(settled=np.ones((2, n), bool))
    changed = dataclasses.replace(
        result, exceeds=exceeds, leader=np.zeros(n, int), _running_intervals=settled, **cells
    )
    return jo.drivers(problem, changed)


@pytest.mark.parametrize("name", ["one input", "a corner", "two corners"])
def test_drivers_pass_over_decoys_and_correlated_columns(result, name):
    x, (mean, known) = regions.inputs(500, 1), regions.REGIONS[name]
    found = explained(result, x, exceeds := mean(x) > 0)
    assert {name for name, share in found.ranking.items() if share} == known
    assert sum(found.ranking.values()) == pytest.approx(1)
    inside = np.all([eval(part, {}, x) for part in found.rule.split(" and ")], axis=0)
    np.testing.assert_array_equal(found.inside, inside)
    assert found.precision == pytest.approx(exceeds[inside].mean())
    assert found.recall == pytest.approx(inside[exceeds].mean())
    assert found.precision_range == pytest.approx((found.precision,) * 2)
    assert found.precision > 0.85
    assert found.recall > (0.4 if name == "two corners" else 0.97)


def test_drivers_with_text_weights_and_nothing_to_find(result):
    rng = np.random.default_rng(0)
    x = {"name": [f"s{i}" for i in range(200)], "site": rng.choice(["a", "b", "c"], 200).tolist()}
    x |= {"load": (1e9 + rng.integers(10, size=200)).tolist(), "weight": rng.random(200).tolist()}
    x["gap"] = [None, *rng.random(199)]
    exceeds = (np.array(x["site"]) == "b") & (np.array(x["load"]) > 1e9 + 3)
    found = explained(result, x, exceeds, weights=x["weight"])
    assert {*found.rule.split(" and ")} == {"site is b", "load > 1000000003"}
    assert found.ranking.keys() == {"site", "load", "gap"}
    for exceeds in (rng.random(200) < 0.3, np.zeros(200, bool)):
        found = explained(result, x, exceeds)
        assert found.rule is None
        assert not any(found.ranking.values())
    with pytest.raises(ValueError, match="has 3 rows"):
        jo.drivers(PROBLEM, result, features={"x": [1, 2, 3]})


def test_a_notebook_shows_the_answer(result):
    assert all(x(result) in result._repr_html_() for x in (wording.sentence, wording.interval))
    assert jax.tree.map(lambda x: np.stack([x, x]), result)._repr_html_() is None
