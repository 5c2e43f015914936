"""Rules, which see the whole table and keep a state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxocba as jo
from jaxocba import learning
from tests.support.families import KEY, assert_same, drawn, gaussian, random_problem, samples
from tests.support.rules import Fixed, LeastEvidence, Wanderer, least_evidence

pytestmark = pytest.mark.usefixtures("x64")

PROBLEM = random_problem("ragged", 0, best="min")
OPTIONS = {"key": KEY, "budget": 500, "initial": 3}


@pytest.mark.parametrize("measure", [None, pytest.param(jo.CVaR(0.7), marks=pytest.mark.slow)])
def test_a_rule_can_be_algorithm_1(measure):
    whole, per_scenario = (
        jo.estimate(PROBLEM, policy=policy, measure=measure, **OPTIONS)
        for policy in (LeastEvidence(), least_evidence)
    )
    assert_same(whole, per_scenario)


def test_batches_take_each_cells_next_samples_and_end_at_the_budget():
    result = jo.estimate(PROBLEM, policy=Wanderer(100), **OPTIONS)
    counts = np.asarray(result.counts)
    assert counts.sum() == 500
    outputs = samples(PROBLEM, KEY, 500)
    for i, j in np.argwhere(PROBLEM.feasible):
        assert result.means[i, j] == pytest.approx(outputs[i, j, : counts[i, j]].mean())
    assert not counts[~PROBLEM.feasible].any()


@pytest.mark.slow
def test_checkpoints_steps_and_batching_change_nothing():
    options = {"budget": 500, "initial": 3, "policy": Wanderer(7)}
    whole = jo.estimate(PROBLEM, key=KEY, **options)
    stepwise = jo.algorithm(PROBLEM, **options)
    state = stepwise.init(KEY)
    while not state.finished:
        state = stepwise.step(state)
    np.testing.assert_array_equal(stepwise.result(state).counts, whole.counts)
    np.testing.assert_allclose(stepwise.result(state).path, whole.path)
    once = jo.estimate(PROBLEM, key=KEY, record=1, **options)
    np.testing.assert_array_equal(once.counts, whole.counts)

    policy = options.pop("policy")
    policies = {"mine": policy, "ocba-2s": "ocba-2s", "top-two": "top-two"}
    studies = jo.compare(PROBLEM, key=KEY, replications=7, policies=policies, record=20, **options)
    for name, policy in policies.items():
        alone = jo.estimate(PROBLEM, key=KEY, replication=5, policy=policy, **options)
        np.testing.assert_allclose(studies[name].path[5], alone.path)


@pytest.mark.slow
def test_what_the_table_holds():
    seen = []

    class Spy:
        def init(self, key, table):
            return table.used

        def allocate(self, key, state, table):
            jax.debug.callback(lambda *x: seen.append(x), table, state, jax.random.key_data(key))
            return 1, 0, state

    features = {"size": [1e3, 2e3, 4e3], "kind": ["a", "b", "a"]}
    problem = gaussian(
        [[0, 1], [2, 3], [4, 5]], 2.0, 2.5, best="min", weights=[1, 1, 2], features=features
    )
    jo.estimate(problem, key=KEY, budget=33, initial=5, policy=Spy(), variance="sample")
    jax.effects_barrier()
    tables, states, keys = zip(*sorted(seen, key=lambda x: int(x[0].used)), strict=True)
    outputs, first = samples(problem, KEY, 5), tables[0]
    np.testing.assert_allclose(first.means, -outputs.mean(axis=2))
    np.testing.assert_allclose(first.variances, outputs.var(axis=2, ddof=1))
    np.testing.assert_array_equal(first.weights, [0.25, 0.25, 0.5])
    np.testing.assert_array_equal(first.features, [[1, 1e3], [0, 2e3], [1, 4e3]])
    assert (first.threshold, first.budget) == (-2.5, 33)
    assert [(x.used, x.counts[1, 0]) for x in tables] == [(30, 5), (31, 6), (32, 7)]
    assert states == (30, 30, 30)
    assert len(np.unique(keys, axis=0)) == 3


@pytest.mark.slow
def test_sampled_scenarios():
    whole, per_scenario = (
        jo.estimate(drawn(), key=KEY, budget=3000, policy=policy)
        for policy in (LeastEvidence(), least_evidence)
    )
    assert len(whole.counts) > 20
    np.testing.assert_array_equal(whole.counts, per_scenario.counts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "options"),
    [((0, 1), {}), ((2, 0), {}), ((-1, 0), {}), ((0, 2), {"tolerance": 1e-3})],
)
def test_a_cell_that_is_not_feasible_is_refused(cell, options):
    problem = gaussian(np.zeros((2, 2)), feasible=[[True, False], [True, True]])
    rule = Fixed([1, cell[0]], [1, cell[1]], 0)
    with pytest.raises(jo.SimulationError, match="scenario {}, decision {}".format(*cell)) as error:
        jo.estimate(problem, key=KEY, budget=100, policy=rule, **options)
    assert error.value.status == jo.Status.INVALID_POLICY


class NoInit:
    def allocate(self, key, state, table):
        return 0, 0, None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": Fixed(jnp.zeros(61, int), 0, 0)}, "overspend: its batch has 61 .* leaves 60"),
        ({"policy": Fixed(0, 0)}, "three things"),
        ({"policy": Fixed(0.0, 0, 0)}, "must be integers"),
        ({"policy": Fixed([0, 0], [0, 0, 0], 0)}, "one length"),
        ({"policy": Fixed(jnp.zeros(0, int), 0, 0)}, "not 0"),
        ({"policy": Fixed(0, 0, (1, 2))}, "state must keep its structure"),
        ({"policy": Fixed(0, 0, jnp.zeros(2))}, "state must keep"),
        ({"policy": NoInit()}, "needs init"),
        ({"policy": LeastEvidence}, "instance"),
        ({"policy": LeastEvidence(), "engine": "level"}, "per-scenario"),
        ({"policy": LeastEvidence(), "measure": jo.Mean()}, "only the policy 'surrogate'"),
    ],
)
def test_bad_rules(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jo.estimate(gaussian(np.zeros((2, 2))), key=KEY, budget=100, **options)


@pytest.mark.slow
def test_a_sweep_resumes_and_notices_an_edit(tmp_path):
    problem = gaussian([[0.1, 0], [0.2, -0.1], [-0.3, 0]], truth=[0.1, 0.2, 0])
    options = {"key": KEY, "budget": 200, "replications": 4}

    def swept(rule):
        grid, policies = {"threshold": [0.05, 0.15]}, {"mine": rule}
        return jo.sweep(problem, grid, policies=policies, directory=tmp_path, **options)

    first = swept(Wanderer(3))
    alone = jo.replicate(problem.replace(threshold=0.15), policy=Wanderer(3), **options)
    assert first.probability.sel(threshold=0.15).item() == pytest.approx(alone.value.mean())
    assert swept(Wanderer(3)).identical(first)

    class Edited(Wanderer):
        def allocate(self, key, state, table):
            return super().allocate(key, state, table._replace(means=-3 * table.means))

    Edited.__qualname__ = Wanderer.__qualname__
    with pytest.raises(ValueError, match="different policy"):
        swept(Edited(3))


def test_a_bare_allocate_is_refused():
    with pytest.raises(TypeError, match=r"an object with that method and init"):
        jo.estimate(PROBLEM, key=KEY, budget=900, policy=lambda key, state, table: (0, 0, state))


@pytest.mark.slow
def test_training_on_a_family_with_a_fixed_mask():
    def family(key):
        means = jax.random.normal(key, (3, 2))
        problem = gaussian(np.zeros((3, 2)), feasible=np.arange(6).reshape(3, 2) > 0)
        return problem.replace(scenarios=problem.scenarios | {"mean": means}, truth=means)

    gradient = learning.evolution(family, budget=200, directions=1, problems=2)
    assert np.isfinite(gradient(jo.policies.TopTwo(), KEY)[0])
