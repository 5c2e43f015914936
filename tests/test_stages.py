"""Runs in stages: a tolerance, VaR and CVaR, and sampled scenarios."""

import functools
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from experiments import awkward
from jaxocba import measures, report, wording
from jaxocba.engines import planning
from tests.families import KEY, assert_same, random_problem, samples

LISTED = random_problem("weighted", 3)


def loss(key, scenario, decision, noise):
    return scenario - decision + noise * jax.random.normal(key)


def drawn(noise=2.0, **sizes):
    simulate, sampler = (
        jax.tree_util.Partial(loss, noise=noise),
        jo.sampled(jax.random.normal, **sizes),
    )
    return jo.Problem(simulate, sampler, np.array([0, 1.0]), 1.0, truth=stats.norm.sf(1))


def run(problem, budget=20_000, **options):
    return jo.estimate(problem, key=KEY, budget=budget, **{"engine": "sequential"} | options)


def test_a_run_stops_at_the_first_check_that_is_narrow_enough():
    stopped = run(LISTED, tolerance=0.2)
    *_, earlier, used = np.unique(stopped.budgets)
    assert stopped.converged
    assert stopped.counts.sum() == used < 20_000
    assert used < 1.11 * earlier
    plain = run(LISTED, used)
    np.testing.assert_array_equal(stopped.counts, plain.counts)
    np.testing.assert_allclose(stopped.interval, plain.interval, atol=1e-4)
    assert np.diff(plain.interval) <= 0.2 < np.diff(run(LISTED, earlier).interval)
    assert plain.converged is None


def test_the_budget_caps_a_tolerance():
    capped = run(LISTED.replace(threshold=LISTED.scenarios["mean"].max()), tolerance=1e-3)
    assert not capped.converged
    assert capped.counts.sum() == 20_000
    assert "ran out" in wording.warning(capped)


@pytest.mark.slow
def test_replications_stop_each_in_its_own_time():
    study = jo.replicate(LISTED, key=KEY, budget=20_000, tolerance=0.2, replications=4)
    alone = [run(LISTED, tolerance=0.2, replication=r) for r in range(4)]
    assert study.samples.tolist() == [one.counts.sum() for one in alone]
    assert len(set(study.samples.tolist())) > 1
    np.testing.assert_allclose(study.interval, [one.interval for one in alone], atol=1e-4)


@pytest.mark.parametrize("level", [0.05, 0.5, 0.9, 0.93, 0.999])
def test_the_measures_against_a_sorted_list(level):
    rng = np.random.default_rng(0)
    means, copies = rng.normal(size=40), rng.multinomial(1000, np.ones(40) / 40)
    ranked, cut = np.sort(means.repeat(copies)), round(1000 * level)
    for given in ((means, copies), (rng.permutation(ranked), None)):
        value, at_risk = measures.evaluate(jo.CVaR(level), *given)
        assert at_risk == pytest.approx(ranked[cut - 1])
        assert value == pytest.approx(ranked[cut:].mean(), abs=1e-4)
        assert measures.evaluate(jo.VaR(level), *given)[0] == at_risk


@pytest.mark.parametrize(
    ("measure", "best"),
    [pytest.param(jo.VaR(0.7), "max", marks=pytest.mark.slow), (jo.CVaR(0.7), "min")],
)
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
@pytest.mark.parametrize(("sign", "level"), [(1, 0.9), (1, 0.5), (-1, 0.9)])
def test_the_cvar_interval_allows_for_events_that_a_cell_has_not_seen(sign, level):
    # Negating them puts the whole tail at 0, so that nothing is beyond the VaR.
    problem = RARE.replace(simulate=jax.tree_util.Partial(signed, sign), truth=sign * RARE.truth)
    options = {"budget": 40_000, "replications": 32, "devices": jax.devices()[:1]}
    study = jo.replicate(problem, key=KEY, measure=jo.CVaR(level), confidence=0.95, **options)
    assert study.coverage().value >= 30 / 32
    assert np.diff(study.interval).mean() < 0.06


def test_the_var_of_rare_events_leaves_zero():
    def event(key, rate, decision):
        return jax.random.uniform(key) < rate

    problem = jo.Problem(event, np.linspace(0.002, 0.021, 20), [0])
    result = run(problem, 40_000, measure=jo.VaR(0.25), policy="tail-quantile", variance="skewed")
    assert result.path[0] == 0
    assert result.value == pytest.approx(0.006, abs=0.002)


@pytest.mark.slow
def test_the_bandit_draws_more_scenarios_of_the_put():
    problem = jo.problems.put().replace(scenarios=jo.sampled(jax.random.normal), truth=None)
    assert len(run(problem, 500_000, policy="threshold-bandit").scenarios) > 600


def test_sampled_scenarios_grow_as_the_noise_allows():
    quiet, noisy = (run(drawn(noise), 100_000) for noise in (0.5, 8.0))
    assert len(quiet.scenarios) > 3 * len(noisy.scenarios) > 1000
    np.testing.assert_array_equal(quiet.scenarios[: len(noisy.scenarios)], noisy.scenarios)
    assert stats.kstest(quiet.scenarios, "norm").pvalue > 0.001
    for result in (quiet, noisy):
        assert (result.counts.sum(), result.counts.min()) == (100_000, 10)
        assert result.probability == pytest.approx(result.exceeds.mean())
        assert result.interval[0] < stats.norm.sf(1) < result.interval[1]
        assert result.settled.shape == result.exceeds.shape
    assert quiet.probability == pytest.approx(stats.norm.sf(1), abs=0.015)
    # Even with next to no inner noise, the interval keeps the error of drawing the scenarios.
    exact = run(drawn(0.001), 100_000)
    n, p = len(exact.scenarios), stats.norm.sf(1)
    assert 4 < np.diff(exact.interval) / np.sqrt(p * (1 - p) / n) < 9
    assert report.table(drawn(), quiet)["value"] == quiet.scenarios.tolist()


CASES = {
    "tolerance": (LISTED, {"tolerance": 0.35}),
    "VaR": (LISTED, {"measure": jo.VaR(0.7)}),
    "CVaR": (LISTED, {"measure": jo.CVaR(0.7)}),
    "sampled": (drawn(first=5), {}),
}


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("case", CASES)
def test_a_host_run_equals_a_jax_run_on_the_same_samples(case):
    problem, options = CASES[case]
    native = run(problem, 2500, **options)
    listed = (
        problem if case != "sampled" else problem.replace(scenarios=native.scenarios, truth=None)
    )
    table, hosted = samples(listed, KEY, 2000), problem.replace(simulate=jo.host())
    if case == "sampled":
        hosted = hosted.replace(scenarios=jo.sampled(lambda rng: rng.normal(), first=5))
    with jo.Session(hosted, key=KEY, budget=2500, **options) as session:
        while requests := session.ask():
            for request in requests:
                session.tell(request, table[request.address])
    result = session.result()
    np.testing.assert_array_equal(result.counts, native.counts)
    np.testing.assert_array_equal(result.budgets, native.budgets)
    np.testing.assert_allclose(result.path, native.path)
    assert session.used == native.counts.sum()


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("case", ["CVaR", "sampled"])
def test_the_engines_agree(case, monkeypatch):
    monkeypatch.setattr(planning, "_SMALLEST_TIER", 16)
    problem, options = CASES[case]
    devices = jax.devices()[: 1 if case == "sampled" else 3]
    level = run(problem, 2500, engine="level", devices=devices, **options)
    assert_same(level, run(problem, 2500, **options))
    assert level.discarded > 0


def test_a_host_run_draws_stops_and_goes_on(tmp_path):
    calls = []

    def model(rng, scenario, decision):
        calls.append(scenario["level"])
        return scenario.pop("level") + 0.3 * rng.normal()

    def draw(rng):
        return {"level": rng.normal()}

    problem = jo.Problem(
        jo.host(model, batch=8, replay=False), jo.sampled(draw, first=10), ["a"], threshold=0
    )
    go = functools.partial(jo.estimate, problem, key=KEY, budget=20_000, directory=tmp_path)
    first = go(tolerance=0.4)
    assert first.converged
    assert len(calls) == first.counts.sum() < 5000
    second = go(tolerance=0.25)
    assert first.counts.sum() < len(calls) == second.counts.sum() < 20_000
    assert second.interval[0] < 0.5 < second.interval[1] <= second.interval[0] + 0.25
    assert set(calls) == {scenario["level"] for scenario in second.scenarios}
    with pytest.raises(ValueError, match="the scenarios differ"):
        jo.estimate(problem.replace(scenarios=jo.sampled(model)), **go.keywords)


def test_a_sampler_that_fails_names_its_seed():
    problem = jo.Problem(jo.host(print), jo.sampled(lambda rng: 1 / 0), ["a"], threshold=0)
    with pytest.raises(jo.SimulationError, match=r"ZeroDivisionError.*scenario 0.*default_rng"):
        jo.estimate(problem, key=KEY, budget=100)


def test_a_nan_ends_a_run_in_stages():
    broken = LISTED.scenarios | {
        "sd": np.where(np.arange(13)[:, None] == 5, np.nan, np.ones((13, 4)))
    }
    with pytest.raises(jo.SimulationError, match="scenario 5"):
        run(LISTED.replace(scenarios=broken), tolerance=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(LISTED, tolerance=0), "tolerance must be between 0 and 1"),
        (lambda: run(LISTED, tolerance=jnp.nan, measure=jo.VaR(0.9)), "positive and finite"),
        (lambda: run(LISTED, confidence=95), "confidence must be between 0 and 1"),
        (lambda: run(LISTED, measure=jo.CVaR(90)), "level must be between 0 and 1"),
        (lambda: run(LISTED, measure="var"), r"VaR\(level\)"),
        (lambda: run(LISTED, measure=jo.VaR(0.9), record=5), "its own stages"),
        (lambda: run(LISTED, policy="tail-mean"), "only for CVaR"),
        (lambda: run(LISTED, policy="tail-quantile", measure=jo.CVaR(0.9)), "only for VaR"),
        (lambda: run(LISTED.replace(threshold=None)), "no threshold"),
        (lambda: run(drawn(), measure=jo.VaR(0.9)), "VaR needs a list"),
        (lambda: run(drawn(first=9, most=8)), "more than most"),
        (lambda: run(drawn(most=0)), "most must be at least 1"),
        (lambda: run(drawn(first=5000)), "minimum is 100,000"),
        (lambda: run(drawn(), devices=jax.devices(), engine="level"), "cannot share"),
        (lambda: drawn().replace(weights=[1]), "not a sampler"),
        (lambda: drawn().replace(scenarios=jax.random.normal), r"pass sampled\(function\)"),
        (lambda: jo.sampled([1, 2]), "needs a function"),
        (lambda: jo.sweep(drawn(), key=KEY, budget=100, replications=1), "sweep needs a list"),
        (lambda: jo.smoothed_probability(drawn(), key=KEY, samples=2, bandwidth=1), "a list"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_strict_promotion_and_no_host_callbacks(case):
    problem, options = CASES[case]

    def everything(key):
        result = jo.estimate(problem, key=key, budget=2500, engine="level", **options)
        pooled = None if result.measure else jo.pooled_probability(result, result.counts)
        return result.interval, result.settled, pooled

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert "callback" not in str(jax.make_jaxpr(everything)(KEY))


def weather(rng):
    return rng.normal()


STORED = {
    "cvar": (jo.Problem(jo.host(), [1, 2], ["a"]), {"measure": jo.CVaR(0.9)}),
    "sampled": (jo.Problem(jo.host(), jo.sampled(weather, first=2), ["a"], 0.5), {}),
}


@pytest.mark.parametrize("case", STORED)
def test_directories_in_format_1_still_open(case, tmp_path):
    shutil.copytree(Path(__file__).parent / "data" / f"{case}-format-1", tmp_path / "run")
    problem, options = STORED[case]
    with jo.Session(problem, key=KEY, budget=99, directory=tmp_path / "run", **options) as session:
        assert session.used == 3
        if case == "sampled":  # the stored outputs are the scenarios themselves
            stored = np.loadtxt(tmp_path / "run/samples.csv", delimiter=",", skiprows=1, usecols=3)
            assert [request.scenario for request in session.ask()[:2]] == [stored[1], stored[0]]
