"""No cache and no directory answers for a model, a policy or a table that has changed."""

import dataclasses
import functools
import gc
import json
import os
import shutil
import sys
import types
from pathlib import Path

import ciw
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from jaxocba import compiling
from tests import stored
from tests.families import KEY, assert_same, compilations

DATA, SHIFT = Path(__file__).parent / "data", 0.0


class Shifted:
    def __init__(self, shift=0.0):
        self.shift = shift

    def __call__(self, key, s, d):
        return s + d + self.shift + 0.01 * jax.random.normal(key)

    def hosted(self, rng, s, d):
        return s + d + self.shift + 0.01 * rng.normal()


@dataclasses.dataclass
class Tabled:
    shifts: np.ndarray

    def __call__(self, key, s, d):
        return s + d + jnp.asarray(self.shifts)[0] + 0.01 * jax.random.normal(key)


def base(simulate):
    return jo.Problem(simulate, np.arange(8.0), np.array([0, 0.5]), 4.75)


def answer(problem, **options):
    return float(jo.estimate(problem, key=KEY, budget=200, **options).value)


def test_a_jax_simulator_is_read_afresh(monkeypatch):
    model, tabled = Shifted(), Tabled(np.zeros(2))
    simulators = model, model.__call__, lambda *args: Shifted(SHIFT)(*args), tabled
    problems = list(map(base, simulators))
    assert list(map(answer, problems)) == [0.375] * 4
    model.shift = tabled.shifts[0] = 10.0
    monkeypatch.setattr(sys.modules[__name__], "SHIFT", 10.0)
    assert list(map(answer, problems)) == [1] * 4
    with compilations() as compiled:
        assert answer(base(Tabled(np.ones(2)))) == 0.5
        assert answer(base(lambda *args: model(*args))) == 1
    assert not compiled


def test_a_users_jit_takes_dataclasses_with_arrays():
    shift = jax.jit(lambda problem: problem.simulate(KEY, 0, 0).round())
    assert [shift(base(Tabled(np.full(2, x)))) for x in (1.0, 2.0)] == [1, 2]


@pytest.mark.slow
def test_samplers_policies_studies_and_sweeps_are_read_afresh():
    model, wanted = Shifted(), types.SimpleNamespace(decision=0, centre=0.0)

    def policy(cells, context):
        return -cells.samples.sum(), wanted.decision

    def make(threshold):
        return base(model).replace(threshold=threshold)

    drawn = base(Shifted()).replace(scenarios=jo.sampled(lambda key: wanted.centre + 0.0))
    options = {"key": KEY, "budget": 200, "replications": 1}

    def answers():
        counts = jo.estimate(base(Shifted()), key=KEY, budget=200, policy=policy).counts
        swept = jo.sweep(make, {"threshold": [4.75]}, **options).probability.item()
        study = jo.replicate(base(model), **options)
        return counts.sum(axis=0).tolist(), answer(drawn), swept, study.value.item()

    assert answers() == ([120, 80], 0, 0.375, 0.375)
    model.shift, wanted.decision, wanted.centre = 10.0, 1, 9.0
    assert answers() == ([80, 120], 1, 1, 1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it counts memory maps in /proc")
def test_memory_is_bounded_with_ever_new_models():
    def maps_after(shifts):
        for shift in shifts:
            answer(base(lambda *args, shift=shift: Shifted(shift)(*args)), record=1)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    start = maps_after([100.0])
    full = maps_after(np.arange(101.0, 102 + compiling.MOST_ORPHANS).tolist())
    assert maps_after(np.arange(200.0, 205).tolist()) - full < (full - start) / 3


def hosted(function, directory, decisions=(0, 0.5), **options):
    problem = base(jo.host(function, **options)).replace(decisions=list(decisions))
    return jo.estimate(problem, key=KEY, budget=200, directory=directory)


def closure(shift, where=None):
    return lambda rng, s, d: s + d + shift * (where in (None, s)) + rng.normal()


def rare(loss):
    return lambda rng, s, d: s + d + loss * (rng.random() < 0.01)


@pytest.mark.filterwarnings("ignore:The outputs never vary")
@pytest.mark.parametrize("make", [closure, rare, lambda shift: Shifted(shift).hosted])
def test_a_changed_model_is_refused_and_an_unchanged_one_is_not(make, tmp_path, recwarn):
    first = hosted(make(10), tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=r"the model or its inputs have changed: scenario \d"):
        hosted(make(10.01), tmp_path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before
    assert_same(hosted(make(10), tmp_path), first)
    assert not [warning for warning in recwarn if "changed" in str(warning.message)]


def test_a_change_that_replays_can_miss_is_never_silent(tmp_path):
    outcomes = []
    for where in range(8):
        hosted(closure(0, where), tmp_path / str(where))
        with pytest.warns(UserWarning, match="code or data of the model changed") as caught:  # noqa: PT031
            try:
                hosted(closure(10, where), tmp_path / str(where))
            except ValueError:
                hosted(closure(10, where), tmp_path / str(where), replay=False)
        outcomes.append("replayed" in str(caught[0].message))
    assert sum(outcomes) == 3  # five replays meet five of the eight scenarios


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("replay", "calls"), [(True, 205), (False, 200)])
def test_a_model_that_keeps_state_resumes(replay, calls, tmp_path):
    def model(log, rng, s, d):
        log.append(s)
        return s + d + rng.normal()

    counted = functools.partial(model, [])
    assert_same(hosted(counted, tmp_path), hosted(counted, tmp_path, replay=replay))
    assert len(counted.args[0]) == calls


def test_a_mended_crash_goes_on(tmp_path):
    def make(broken):
        return lambda rng, s, d: 1 / 0 if broken and s == 6 else s + d + rng.normal()

    with pytest.raises(jo.SimulationError):
        hosted(make(True), tmp_path)
    with pytest.warns(UserWarning, match="came out the same"):
        assert_same(hosted(make(False), tmp_path), hosted(make(False), None))


def test_a_model_that_ignores_its_seed(tmp_path):
    def make(shift):
        return lambda rng, s, d: s + d + shift + np.random.default_rng().normal()

    first = hosted(make(0), tmp_path)
    with pytest.warns(UserWarning, match="does not repeat its outputs"):
        assert_same(hosted(make(0), tmp_path), first)
    with pytest.raises(ValueError, match="may hold a different run"):
        hosted(make(10), tmp_path)


@pytest.mark.parametrize(
    ("make", "use"),
    [
        (lambda x: ciw.dists.Empirical([x]), lambda d: d.observations[0]),
        (lambda x: functools.partial(lambda y: y, x), lambda d: d()),
        (lambda x: lambda: x, lambda d: d()),
        (lambda x: stats.norm(x), lambda d: d.kwds.get("loc", d.args[0])),
    ],
)
def test_objects_in_a_table(make, use, tmp_path, recwarn):
    def model(rng, s, d):
        return s + use(d) + rng.normal()

    kept = [make(0.0), make(0.5)]  # so that the next ones are at other addresses
    first = hosted(model, tmp_path / "run", kept)
    assert_same(hosted(model, tmp_path / "run", [make(0.0), make(0.5)]), first)
    assert not recwarn
    with pytest.raises(ValueError, match="a different run"):
        hosted(model, tmp_path / "run", [make(0.0), make(10.0)])

    def session(x):
        problem = base(jo.host()).replace(decisions=[make(0.0), make(x)])
        return jo.Session(problem, key=KEY, budget=200, directory=tmp_path / "told")

    with session(0.5) as told:
        told.tell((0, 0, 0), 1.0)
    with pytest.raises(ValueError, match="a different run"):
        session(10.0)


def test_a_sampler_must_give_the_same_scenarios(tmp_path):
    def session(source):
        sampler = jo.sampled(lambda rng: source.normal(), first=3)
        problem = jo.Problem(jo.host(), sampler, ["a"], 0)
        return jo.Session(problem, key=KEY, budget=99, directory=tmp_path)

    with session(np.random.default_rng(1)) as first:
        scenarios = [request.scenario for request in first.ask()[:3]]
        first.tell((0, 0, 0), 1.0)
    with pytest.raises(ValueError, match="another scenario 0"):
        session(np.random.default_rng(2))
    with session(np.random.default_rng(1)) as again:
        assert [request.scenario for request in again.ask()[:2]] == scenarios[1:]


def test_a_model_may_change_the_working_directory(tmp_path, monkeypatch):
    def model(rng, s, d):
        os.chdir(tmp_path / "elsewhere")
        return s + d + rng.normal()

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    hosted(model, "run")
    assert not list((tmp_path / "elsewhere").iterdir())
    assert len((tmp_path / "run/samples.csv").read_text().splitlines()) == 201


@pytest.mark.filterwarnings("ignore:.*did not record")
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=pytest.mark.slow) for x in stored.RUNS if x != "partials"]
    + ["partials"],
)
def test_a_run_stored_in_format_1_keeps_its_samples_and_counts(name, tmp_path):
    shutil.copytree(DATA / f"{name}-format-1", tmp_path / "run")
    expected = json.loads((DATA / "format-1-results.json").read_text())[name]
    result = stored.run(name, tmp_path / "run")
    assert {"counts": result.counts.tolist(), "value": float(result.value)} == expected
    old = (DATA / f"{name}-format-1/samples.csv").read_bytes()
    assert (tmp_path / "run/samples.csv").read_bytes() == old


def shocked(slope, loss=0.0):
    def make(shock):
        def simulate(key, s, d):
            rare = loss * (jax.random.uniform(key) < 0.001)
            return s + d + slope * shock + rare + jax.random.normal(key)

        return base(simulate)

    return make


def test_a_sweep_directory_knows_every_point_and_its_policy(tmp_path):
    def go(make, pick=0):
        options = {"key": KEY, "budget": 200, "replications": 2, "devices": jax.devices()[:1]}
        policies = {"mine": lambda cells, _: (-cells.samples.sum(), pick)}
        return jo.sweep(
            make, {"shock": [-2, -1, 0]}, policies=policies, directory=tmp_path, **options
        )

    first = go(shocked(1))
    assert go(shocked(1)).equals(first)
    for changed in (shocked(-1), shocked(1, 5.0)):
        with pytest.raises(ValueError, match="different problem"):
            go(changed)
    with pytest.raises(ValueError, match="different policy"):
        go(shocked(1), 1)
    with pytest.warns(UserWarning, match="came out the same"):
        assert go(lambda shock: shocked(-1)(-shock)).equals(first)
