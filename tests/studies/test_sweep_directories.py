"""A sweep directory answers for no other problem or policy."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxocba as jo
from jaxocba.studies.sweeps import batches, running
from tests.studies import test_sweeps
from tests.support import stored
from tests.support.families import KEY

DATA = Path(__file__).parents[1] / "data"


def base(simulate):
    return jo.Problem(simulate, np.arange(8.0), np.array([0, 0.5]), 4.75)


def shocked(slope, loss=0.0):
    def make(shock):
        def simulate(key, s, d):
            rare = loss * (jax.random.uniform(key) < 0.001)
            return s + d + slope * shock + rare + jax.random.normal(key)

        return base(simulate)

    return make


@pytest.mark.slow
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
        again = go(lambda shock: shocked(-1)(-shock))
    assert again.equals(first)
    assert "came out the same" in again.attrs["cautions"]
    assert "cautions" not in first.attrs


@pytest.mark.slow
@pytest.mark.usefixtures("x64")  # In float32, rounding can make the two Markov chains diverge.
def test_a_surrogate_sweep_is_a_study_that_records_at_its_budgets():
    problem, budgets = shocked(1)(0.0), [40, 200]
    options = {"key": KEY, "replications": 2, "devices": jax.devices()[:1]}
    swept = jo.sweep(problem, budget=budgets, policies=["surrogate"], **options)
    study = jo.replicate(problem, budget=200, record=budgets, policy="surrogate", **options)
    np.testing.assert_allclose(swept.probability.squeeze(), study.path.mean(axis=0), atol=1e-6)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.name != "lock"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*another version of the surrogate")
@pytest.mark.parametrize("name", stored.SWEPT_POLICIES)
def test_a_sweep_of_release_b4b48b9_reports_only_real_changes(name, tmp_path, monkeypatch):
    folder = shutil.copytree(DATA / f"sweep-{name}-format-2", tmp_path / "sweep")
    before = contents(folder)
    monkeypatch.delattr(batches, "_call")  # No part may be run again.
    with pytest.raises(ValueError, match="different problem"):
        stored.weighted_sweep(name, folder, slope=1.01)
    assert contents(folder) == before

    for _ in range(2):
        said = stored.weighted_sweep(name, folder).attrs.get("cautions", "")
        assert "came out the same" not in said
        assert ("another version of the surrogate" in said) == (name == "surrogate")
    with pytest.warns(UserWarning, match="came out the same"):
        stored.weighted_sweep(name, folder, spare=1.0)
    with pytest.raises(ValueError, match="different problem"):
        stored.weighted_sweep(name, folder, slope=1.01)
    assert contents(folder).items() > before.items()


@pytest.mark.slow
def test_a_sweep_of_release_b4b48b9_refuses_another_policy(tmp_path):
    def other(cells, context):
        return -cells.samples.sum(), 0

    other.__qualname__ = stored.SWEPT_POLICIES["policies"]["mine"].__qualname__
    folder = shutil.copytree(DATA / "sweep-policies-format-2", tmp_path / "sweep")
    policies = {"ocba-2s": "ocba-2s", "mine": other}
    with pytest.raises(ValueError, match="different policy"):
        stored.weighted_sweep("policies", folder, policies=policies)


@pytest.mark.slow
def test_the_digest_leaves_out_how_a_run_is_arranged(tmp_path, monkeypatch):
    def rearranged(problem, **options):
        run = prepare(problem, **options)
        confidence = jax.numpy.sin(np.arange(3.0)).sum() * problem.threshold
        return run._replace(question=run.question._replace(confidence=confidence))

    prepare = running.prepare
    options = {"key": KEY, "budget": 200, "replications": 2, "devices": jax.devices()[:1]}
    first = jo.sweep(shocked(1), {"shock": [0, 1]}, directory=tmp_path, **options)
    monkeypatch.setattr(running, "prepare", rearranged)
    assert jo.sweep(shocked(1), {"shock": [0, 1]}, directory=tmp_path, **options).identical(first)


@pytest.mark.slow
def test_format_1_is_replayed_once_and_under_every_policy(tmp_path, monkeypatch):
    def go(make):
        return jo.sweep(make, test_sweeps.GRID, directory=folder, **test_sweeps.OPTIONS)

    def mirrored(noise, threshold):  # It is the same at the last point, which the manifest covers.
        return test_sweeps.make(noise, 1 - threshold)

    def counted(job, rule, point, replication):
        replayed.add((type(rule), point))
        return replay(job, rule, point, replication)

    folder = shutil.copytree(DATA / "sweep-format-1", tmp_path / "sweep")
    before, replayed, replay = contents(folder), set(), batches.Job.replay
    with pytest.raises(ValueError, match="different problem"):
        go(mirrored)
    assert contents(folder) == before

    monkeypatch.setattr(batches.Job, "replay", counted)
    first = go(test_sweeps.make)
    assert len(replayed) == 2 * 12
    monkeypatch.delattr(batches.Job, "replay")
    assert go(test_sweeps.make).identical(first)
    with pytest.raises(ValueError, match="different problem"):
        go(mirrored)
    assert contents(folder).items() > before.items()

    (folder / "checked.npz").write_text("torn")
    with pytest.raises(ValueError, match=r"checked\.npz is damaged"):
        go(test_sweeps.make)
