"""No cache and no directory answers for a model, a policy or a table that has changed."""

import contextlib
import functools
import os

import ciw
import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from tests.support.families import KEY, Shifted, assert_same


def base(simulate):
    return jo.Problem(simulate, np.arange(8.0), np.array([0, 0.5]), 4.75)


def hosted(function, directory, decisions=(0, 0.5), budget=200, **options):
    problem = base(jo.host(function, **options)).replace(decisions=list(decisions))
    return jo.estimate(problem, key=KEY, budget=budget, directory=directory)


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


@contextlib.contextmanager
def another_row():
    """An object that shows its change is a new row. One that hides it is refused."""
    try:
        yield
    except ValueError as error:
        assert "a different run" in str(error)  # noqa: PT017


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
    with another_row():
        changed = hosted(model, tmp_path / "run", [make(0.0), make(10.0)], budget=400)
        assert changed.reused == first.counts[:, 0].sum()

    def session(x):
        problem = base(jo.host()).replace(decisions=[make(0.0), make(x)])
        return jo.Session(problem, key=KEY, budget=200, directory=tmp_path / "told")

    with session(0.5) as told:
        told.tell((0, 1, 0), 1.0)
    with another_row(), session(10.0) as changed:
        assert changed.used == 0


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
