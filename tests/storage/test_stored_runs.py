"""Whole runs and sweeps, as each release stored them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support import stored

DATA = Path(__file__).parents[1] / "data"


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


@pytest.mark.filterwarnings("ignore:the code")  # fingerprints follow the version of Python
def test_a_run_stored_in_format_2_opens_whole(tmp_path):
    shutil.copytree(DATA / "grown-format-2", tmp_path / "run")
    result = stored.run("grown", tmp_path / "run", budget=120)
    old = (DATA / "grown-format-2/samples.csv").read_bytes()
    assert (tmp_path / "run/samples.csv").read_bytes() == old
    assert result.counts.sum() == len(old.splitlines()) - 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the code")
def test_a_run_stored_in_format_3_opens_whole(tmp_path):
    shutil.copytree(DATA / "questions-format-3", tmp_path / "run")
    result = stored.questions(tmp_path / "run")
    old = (DATA / "questions-format-3/samples.csv").read_bytes()
    assert (tmp_path / "run/samples.csv").read_bytes() == old
    _, decision, _, wait = np.loadtxt(old.splitlines()[1:], delimiter=",", usecols=range(4)).T
    assert result.reused == np.sum(decision != 1) == 100
    assert (result.means * result.counts).sum() == pytest.approx(wait[decision != 1].sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the code")
@pytest.mark.parametrize(
    ("name", "outputs_per_call"), [("surrogate", 1), ("paired-seed", 1), ("paired-call", 2)]
)
def test_a_surrogate_run_stored_in_format_3_opens_whole(name, outputs_per_call, tmp_path):
    shutil.copytree(DATA / f"{name}-format-3", tmp_path / "run")
    result = stored.modelled(name, tmp_path / "run")
    old = (DATA / f"{name}-format-3/samples.csv").read_bytes()
    assert (tmp_path / "run/samples.csv").read_bytes() == old
    assert result.reused == 120
    counts = np.zeros((12, 2), int)
    cells = np.loadtxt(old.splitlines()[1:], int, delimiter=",", usecols=(0, 1))
    np.add.at(counts, tuple(cells.T), 1)
    np.testing.assert_array_equal(result.counts, counts)
    assert counts.sum() == 120 * outputs_per_call


@pytest.mark.filterwarnings("error:the code")
def test_a_sweep_stored_in_format_2_opens_whole(tmp_path):
    shutil.copytree(DATA / "sweep-format-2", tmp_path / "sweep")
    swept = stored.sweep(tmp_path / "sweep")
    (part,) = (tmp_path / "sweep").glob("part-*.npz")
    assert swept.probability.mean() == pytest.approx(np.load(part)["path"].mean())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the code")
def test_a_stored_sweep_of_measures_opens_whole(tmp_path):
    folder = shutil.copytree(DATA / "sweep-measures-format-2", tmp_path / "sweep")
    swept = stored.sweep_of_measures(folder)
    for name, subfolder in (("probability", "probability"), ("VaR 0.5", "VaR-0.5-400")):
        (part,) = (folder / subfolder).glob("part-*.npz")
        point, arrays = swept.sel(measure=name).squeeze(), np.load(part)
        assert point.value == pytest.approx(arrays["path"].mean())
        assert point.pcs == pytest.approx(arrays["correct_share"].mean())
