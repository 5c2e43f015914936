"""The policy "surrogate" with a Python simulator."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from tests.support.calibration import is_near
from tests.support.families import KEY

pytestmark = pytest.mark.slow

ASK = {"key": KEY, "policy": "surrogate"}
SCENARIOS = {"load": np.linspace(0, 1, 60), "site": ["north", "south"] * 30}
SCENARIOS["other"] = np.random.default_rng(0).random(60)
NAMES = "load", "site"
TRUTH = np.mean(2 * SCENARIOS["load"] + np.arange(60) % 2 > 2.2)


def simulate(rng, scenario, decision):
    return scenario["load"] * decision + (scenario["site"] == "south") + 0.5 * rng.normal()


def problem(function=simulate, **options):
    return jo.Problem(jo.host(function, **options), SCENARIOS, [1.0, 2.0], 2.2, features=NAMES)


def told(problem, budget, directory=None, stop=None, backward=False):
    """The result, or None if it stopped after so many calls, and the addresses of its calls."""
    calls = []
    with jo.Session(problem, budget=budget, directory=directory, **ASK) as session:
        while requests := session.ask():
            for request in requests[:: -1 if backward else 1]:
                if len(calls) == stop:
                    return None, calls
                output = simulate(
                    np.random.default_rng(request.seed), request.scenario, request.decision
                )
                session.tell(request, output)
                calls.append(request.address)
        return session.result(), calls


def test_workers_and_the_order_of_telling_change_nothing():
    result = jo.estimate(problem(), budget=900, **ASK)
    assert is_near(result.interval, TRUTH)
    assert np.diff(result.interval) < 0.1
    assert result.discarded == 0
    in_parallel = jo.estimate(problem(workers=2), budget=900, **ASK)
    for other in (in_parallel, told(problem(None), 900, backward=True)[0]):
        np.testing.assert_array_equal(other.counts, result.counts)
        np.testing.assert_array_equal(other.interval, result.interval)


def test_a_stopped_or_smaller_run_goes_on_to_the_same_answer(tmp_path):
    whole, expected = told(problem(None), 900)
    small, first = told(problem(None), 701, tmp_path)
    _, second = told(problem(None), 900, tmp_path, stop=77, backward=True)
    result, third = told(problem(None), 900, tmp_path)
    assert sorted(first + second + third) == sorted(expected)
    np.testing.assert_array_equal(result.means, whole.means)
    again, calls = told(problem(None), 701, tmp_path)
    assert not calls
    np.testing.assert_array_equal(again.interval, small.interval)


def test_other_features_plan_otherwise_and_keep_every_sample(tmp_path):
    _, first = told(problem(None), 900, tmp_path, stop=500, backward=True)
    other = problem(None).replace(features=["other", "site"])
    assert not set(first) <= set(told(other, 900)[1])
    result, second = told(other, 900, tmp_path)
    assert len(set(first + second)) == len(first + second) == 900
    counts = np.zeros((60, 2), int)
    np.add.at(counts, tuple(np.transpose(first + second)[:2]), 1)
    np.testing.assert_array_equal(result.counts, counts)


def test_the_order_of_past_results_does_not_matter():
    rng = np.random.default_rng(1)
    rows = []
    for i, decision in np.ndindex(60, 2):
        scenario = {name: values[i] for name, values in SCENARIOS.items()}
        outputs = [simulate(rng, scenario, decision + 1.0) for _ in range(8)]
        rows += [scenario | {"decision": decision + 1.0, "output": y} for y in outputs]
    rows = rows[:900]
    given, ordered = (
        jo.estimate(problem(), budget=900, results=x, **ASK)
        for x in (rows, sorted(rows, key=lambda row: row["output"]))
    )
    assert given.reused == ordered.reused == 900
    assert not ordered.cautions
    np.testing.assert_allclose(ordered.means, given.means, atol=0.05)
    np.testing.assert_allclose(ordered.interval, given.interval, atol=0.02)


def test_it_predicts_from_named_columns():
    result = jo.estimate(problem(), budget=900, **ASK)
    found = result.predict({"site": ["south", "north"], "load": [0.9, 0.3], "unused": [np.nan, 1]})
    np.testing.assert_allclose(found.means, [[1.9, 2.8], [0.3, 0.6]], atol=0.3)
    np.testing.assert_allclose(found.probability, [1, 0], atol=0.02)
    with pytest.raises(ValueError, match="load"):
        result.predict({"site": ["south"]})
    with pytest.raises(ValueError, match="east"):
        result.predict({"site": ["east"], "load": [0.5]})


def draw(rng):
    return {"load": rng.normal(), "site": ["north", "south"][rng.integers(2)], "name": object}


def test_sampled_scenarios_with_a_tolerance_resume(tmp_path):
    sampled = problem().replace(scenarios=jo.sampled(draw, most=4000))
    options = {"budget": 5000, "tolerance": 0.1, "directory": tmp_path, **ASK}
    result, truth = jo.estimate(sampled, **options), stats.norm.sf([1.1, 0.6]).mean()
    assert result.converged
    assert result.counts.sum() < 5000
    assert is_near(result.interval, truth)
    assert len(result.scenarios) == len(result.exceeds) < 4000
    assert jo.estimate(sampled, **options).value == result.value


def test_the_command(tmp_path):
    rows = "".join(f"s{i},{i / 59},{'ab'[i % 2]}\n" for i in range(60))
    (tmp_path / "s.csv").write_text("name,load,site\n" + rows)
    (tmp_path / "d.csv").write_text("size\n1\n2\n")
    (tmp_path / "m.py").write_text(
        "def f(rng, s, d):\n"
        "    return s['load'] * d['size'] + (s['site'] == 'b') + 0.5 * rng.normal()\n"
    )
    command = [sys.executable, "-m", "jaxocba", "estimate", "m.py:f", "--scenarios", "s.csv"]
    command += ["--decisions", "d.csv", "--threshold", "2.2", "--budget", "900", "--json"]

    def run(*more):
        return subprocess.run([*command, *more], cwd=tmp_path, capture_output=True, text=True)

    assert "'surrogate' needs no initial stage" in run().stderr
    assert "is for --policy surrogate" in run("--policy", "ea", "--indifference", "0.01").stderr
    done = run("--indifference", "0.01", "--features", "load", "site", "--out", "run")
    answer = json.loads(done.stdout)
    assert is_near(answer["interval"], TRUTH)
    assert (answer["policy"], answer["samples"], answer["misfit"]) == ("surrogate", 900, 1)
    assert answer["diagnostics"]["fallback"] is False
    assert answer["diagnostics"]["effective_sample_size"] > 20
    assert (tmp_path / "run" / "report.html").exists()
