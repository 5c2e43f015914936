"""The mean, the value of information and paired outputs, with a JAX simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from jaxocba.problems import _treatments
from tests.support import landscapes, pairs
from tests.support.awkward import K, N
from tests.support.calibration import assert_covers, holds, is_near
from tests.support.families import KEY

RNG = np.random.default_rng(1)
X = RNG.uniform(-1, 1, (N, 2))
MEANS = 5 + X[:, :1] + X[:, 1:] * np.linspace(-1, 1, K) - 0.1 * np.arange(K)
PLAIN = landscapes.landscape(X, MEANS)


@pytest.mark.slow
@pytest.mark.heavy
def test_one_noisy_contrast_does_not_hide_the_cells_own_effects():
    means = 0.7 * np.random.default_rng(5).normal(size=MEANS.shape)
    alone = landscapes.landscape(X, means)
    problem, truth = pairs.paired(alone, "opposed"), pairs.standing(alone)["regret"].min()
    asked = {"key": KEY, "budget": 2400, "measure": jo.ValueOfInformation()}
    results = [jo.estimate(problem, replication=r, **asked) for r in range(4)]
    assert_covers([holds(result, truth) for result in results])
    assert np.mean([result.value for result in results]) == pytest.approx(truth, abs=0.08)


@pytest.mark.parametrize(
    ("learned", "value", "second"),
    [((5, 14), 247.91, 0.6375), ((7, 16), 536.52, 0.5878), ((5, 6, 14, 15), 841.25, 0.5516)],
)
def test_the_two_treatments_have_their_published_values(learned, value, second):
    """The benefits are cubic, so their conditional means follow from two moments of the inputs."""
    known, whole = np.array(learned) - 1, _treatments.covariance()
    slopes = np.linalg.solve(whole[np.ix_(known, known)], whole[known])
    rest, root = whole - whole[:, known] @ slopes, np.linalg.cholesky(whole[np.ix_(known, known)])
    normal = stats.norm.ppf(stats.qmc.Sobol(len(known), seed=0).random(2**16))
    x = (_treatments.MEANS + normal @ root.T @ slopes).T
    old, new = _treatments.benefits(x)
    gain = new - old + 1e4 * (x[14] * rest[13, 15] - x[5] * rest[4, 6])
    assert np.maximum(gain, 0).mean() - gain.mean() == pytest.approx(value, abs=0.3)
    assert np.mean(gain > 0) == pytest.approx(second, abs=1e-3)
    problem, row = jo.problems.treatments(learned), {f"X{i}": x[i - 1, 0] for i in learned}
    keys = jax.random.split(KEY, 40_000)
    drawn = np.diff(jax.vmap(lambda key: problem.simulate(key, row, jnp.arange(2)))(keys))
    assert abs(drawn.mean() - gain[0]) < 4 * drawn.std() / 200


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (
            lambda: PLAIN,
            {"measure": jo.Mean(), "policy": "ea"},
            "only the policy 'surrogate'.* mean",
        ),
        (lambda: pairs.paired(PLAIN, "shared"), {"policy": "ocba-2s"}, "paired outputs"),
        (lambda: PLAIN.replace(paired="seed"), {}, "cannot have feasible"),
        (lambda: PLAIN.replace(paired=True), {}, "must be 'call'"),
        (lambda: jo.problems.insurer(1.0).replace(paired="seed"), {}, "from 2 to 64 decisions"),
        (lambda: jo.problems.put().replace(paired="seed"), {"budget": 63}, "needs 64"),
        (lambda: PLAIN, {"measure": jo.Mean}, r"Mean\(\), ValueOfInformation\(\)"),
        (
            lambda: PLAIN.replace(feasible=np.eye(K, dtype=bool)[np.arange(N) % K]),
            {"measure": jo.ValueOfInformation()},
            "a decision that every scenario has",
        ),
        (
            lambda: jo.Problem(lambda *_: jnp.zeros(3), [1.0], [1, 2], 0.0, paired="call"),
            {},
            r"each of the 2 decisions, not \(3,\)",
        ),
        (lambda: jo.problems.treatments((5, 5)), {}, "distinct numbers"),
    ],
)
def test_bad_input(make, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jo.estimate(make(), key=KEY, **{"budget": 1000} | options)


@pytest.mark.slow
def test_the_mean_of_the_least_with_weights_and_feasible():
    feasible, weights = np.ones((N, K), bool), np.exp(X[:, 0])
    feasible[X[:, 1] > 0.5, 0] = False
    best = np.where(feasible, MEANS, np.inf).min(axis=1)
    problem = PLAIN.replace(best="min", feasible=feasible, weights=weights, threshold=None)
    ask = {"key": KEY, "budget": 50_000, "tolerance": 0.15, "measure": jo.Mean()}
    result, *others = (jo.estimate(problem, replication=r, **ask) for r in range(4))
    assert result.converged
    assert result.calls < 10_000
    assert is_near(result.interval, np.average(best, weights=weights))
    assert np.mean(result.exceeds == (best > result.value)) > 0.9
    # Most of the samples go to each scenario's best decision.
    assert (
        result.counts[np.arange(N), np.where(feasible, MEANS, 9).argmin(axis=1)].sum()
        > 0.4 * result.calls
    )
    standing, masses = result.decisions(), feasible * weights[:, None]
    truths = (
        np.average(MEANS, 0, masses),
        np.average(best[:, None] == MEANS, 0, weights),
        np.average(MEANS - best[:, None], 0, masses),
    )
    # A run's twelve intervals miss together, so no binomial test applies. Here 87% hold.
    held = [list(map(holds, x.decisions(), truths)) for x in (result, *others)]
    assert np.mean(held) > 0.7
    assert np.diff(standing.mean.interval).max() < 0.6


@pytest.mark.slow
def test_shared_seeds_cost_a_call_each_and_cancel_their_noise():
    problem, truth = PLAIN.replace(feasible=None, paired="seed"), pairs.standing(PLAIN)
    result = jo.estimate(problem, key=KEY, budget=1603, measure=jo.ValueOfInformation())
    assert result.calls == result.counts.sum() == result.budgets[-1] == 1600
    assert (result.counts == result.counts[:, :1]).all()
    assert is_near(result.interval, truth["regret"].min())
    assert np.diff(result.interval) < 0.03  # with independent noise of 1, no interval could be
    assert np.mean(result.exceeds == (MEANS.argmax(axis=1) != truth["regret"].argmin())) > 0.97
    thresholds = np.array([[4.8, 5.4], [6.0, 9.0]])
    chances = (MEANS.max(axis=1) > thresholds[..., None]).mean(-1)
    assert_covers(holds(result.curve(thresholds), chances))
