"""Paired outputs of a Python simulator, and of a table. All the runs share one shape."""

import collections
import warnings

import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from tests.support.calibration import is_near
from tests.support.families import KEY
from tests.support.hosted import on_a_clock

pytestmark = pytest.mark.slow

X = np.linspace(-1, 2, 40)
NAMES = ["old", "new"]
TRUTH = np.maximum(-X, 0).mean()
ASK = {"key": KEY, "measure": jo.ValueOfInformation()}


def single(rng, scenario, decision):
    common, own = rng.normal(size=2)
    return {"benefit": 5 * common + (scenario + 0.3 * own) * (decision == "new"), "other": own}


def joint(rng, scenario, decisions):
    state = rng.bit_generator.state
    outputs = {}
    for decision in decisions[::-1]:
        rng.bit_generator.state = state
        outputs[decision] = single(rng, scenario, decision)
    return outputs


def problem(paired, **host):
    model = {"seed": single, "call": joint}[paired]
    return jo.Problem(jo.host(model, output="benefit", **host), X, NAMES, paired=paired)


def told(problem, budget, directory, stop=None):
    calls = []
    with jo.Session(problem, budget=budget, directory=directory, **ASK) as session:
        start = session.used
        while (requests := session.ask()) and len(calls) != stop:
            for x in requests[::-1][: None if stop is None else stop - len(calls)]:
                model = problem.simulate.function
                session.tell(x, model(np.random.default_rng(x.seed), x.scenario, x.decision))
                calls.append(x)
                assert session.used == start + len(calls)
        return None if requests else session.result(), calls


def test_one_call_or_one_seed_gives_the_same_answer_at_another_cost(tmp_path):
    together = jo.estimate(problem("call"), budget=400, directory=tmp_path, **ASK)
    apart = jo.estimate(problem("seed", workers=2), budget=800, **ASK)
    assert (together.calls, apart.calls, together.counts.sum()) == (400, 800, 800)
    np.testing.assert_array_equal(together.interval, apart.interval)
    assert is_near(together.interval, TRUTH)
    assert np.diff(together.interval) < 0.08
    again = jo.estimate(problem("call"), budget=400, directory=tmp_path, **ASK)
    assert (again.reused, again.value) == (400, together.value)
    with pytest.raises(ValueError, match="paired was call, and is now None"):
        jo.estimate(problem("call").replace(paired=None), budget=400, directory=tmp_path, **ASK)


def test_a_run_stopped_in_the_middle_of_a_draw_repeats_no_call(tmp_path):
    whole, expected = told(problem("seed"), 800, None)
    assert {*collections.Counter(x.seed for x in expected).values()} == {2}
    _, first = told(problem("seed"), 800, tmp_path, stop=301)
    result, second = told(problem("seed"), 800, tmp_path)
    assert sorted(x.address for x in first + second) == sorted(x.address for x in expected)
    np.testing.assert_array_equal(result.interval, whole.interval)


def test_rolling_goes_on_after_a_stop(tmp_path):
    def call(x):
        return single(rng := np.random.default_rng(x.seed), x.scenario, x.decision), rng.random()

    order = []
    for stop in (333, None):
        rolling = problem("seed", rolling=True, batch=8)
        with jo.Session(rolling, budget=800, directory=tmp_path, **ASK) as session:
            order += on_a_clock(session, call, 8, stop)[0]
            result = None if stop else session.result()
    assert len(order) == len(set(order)) == result.calls == 800
    assert is_near(result.interval, TRUTH)


def test_past_results_pair_by_their_seeds():
    _, calls = told(problem("seed"), 800, None)
    rows = [
        {"scenario": x.scenario, "decision": x.decision, "seed": x.seed}
        | single(np.random.default_rng(x.seed), x.scenario, x.decision)
        for x in calls[:401]
    ]
    with pytest.warns(UserWarning, match="skipped 1 of 401 results, which lack their pair"):
        result = jo.estimate(problem("seed"), budget=800, results=rows, **ASK)
    assert (result.reused, result.calls) == (400, 800)
    with pytest.raises(ValueError, match="a seed in every row"):
        jo.estimate(problem("seed"), budget=800, results=[x | {"seed": None} for x in rows], **ASK)


@pytest.mark.parametrize("output", [1.0, [1.0], {"old": 1.0, "newer": 2.0}])
def test_a_call_must_answer_for_every_decision(output):
    bad = jo.Problem(jo.host(lambda *_: output), X, NAMES, paired="call")
    with pytest.raises(jo.SimulationError, match=r"each of the 2 decisions.*old, new"):
        jo.estimate(bad, budget=400, **ASK)


def test_a_table_of_sampled_inputs_and_net_benefits():
    rng = np.random.default_rng(0)
    x, other = rng.normal(size=(2, 1500))
    table = {"x": x, "other": other, "old": np.zeros(1500), "new": 0.5 + x + 1.5 * other}
    found = jo.analyse(table, scenarios="x", wide=NAMES, measure=ASK["measure"])
    (low, high), truth = found.result.interval, stats.norm.pdf(0.5) - 0.5 * stats.norm.sf(0.5)
    assert is_near((low, high), truth)
    assert high - low < 0.2  # the table's own best of each row would give 0.5
    assert found.result.calls == 1500
    assert jo.drivers(found.problem, found.result).rule.startswith("x <= -0.")
    with pytest.raises(ValueError, match="more such draws"):
        found.next_runs(10)
    # An input with few values: its rows are draws all the same, and count by how often they come.
    table |= {"x": (x > 1.0) * 1.0, "new": 0.5 - 3 * (x > 1) + other}
    low, high = jo.analyse(
        table, scenarios="x", wide=NAMES, measure=ASK["measure"], sampled=True
    ).result.interval
    assert is_near((low, high), 2.5 * stats.norm.sf(1))
    assert high - low < 0.25
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="sampled=True"):
        jo.analyse(table, scenarios="x", wide=NAMES, measure=ASK["measure"])


@pytest.mark.slow
@pytest.mark.parametrize("rolling", [False, True])
def test_the_cells_of_unfinished_draws_count_as_reused(rolling, tmp_path):
    calls = []

    def model(rng, scenario, decision):
        calls.append(decision)
        return scenario - decision + rng.normal()

    def ask(decisions):
        simulate = jo.host(model, rolling=rolling, replay=False)
        problem = jo.Problem(simulate, np.linspace(0, 3, 12), decisions, 1.5, paired="seed")
        return jo.estimate(problem, key=KEY, budget=300, directory=tmp_path)

    ask([0, 0.1, 0.2])
    calls.clear()
    result = ask([0, 0.1, 0.3])
    assert (result.reused, result.calls, calls) == (200, 300, [0.3] * 100)
