"""Outputs that never vary, and a few cells whose variance is far above the rest."""

import jax
import numpy as np
import pytest

import jaxocba as jo
from jaxocba import report
from tests.support import constant
from tests.support.calibration import assert_covers, holds
from tests.support.families import KEY, K, N, gaussian

MISLEADING = constant.problems()
LEVELS = np.linspace(-3, 3, N)[:, None] - np.arange(K)  # 6 of the 13 exceed 0.25


def base(model, **options):
    """The truth is 0.375 if the mean is s + d."""
    return jo.Problem(jo.host(model), list(range(8)), [0, 0.5], 5, **options)


def stop(problem, seed=0, budget=1500):
    return jo.estimate(problem, key=jax.random.key(seed), budget=budget, tolerance=0.1)


def run(means, sd, deterministic=False, best="max", **options):
    shapes = {"feasible": np.ones((N, K), bool), "weights": np.ones(N)}
    problem = gaussian(means, sd, 0.25, best=best, deterministic=deterministic, **shapes)
    return jo.estimate(problem, key=KEY, budget=4000, engine="sequential", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixed", "jitter", "interval"),
    [(range(8), 0, [0, 1]), (range(8), 4e-16, [0, 1]), ([3, 4], 0, [0.375, 0.625])],
)
def test_a_fixed_seed_settles_nothing(fixed, jitter, interval, tmp_path):
    def model(rng, s, d):
        if s in fixed:
            return np.random.default_rng(42).normal(s + d, 5) * (1 + jitter * rng.normal())
        return rng.normal(s + d, 0.01)

    with pytest.warns(UserWarning, match="never vary.*fixed seed.*deterministic=True"):
        result = stop(base(model))
    assert result.interval.tolist() == interval
    assert not result.settled[list(fixed)].any()
    assert (result.converged, result.counts.sum()) == (False, 1500)
    assert np.isinf(result.standard_errors[list(fixed)]).all()
    if jitter:
        report.write_html(base(model), result, tmp_path / "report.html")
        assert "fixed seed" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error")
def test_a_declared_model_is_exact_at_once():
    result = stop(base(lambda rng, s, d: s + d, deterministic=True))
    assert (result.interval.tolist(), result.counts.sum()) == ([0.375, 0.375], 160)
    assert result.settled.all()
    assert not result.standard_errors.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The outputs never vary")
def test_a_rare_loss_on_a_fixed_cost_does_not_stop_the_run():
    rates = [0.001, 0.002, 0.003, 0.004, 0.008, 0.012, 0.016, 0.02]

    def model(rng, s, d):
        return 10 * d + 1000 * (rng.random() < rates[s])

    results = [stop(base(model).replace(threshold=11), seed) for seed in range(12)]
    assert any(result.path[0] == 0 for result in results)
    for result in results:
        assert result.interval[0] <= 0.5 <= result.interval[1]
        assert result.counts.sum() == 1500


@pytest.mark.slow
def test_one_exact_decision_among_noisy_ones():
    sd = 0.01 * (np.arange(K) != 1)
    with pytest.warns(UserWarning, match="never vary in 7 of 52 cells"):
        np.testing.assert_allclose(run(LEVELS, sd).interval, [6 / N, 1])
    np.testing.assert_allclose(run(LEVELS, sd, True).interval, 6 / N)
    np.testing.assert_allclose(run(LEVELS, sd, sd == 0).interval, 6 / N)
    with pytest.warns(UserWarning, match="never vary"):
        np.testing.assert_allclose(run(LEVELS, sd, sd > 0).interval, [6 / N, 1])


@pytest.mark.slow
@pytest.mark.parametrize("best", ["max", "min"])
@pytest.mark.parametrize("measure", [None, jo.VaR(0.5), jo.CVaR(0.5)])
def test_every_measure_heeds_the_declaration(measure, best):
    with pytest.warns(UserWarning, match="never vary"):
        unknown = run(LEVELS + 0.25, 0, best=best, measure=measure)
    assert unknown.interval.tolist() == ([-np.inf, np.inf] if measure else [0, 1])
    exact = run(LEVELS + 0.25, 0, True, best, measure=measure)
    np.testing.assert_allclose(exact.interval, exact.value, atol=1e-4)


@pytest.mark.parametrize("mask", [[True], [2, 0, 0, 0], np.ones((N, 1)), "yes"])
def test_a_bad_declaration(mask):
    with pytest.raises(ValueError, match="deterministic must"):
        gaussian(LEVELS, deterministic=mask)


def test_a_few_cells_of_high_variance_leave_the_others_their_errors():
    sd = np.full((N, K), 0.005)
    sd[[0, 12], [0, 3]] = 3
    result = run(LEVELS / 4 + 0.2, sd, initial=3)
    ratio = np.asarray(result.standard_errors * np.sqrt(result.counts) / sd)
    assert 0.7 < ratio[sd < 1].min() < ratio.max() < 1.4
    assert ratio[0, 0] > 0.9
    assert result.settled[1:].all()


def test_noise_below_float32_is_no_certainty():
    means = np.full((N, K), 2.0**24)
    problem = gaussian(means, 2, 2**24 - 0.4, feasible=means > 0, weights=np.ones(N))
    with pytest.warns(UserWarning, match="float32 has steps of 2"):
        result = jo.estimate(problem, key=KEY, budget=4000, engine="sequential")
    assert result.interval[1] == 1
    assert not result.settled.any()


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", MISLEADING)
def test_coverage(name):
    options = {"key": KEY, "replications": 32, "engine": "sequential", "devices": jax.devices()[:1]}
    for budget in (20_000, 100_000):  # Only the second narrows the interval for a rare loss.
        study = jo.replicate(MISLEADING[name], budget=budget, tolerance=0.3, **options)
        assert_covers(holds(study, study.truth))
    if name in ("a fixed seed in all cells", "a fixed seed in one decision"):
        assert np.diff(study.interval).mean() > 0.9  # Any scenario's best mean may be unknown.
    else:
        assert np.diff(study.interval).mean() < 0.55
