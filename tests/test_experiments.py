"""The experiments' checkpoints, and the hospital's table."""

from pathlib import Path

import numpy as np
import pytest

import jaxocba as jo
from experiments import common, hospital_table, paper
from jaxocba.problems import _hospital
from tests.support.families import assert_same


@pytest.mark.slow
def test_an_experiment_continues_from_its_checkpoints(tmp_path, monkeypatch):
    compare, calls = jo.compare, []

    def counted(*args, **options):
        calls.append(options["replications"])
        return compare(*args, **options)

    monkeypatch.setattr(jo, "compare", counted)
    monkeypatch.setattr(common, "RUNS", tmp_path)
    monkeypatch.setattr(paper, "PAPER", ("ea",))
    monkeypatch.setattr(paper, "PART", 2)
    panel = paper.Panel(
        1, "", lambda: jo.problems.benchmark(scenarios=9, decisions=2), 900, "sample"
    )
    paper.run(panel, 2)
    joined = paper.run(panel, 4)["ea"]
    assert calls == [range(2), range(2, 4)]
    monkeypatch.setattr(paper, "PART", 4)
    assert_same(joined, paper.run(panel, 4)["ea"])
    moved = panel._replace(problem=lambda: panel.problem().replace(threshold=0.5))
    paper.run(moved, 4)
    assert calls[2:] == [range(4), range(4)]  # other data under the same name are run afresh


@pytest.mark.slow
def test_the_hospital_and_its_table_against_the_reference(tmp_path):
    reference = np.loadtxt(Path(__file__).parent / "data/hospital.csv", delimiter=",", skiprows=1)
    problem = jo.problems.hospital()
    scenarios = [np.abs(problem.scenarios - row[:3]).sum(axis=1).argmin() for row in reference]
    decisions = [problem.decisions.tolist().index(row[3:6].tolist()) for row in reference]
    fresh = hospital_table.build(_hospital.live("exit", reference[:, :3]), 2000, tmp_path)
    stored = _hospital._histograms("exit")
    for counts in (fresh[np.arange(8), decisions], stored[scenarios, decisions]):
        runs, denied = counts.sum(axis=1), np.arange(counts.shape[1])
        mean = counts @ denied / runs
        sd = np.sqrt(counts @ denied**2 / runs - mean**2)
        error = np.hypot(sd / runs**0.5, reference[:, 7])
        assert (np.abs(mean - reference[:, 6]) < 4 * error).all()
        np.testing.assert_allclose(sd, reference[:, 8], rtol=0.07)
