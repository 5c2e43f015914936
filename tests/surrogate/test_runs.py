"""The policy "surrogate" with a JAX simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxocba as jo
from jaxocba import report
from jaxocba.loop.output_checks import OutputWarning
from tests.support import landscapes
from tests.support.awkward import K, N
from tests.support.calibration import assert_covers, holds, is_near
from tests.support.families import KEY, samples

ASK = {"key": KEY, "policy": "surrogate"}
RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (N, 2))
MEANS = 2 * X[:, :1] + X[:, 1:] ** 2 - landscapes.SHORTFALL
PLAIN = landscapes.landscape(X, MEANS).replace(weights=np.ones(N))


@pytest.mark.slow
def test_it_answers_from_fewer_samples_than_cells(tmp_path):
    result = jo.estimate(PLAIN, budget=601, **ASK)
    assert result.counts.sum() == 601 < N * K
    assert result.probability == result.value == result.path[-1] == jo.pooled_probability(result)
    assert is_near(result.interval, 0.15)
    others = [jo.estimate(PLAIN, budget=601, replication=r, **ASK) for r in range(1, 6)]
    assert np.median([np.diff(x.interval) for x in (result, *others)]) < 0.18
    assert (result.misfit, result.converged, result.budgets[-1]) == (1, None, 601)
    # It knows cells that it has never sampled, and how well.
    unseen = np.asarray(result.counts) == 0
    # One run's errors are correlated, so several runs are pooled.
    z = np.concatenate(
        [((x.means - MEANS) / x.standard_errors)[x.counts == 0] for x in (result, *others)]
    )
    assert unseen.mean() > 0.5
    assert np.sqrt(np.mean((result.means - MEANS)[unseen] ** 2)) < 0.4
    assert np.mean(np.abs(z) < 2) > 0.85
    right = np.asarray(result.exceeds) == (PLAIN.truth > PLAIN.threshold)
    assert right[np.asarray(result.settled)].all()
    assert np.mean(result.settled) > 0.4
    report.write_html(PLAIN, result, tmp_path / "report.html")
    assert "nan" not in (tmp_path / "report.html").read_text().split("<table")[1]


@pytest.mark.slow
def test_every_answer_agrees_with_the_others():
    result = jo.estimate(PLAIN, budget=601, **ASK)
    np.testing.assert_array_equal(result.exceeds, result.means.max(axis=1) > result.threshold)
    np.testing.assert_array_equal(result.leader, result.means.argmax(axis=1))
    there = result.curve(result.threshold)
    np.testing.assert_allclose(there.value, result.value, atol=1e-6)
    np.testing.assert_allclose(there.interval, result.interval, atol=1e-6)
    np.testing.assert_allclose(result.decisions().mean.value, result.means.mean(axis=0), atol=0.02)
    found = result.diagnostics
    assert 0.95 < found.r_hat < 1.2
    assert found.effective_sample_size > 40
    assert (found.predictive_p_value > 0.01, found.fallback) == (True, False)


@pytest.mark.slow
def test_it_predicts_scenarios_that_were_never_run():
    result = jo.estimate(PLAIN, budget=601, **ASK)
    x = np.random.default_rng(7).uniform(-1, 1, (300, 2))
    rows = np.pad(x, ((0, 0), (0, landscapes.D - 2)))
    found, means = result.predict(rows), 2 * x[:, :1] + x[:, 1:] ** 2 - landscapes.SHORTFALL
    assert np.sqrt(np.mean((found.means - means) ** 2)) < 0.35
    assert 0.3 < np.sqrt(np.mean(((found.means - means) / found.standard_errors) ** 2)) < 1.5
    assert np.mean(found.leader == 0) > 0.8
    exceeds = means.max(axis=1) > PLAIN.threshold
    assert np.mean((found.probability - exceeds) ** 2) < 0.05  # A constant would score 0.13.
    np.testing.assert_allclose(result.predict(rows[::-1]).means[::-1], found.means, atol=1e-4)
    with pytest.raises(ValueError, match=r"scenarios\[2\] is missing"):
        result.predict(x)


@pytest.mark.slow
def test_odd_cells_fail_the_check_and_get_a_bound_without_the_model():
    means = MEANS + 12 * (np.arange(N * K).reshape(N, K) % 23 == 0)
    odd = landscapes.landscape(X, means, scale=0.3, threshold=3.5).replace(weights=np.ones(N))
    with pytest.warns(OutputWarning, match="failed its check"):
        result = jo.estimate(odd, budget=601, **ASK)
    assert result.diagnostics.fallback
    assert result.diagnostics.predictive_p_value < 0.001
    assert result.misfit > 3.5
    assert holds(result, np.mean(odd.truth > 3.5))
    assert holds(result.curve(20.0), 0)
    assert result.curve(20.0).interval[1] > 0.1  # where no outlier crosses the threshold
    assert not result.settled[result.counts.sum(axis=1) == 0].any()


@pytest.mark.slow
def test_an_indifference_zone_allows_for_ties():
    tied = landscapes.landscape(X, np.minimum(MEANS, 1.0), scale=0.3, threshold=1.0)
    policy = jo.Surrogate(indifference=0.25)
    result = jo.estimate(tied, key=KEY, budget=601, policy=policy)
    assert holds(result, 0, slack=0.01)
    assert holds(result, np.mean(tied.truth >= 1))
    assert result.interval[1] < np.mean(tied.truth > 0.5)
    assert not result.settled[tied.truth == 1].any()


@pytest.mark.slow
def test_weights_and_feasible_change_the_question():
    feasible = np.ones((N, K), bool)
    feasible[X[:, 1] > 0, :3] = False
    weights = np.exp(2 * X[:, 0])
    truth = np.average(np.where(feasible, MEANS, -9).max(axis=1) > 0.6, weights=weights)
    changed = PLAIN.replace(feasible=feasible, weights=weights, threshold=np.float64(0.6))
    result = jo.estimate(changed, budget=601, **ASK)
    assert is_near(result.interval, truth)
    others = np.mean(PLAIN.truth > 0.6), np.average(PLAIN.truth > 0.6, weights=weights)
    assert all(abs(result.value - truth) < abs(result.value - other) for other in others)
    assert not result.counts[~feasible].any()
    assert (np.isnan(result.means) == ~feasible).all()
    assert feasible[np.arange(N), result.leader].all()


@pytest.mark.slow
def test_outputs_that_never_vary_prove_nothing_unless_declared():
    still = landscapes.landscape(X, MEANS, scale=0.0).replace(weights=np.ones(N))
    with pytest.warns(OutputWarning, match="never vary in any cell"):
        assert jo.estimate(still, budget=601, **ASK).interval.tolist() == [0, 1]
    result = jo.estimate(still.replace(deterministic=True), budget=601, **ASK)
    assert is_near(result.interval, 0.15)
    assert np.diff(result.interval) < 0.05
    seen = np.asarray(result.counts) > 0
    np.testing.assert_array_equal(result.means[seen], MEANS[seen].astype(np.float32))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-5, 1e-4, 1e-3])
def test_smooth_outputs_with_next_to_no_noise(scale):
    quiet = landscapes.landscape(X, MEANS, scale=scale).replace(weights=np.ones(N))
    result = jo.estimate(quiet, budget=601, **ASK)
    np.testing.assert_allclose(result.interval, 0.15, atol=0.011)
    np.testing.assert_allclose(result.means, MEANS, atol=0.1)


@pytest.mark.slow
def test_an_output_that_is_not_finite_is_named():
    broken = landscapes.landscape(X, MEANS, scale=np.where(np.arange(K) == 2, np.inf, 1))
    with pytest.raises(jo.SimulationError, match="decision 2"):
        jo.estimate(broken.replace(weights=np.ones(N)), budget=601, **ASK)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jo.estimate(PLAIN, key=KEY, budget=601), "policy 'surrogate' needs no initial"),
        (lambda: jo.estimate(PLAIN, budget=15, **ASK), "the surrogate needs 16"),
        (lambda: jo.estimate(PLAIN, budget=99, devices=jax.devices(), **ASK), "cannot share"),
        (lambda: jo.estimate(PLAIN, key=KEY, budget=10**4, policy="gp"), "top-two, surrogate"),
        (lambda: jo.policies.resolve("surrogate"), "plans all scenarios at once"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_samples_are_those_of_their_addresses():
    problem = landscapes.landscape(X, MEANS, scale=1e-3 * np.ones(K)).replace(weights=np.ones(N))
    problem = problem.replace(scenarios=(RNG.normal(size=(N, K)), problem.scenarios[1]))
    result = jo.estimate(problem, budget=601, replication=3, **ASK)
    pairs = np.asarray(result.counts) == 2
    # The noise is so small beside the cells' own effects that the model keeps the sample means.
    means = samples(problem, KEY, 2, replication=3).mean(axis=2)
    errors, misses = (np.abs(result.means - x)[pairs] for x in (means, problem.scenarios[0]))
    assert errors.mean() < misses.mean() / 4


@pytest.mark.slow
@pytest.mark.heavy
def test_under_jit_and_vmap_each_run_stops_at_its_own_tolerance():
    def run(tolerance):
        return jo.estimate(PLAIN, budget=30_000, tolerance=tolerance, **ASK)

    results = jax.jit(jax.vmap(run))(jnp.array([0.2, 0.04, 1e-4]))
    used, widths = results.counts.sum(axis=(1, 2)), np.diff(results.interval)[:, 0]
    assert used[0] < used[1] < 30_000
    assert results.converged.tolist()[:2] == [True, True]
    assert 0.04 < widths[0] <= 0.2 + 1e-6
    assert (results.budgets[:, -1] == used).all()


@pytest.mark.slow
@pytest.mark.parametrize(("best", "measure"), [("max", jo.VaR(0.9)), ("min", jo.CVaR(0.8))])
def test_tail_measures_far_from_zero(best, measure):
    means = 1e4 + (MEANS if best == "max" else -MEANS)
    truth = getattr(means, best)(axis=1)
    problem = landscapes.landscape(X, means).replace(best=best, truth=truth, threshold=None)
    study = jo.replicate(
        problem, budget=4000, replications=9, confidence=0.95, measure=measure, **ASK
    )
    expected = np.sort(truth)[179] if best == "max" else np.sort(truth)[160:].mean()
    assert np.abs(study.value - expected).mean() < 0.06
    assert_covers(holds(study, study.truth))
    assert np.diff(study.interval).mean() < 0.35


@pytest.mark.slow
def test_penalties_among_sampled_scenarios_are_not_predicted_away():
    def simulate(key, x, decision):
        mean = jnp.where(decision == 0, 0.2, x) + 0.1 * jax.random.normal(key)
        return jnp.where((decision == 1) & (x > 0.7), -1e9, mean)

    problem = jo.Problem(simulate, jo.sampled(jax.random.uniform), np.arange(2), 0.5)
    result = jo.estimate(problem, budget=1000, **ASK)
    assert is_near(result.interval, 0.2)
    assert result.interval[1] < 0.35
    found = result.predict([0.9])
    assert np.isinf(found.standard_errors).tolist() == [[False, True]]
    assert found.probability < 0.9


@pytest.mark.slow
def test_forty_awkward_columns_and_many_related_decisions():
    rng, order = np.random.default_rng(1), np.linspace(0, 1, 24)
    x = rng.normal(size=(300, 2))
    table = {f"noise {i}": rng.normal(size=300) for i in range(34)}
    table |= {"big": 1e9 + 1e3 * x[:, 0], "small": 1e-9 * x[:, 1], "twin": 1e-9 * x[:, 1]}
    table |= {"fixed": np.ones(300), "site": np.array(["north", "south"])[np.arange(300) % 2]}
    scenarios = np.column_stack([x[:, 0] + np.arange(300) % 2, 0.5 + 0.15 * x[:, 1]])

    def simulate(key, scenario, decision):
        return scenario[0] - 8 * (decision - scenario[1]) ** 2 + jax.random.normal(key)

    means = scenarios[:, :1] - 8 * (order - scenarios[:, 1:]) ** 2
    problem = jo.Problem(simulate, scenarios, order, 1.5, features=table)
    result = jo.estimate(problem, budget=3600, **ASK)
    assert is_near(result.interval, np.mean(means.max(axis=1) > 1.5))
    assert np.diff(result.interval) < 0.25
    near = np.abs(means.max(axis=1) - 1.5) < 0.5
    assert (means.max(axis=1) - means[np.arange(300), result.leader])[near].mean() < 0.1


@pytest.mark.slow
@pytest.mark.heavy
def test_it_is_compared_and_swept_beside_other_policies(tmp_path):
    options = {"key": KEY, "replications": 3, "initial": 2, "policies": ["surrogate", "ocba-2s"]}
    studies = jo.compare(PLAIN, budget=2400, record=2, **options)
    assert list(studies) == options["policies"]
    assert [study.budgets.tolist() for study in studies.values()] == [[1600, 2400]] * 2
    wrong = [study.misclassified.mean() for study in studies.values()]
    assert wrong[0] < wrong[1] / 3

    grid, options["directory"] = {"threshold": [0.5, 1.5]}, tmp_path
    swept = jo.sweep(PLAIN, grid, budget=[1600, 2400], **options)
    errors = [float(swept.sel(policy=name).rmse.mean()) for name in options["policies"]]
    assert errors[0] < errors[1] / 2
    assert swept.identical(jo.sweep(PLAIN, grid, budget=[1600, 2400], **options))
    with pytest.raises(ValueError, match="different policy"):
        jo.sweep(PLAIN.replace(features=X[::-1]), grid, budget=[1600, 2400], **options)
