"""Run directories as each release wrote them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxocba as jo
from tests.support.families import KEY


def weather(rng):
    return rng.normal()


STORED = {
    "cvar": (jo.Problem(jo.host(), [1, 2], ["a"]), {"measure": jo.CVaR(0.9)}),
    "sampled": (jo.Problem(jo.host(), jo.sampled(weather, first=2), ["a"], 0.5), {}),
}


@pytest.mark.parametrize("case", STORED)
def test_directories_in_format_1_still_open(case, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "data" / f"{case}-format-1", tmp_path / "run")
    problem, options = STORED[case]
    with jo.Session(problem, key=KEY, budget=99, directory=tmp_path / "run", **options) as session:
        assert session.used == 3
        if case == "sampled":  # the stored outputs are the scenarios themselves
            stored = np.loadtxt(tmp_path / "run/samples.csv", delimiter=",", skiprows=1, usecols=3)
            assert [request.scenario for request in session.ask()[:2]] == [stored[1], stored[0]]
