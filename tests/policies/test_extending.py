"""Subclasses and wrappers of the built-in policies, against Algorithm 1 in plain NumPy."""

import dataclasses
import hashlib
import itertools
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxocba as jo
from jaxocba import learning, policies
from jaxocba.core import statistics
from jaxocba.engines import round_robin
from jaxocba.engines.stage import Inputs, Stage
from jaxocba.policies import EaNkOcba, EaOcba, Equal, Ocba2S, TailMean, TailQuantile, resolve
from jaxocba.storage.identity import policy_identity
from tests.support import plain
from tests.support.families import KEY, gaussian, samples

pytestmark = pytest.mark.usefixtures("x64")

MEANS = np.random.default_rng(0).normal(-0.2, 0.4, (6, 3))
PROBLEM = gaussian(MEANS, truth=MEANS.max(axis=1))
OPTIONS = {"key": KEY, "budget": 400, "initial": 3, "variance": "sample"}
BUILT_IN = [x for x in policies.REGISTRY.values() if isinstance(x, policies.BuiltinPolicy)]
BUILT_IN.append(TailQuantile())


def tilted(cell, power):
    return cell._replace(distance=cell.distance * cell.samples**power)


class Tilted(Ocba2S):
    """OCBA-2S with m to the power 2 + `power` in equation 7, in place of m squared."""

    def __init__(self, power):
        self.power = power

    def describe(self, cell):
        return super().describe(tilted(cell, self.power))


@dataclasses.dataclass
class TiltedDataclass(Ocba2S):
    power: float

    def describe(self, cell):
        return super().describe(tilted(cell, self.power))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TiltedPytree(Ocba2S):
    power: float

    def describe(self, cell):
        return super().describe(tilted(cell, self.power))


class TiltedWrapper(NamedTuple):
    power: float
    inner: jo.Policy = Ocba2S()

    def describe(self, cell):
        return self.inner.describe(tilted(cell, self.power))

    def choose(self, terms, context):
        return self.inner.choose(terms, context)


TILTED = Tilted, TiltedDataclass, TiltedPytree, TiltedWrapper


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Favouring(EaOcba):
    """A scenario with a mean above the threshold gets `ratio` times the samples of the others."""

    ratio: float

    def choose(self, terms, context):
        score, pick = super().choose(terms, context)
        return jnp.where((terms.margin > 0).any(), score / self.ratio, score), pick


class Fewest(Ocba2S):
    def priorities(self, cells, context):
        return -cells.samples


def tilted_in_numpy(row):
    return plain.ocba_2s(row._replace(s2=row.s2 / row.m**2))


def favouring_in_numpy(row):
    return -row.m.sum() / (4 if row.above.any() else 1), plain.ocba_step(row)


@pytest.fixture
def expected(monkeypatch):
    """The counts and means under a NumPy rule, on some table of outputs."""

    def run(rule, table=None):
        table = samples(PROBLEM, KEY, 400) if table is None else table
        monkeypatch.setitem(plain.POLICIES, "own", rule)
        states = plain.algorithm_1(table.item, np.ones(MEANS.shape, bool), 0, "own", 3)
        return next(itertools.islice(states, 400 - 3 * MEANS.size, None))

    return run


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["sequential", "level"])
def test_extended_policies_make_the_choices_of_numpy(engine, expected):
    cases = [(kind(2.0), tilted_in_numpy) for kind in TILTED]
    cases += [(Favouring(4.0), favouring_in_numpy), (Fewest(), plain.POLICIES["ea"])]
    for policy, rule in cases:
        result = jo.estimate(PROBLEM, policy=policy, engine=engine, record=1, **OPTIONS)
        np.testing.assert_array_equal(result.counts, expected(rule).counts, repr(policy))
    assert (expected(tilted_in_numpy).counts != expected(plain.ocba_2s).counts).any()
    assert (expected(favouring_in_numpy).counts != expected(plain.POLICIES["ea-ocba"]).counts).any()


@pytest.mark.slow
def test_a_changed_parameter_is_seen(expected):
    policy = Tilted(2.0)
    jo.estimate(PROBLEM, policy=policy, engine="sequential", record=1, **OPTIONS)
    policy.power = 0.0
    result = jo.estimate(PROBLEM, policy=policy, engine="sequential", record=1, **OPTIONS)
    np.testing.assert_array_equal(result.counts, expected(plain.ocba_2s).counts)


@pytest.mark.slow
def test_extended_policies_in_studies(expected):
    own = {"tilted": TiltedDataclass(2.0), "favouring": Favouring(4.0)}
    rules = {"tilted": tilted_in_numpy, "favouring": favouring_in_numpy}
    options = OPTIONS | {"replications": 6, "devices": jax.devices()[:1]}
    tables = [samples(PROBLEM, KEY, 400, replication) for replication in range(6)]
    due = {
        name: np.array([expected(rule, table).means.max(axis=1) > 0 for table in tables])
        for name, rule in rules.items()
    }
    assert (due["tilted"] != due["favouring"]).any()

    studies = jo.compare(PROBLEM, policies=own, record=1, **options)
    for name in own:
        np.testing.assert_array_equal(studies[name].exceeds, due[name])
    study = jo.replicate(PROBLEM, policy=Tilted(2.0), record=1, **options)
    np.testing.assert_array_equal(study.exceeds, due["tilted"])

    swept = jo.sweep(PROBLEM, policies=own, **options)
    for name in own:
        bias = due[name].mean() - np.mean(MEANS.max(axis=1) > 0)
        assert swept.bias.sel(policy=name).item() == pytest.approx(bias)


@pytest.mark.slow
def test_a_subclass_in_a_host_run(expected):
    table, used = samples(PROBLEM, KEY, 400), np.zeros(MEANS.shape, int)

    def simulate(rng, i, j):
        used[i, j] += 1
        return table[i, j, used[i, j] - 1]

    problem = jo.Problem(jo.host(simulate, batch=1), list(range(6)), list(range(3)), 0.0)
    result = jo.estimate(problem, policy=Tilted(2.0), **OPTIONS)
    np.testing.assert_array_equal(result.counts, expected(tilted_in_numpy, table).counts)


def test_only_the_built_in_classes_run_in_round_robin():
    def turn_length(policy):
        inputs = Inputs(None, None, None, None, None, statistics.VARIANCE_RULES["sample"])
        return round_robin.turn_length(Stage(None, resolve(policy), inputs))

    assert turn_length(EaOcba()) == turn_length(EaNkOcba()) == 1
    assert turn_length(Favouring(4.0)) is None


class TiltedParametric(learning.Parametric):
    def describe(self, cell):
        return super().describe(tilted(cell, 2.0))


@pytest.mark.parametrize("policy", [*(kind(2.0) for kind in TILTED), TiltedParametric()])
def test_a_rollout_refuses_priorities_that_no_longer_match(policy):
    with pytest.raises(TypeError, match="priorities"):
        learning.rollout(PROBLEM, policy, key=KEY, steps=2, temperature=1.0)


def test_priorities_that_still_match_are_kept():
    class Renamed(Ocba2S):
        pass

    ones = np.ones(3)
    cells, context = jo.Cells(*[ones] * 6), jo.Context(ones > 0, 1.0)
    np.testing.assert_array_equal(resolve(Fewest()).priorities(cells, context), -ones)
    assert resolve(Renamed()).priorities.__func__ is Ocba2S.priorities


def test_they_behave_as_ordinary_objects():
    everything = [*BUILT_IN, TailMean(True), TailMean(False), Tilted(1), Tilted(2)]
    assert all(everything)
    assert len(set(everything)) == len(everything)
    assert pickle.loads(pickle.dumps(everything)) == everything
    assert repr([Equal(), Tilted(2)]) == "[Equal(), Tilted(power=2)]"
    for policy in (*BUILT_IN, TailMean(False)):
        leaves, structure = jax.tree.flatten(policy)
        assert not leaves
        assert structure.unflatten([]) == policy
    with pytest.raises(TypeError, match="list of names"):
        policies.labelled(Ocba2S())


def test_stored_directories_know_them_as_before():
    def identity(name, text):
        return f"{name} sha256:{hashlib.sha256(text.encode()).hexdigest()}"

    for policy in BUILT_IN:
        assert policy_identity(policy) == identity(type(policy).__name__, "[]")
    assert policy_identity(TailMean(upper=True)) == identity("TailMean", '[["upper", "true"]]')


@pytest.mark.parametrize("kind", TILTED)
def test_stored_directories_know_a_subclass_by_its_parameters(kind):
    assert policy_identity(kind(2.0)) == policy_identity(kind(2.0)) != policy_identity(kind(3.0))


def test_a_callable_may_branch_on_its_fields_and_have_a_helper_named_allocate():
    class Mine(NamedTuple):
        fewest: bool = True

        def allocate(self, samples):
            return samples.argmin() if self.fewest else samples.argmax()

        def __call__(self, cells, context):
            return -cells.samples.sum(), self.allocate(cells.samples)

    result = jo.estimate(gaussian(np.zeros((2, 2))), key=KEY, budget=60, policy=Mine())
    np.testing.assert_array_equal(result.counts, 15)
