"""The sequential engine against plain NumPy, and the level engine against the sequential one."""

import itertools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxocba as jo
from jaxocba.core import statistics
from jaxocba.engines import level, planning, speculation, step
from jaxocba.engines.speculation import Layout
from jaxocba.engines.stage import pack
from jaxocba.engines.tables import SeparateTables, SingleTable
from jaxocba.policies import REGISTRY
from tests.support.families import (
    KEY,
    KINDS,
    assert_same,
    gaussian,
    mostly_slow,
    random_problem,
    samples,
)
from tests.support.plain import POLICIES, algorithm_1
from tests.support.rules import least_evidence

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("best", mostly_slow(["max", "min"], "max"))
@pytest.mark.parametrize("policy", mostly_slow(POLICIES, "ocba-2s"))
def test_same_choices_as_numpy(policy, best):
    for kind, (variance, shrink) in itertools.product(KINDS, [("sample", 0), ("shrunk", 5)]):
        problem = random_problem(kind, shrink, best)
        table = samples(problem, KEY, 310)
        states = algorithm_1(
            table.item, problem.feasible, 0.5, policy, 3, shrink, best, problem.weights
        )
        start = 3 * problem.feasible.sum()
        for drawn, (counts, means) in enumerate(itertools.islice(states, 301)):
            if drawn > 25 and drawn % 25:
                continue
            options = {"policy": policy, "initial": 3, "variance": variance, "record": 1}
            result = jo.estimate(
                problem, key=KEY, budget=start + drawn, engine="sequential", **options
            )
            np.testing.assert_array_equal(result.counts, counts, f"{kind} {variance} {drawn}")
            assert result.counts.sum() == start + drawn
            np.testing.assert_allclose(result.means, means, atol=1e-12)
            exceeds = (np.nanmax if best == "max" else np.nanmin)(means, axis=1) > 0.5
            np.testing.assert_array_equal(result.exceeds, exceeds)
            assert result.probability == pytest.approx(np.average(exceeds, weights=problem.weights))


@pytest.mark.parametrize("policy", mostly_slow(REGISTRY, "ocba-2s"))
def test_level_engine_equals_sequential(policy, monkeypatch):
    # A log this short forces many windows, with recorded budgets inside and between them.
    monkeypatch.setattr(planning, "layout", lambda *_: Layout(3, 4, 25, True, True))
    best = ("max", "min")[list(REGISTRY).index(policy) % 2]
    rng = np.random.default_rng(0)
    for kind, seed in itertools.product(KINDS, range(6)):
        problem = random_problem(kind, seed, best)
        start = 3 * problem.feasible.sum()
        span = (1498, 300, 40)[seed % 3]  # the last two leave a gap that takes coarse windows
        options = {
            "key": jax.random.key(seed),
            "budget": start + 1500,
            "record": start + np.r_[0, 1, 2 + rng.choice(span, 30, replace=False)],
            "policy": policy,
            "initial": 3,
            "variance": ("sample", "shrunk")[seed % 2],
        }
        found = jo.estimate(problem, engine="level", **options)
        assert_same(found, jo.estimate(problem, engine="sequential", **options))
        assert found.discarded > 0


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ocba-2s", "ea-ocba", least_evidence])
def test_the_layout_for_a_gpu_equals_the_sequential_engine(policy, monkeypatch):
    card = planning.hardware("gpu", 30e9)
    monkeypatch.setattr(planning, "hardware_of", lambda device: card)
    monkeypatch.setattr(step, "_UNROLLED_STEPS", 3)  # to compile quickly, and leave a remainder
    problem = gaussian(np.random.default_rng(0).normal(-0.3, 0.3, (24, 35)), truth=np.zeros(24))
    options = {"key": KEY, "budget": 10_000, "replications": 3, "record": 9, "policy": policy}
    options["devices"] = jax.devices()[:1]
    layout = planning.layout(planning.Work(24, 35, 1600, runs=3), card)
    assert layout.few_kernels
    assert layout.lanes > 1
    found = jo.replicate(problem, engine="level", **options)
    assert_same(found, jo.replicate(problem, engine="sequential", **options))


@pytest.mark.parametrize("storage", [SeparateTables, SingleTable])
def test_tables_keep_every_bit_of_any_term(storage):
    floats = np.array([[np.nan, -0.0], [np.inf, 1e-30]])
    terms = [floats, floats.astype(np.float32), jnp.asarray(floats, jnp.bfloat16), floats > 0]
    terms += [np.array([[1, 2], [3, 2**32 - 1]], np.uint32), np.array([[1, -2], [3, -4]], np.int8)]
    terms = [jnp.asarray(x) for x in terms]
    tables = storage.of(pack(statistics.empty((2, 2))), terms)
    pick, moments = jnp.int32([1, 0]), statistics.add(statistics.empty((2,)), jnp.array([0.1, 7]))
    tables = tables.write(pick, moments, [x[1] for x in terms], operator.call)
    np.testing.assert_array_equal(tables.read(pick), moments)
    np.testing.assert_array_equal(tables.cells(2)[..., 0], [[0, 1], [1, 0]])
    for found, x in zip(tables.terms, terms, strict=True):
        due = x.at[jnp.arange(2), pick].set(x[1])
        assert np.asarray(found.T).tobytes() == np.asarray(due).tobytes()
    assert SingleTable.can_store(terms)
    assert not SingleTable.can_store([jnp.zeros(1, jnp.complex64)])


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ea", "ea-ocba", "ea-nkocba"])
def test_shares_known_beforehand_are_those_of_the_sequential_engine(policy, monkeypatch):
    monkeypatch.setattr(planning, "layout", lambda *_: Layout(3, 4, 25, True, True))
    monkeypatch.setattr(level, "allocate", None)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        problem = gaussian(rng.normal(-0.3, 0.2, (7, 5)))
        budgets = 105 + np.r_[0, 1, 2 + np.sort(rng.choice(400, 30, replace=False))]
        options = {
            "key": KEY,
            "budget": budgets[-1],
            "record": budgets,
            "policy": policy,
            "initial": 3,
        }
        found = jo.estimate(problem, engine="level", **options)
        assert_same(found, jo.estimate(problem, engine="sequential", **options))
        assert len(set(found.path.tolist())) > 1


@pytest.mark.slow
def test_shares_known_beforehand_go_on_from_stage_to_stage():
    problem = gaussian(np.random.default_rng(0).normal(-0.3, 0.4, (23, 3)))
    options = {"key": KEY, "budget": 9001, "replications": 3, "policy": "ea", "tolerance": 0.5}
    options["devices"] = jax.devices()[:1]
    found = jo.replicate(problem, engine="level", **options)
    assert_same(found, jo.replicate(problem, engine="sequential", **options))
    assert found.samples.min() > 1000


@pytest.mark.slow
def test_recorded_estimates_are_those_of_shorter_runs():
    problem, options = random_problem("ragged", 1), {"key": KEY, "engine": "sequential"}
    long = jo.estimate(problem, budget=1500, record=12, **options)
    short = [jo.estimate(problem, budget=b, record=1, **options).probability for b in long.budgets]
    np.testing.assert_array_equal(long.path, short)
    assert len(set(np.asarray(long.path))) > 1


@pytest.mark.parametrize("n", [1, 9, 64, 500])
def test_a_single_lane_goes_to_the_top_scenario(n):
    levels = np.random.default_rng(n).integers(-n, n // 3 + 1, (200, n))
    assigned = jax.jit(jax.vmap(lambda level: speculation._assign_lanes(level, 0, 1)))(levels)
    np.testing.assert_array_equal(assigned[:, 0], levels.argmax(axis=1))


@pytest.mark.parametrize("shape", [(1, 1), (2, 40), (70, 2), (3, 300)], ids=str)
@pytest.mark.slow
def test_engines_agree_on_other_shapes_under_vmap(shape, monkeypatch):
    n, k = shape
    monkeypatch.setattr(planning, "_LOG_SAMPLES", 256)
    problem = gaussian(np.random.default_rng(n).normal(-0.2, 0.3, (n, k)), truth=np.zeros(n))
    options = {"key": KEY, "budget": 10 * n * k + 3000, "replications": 5, "record": 2 + k % 7}
    options["devices"] = jax.devices()[:1]
    found = jo.replicate(problem, engine="level", **options)
    assert_same(found, jo.replicate(problem, engine="sequential", **options))
