"""Whole runs that 777f77e stored."""

import json
import shutil
from pathlib import Path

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
