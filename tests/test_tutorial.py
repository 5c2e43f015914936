"""The tutorial's commands as they stand, against a queue that is simulated without SimPy."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import jaxocba as jo
from examples.clinic import model
from tests.support.calibration import is_near
from tests.test_manual import environment, runnable

ROOT = Path(__file__).parents[1]


def costs(table, nurses, days=1000):
    """[n] by Kiefer and Wolfowitz's recursion."""
    rng, rate = np.random.default_rng(nurses), np.array(table["arrivals per hour"])[:, None]
    slower = np.where(np.array(table["season"]) == "winter", 1.15, 1)
    scale = (slower * table["minutes per visit"] / 180)[:, None]
    now, waited = np.zeros((2, len(rate), days))
    free = np.zeros((nurses, len(rate), days))
    while now.min() < model.HOURS:
        now += rng.exponential(1 / rate, now.shape)
        start = np.maximum(now, free[0])
        waited += (start - now) * (now < model.HOURS)
        free[0] = start + rng.gamma(3, scale, now.shape)
        free.sort(axis=0)
    return model.WAGE * model.HOURS * nurses + model.WAITING * waited.mean(axis=1)


def test_the_excerpt_is_of_the_model_that_the_commands_run():
    (excerpt,) = (block.code for block in runnable("tutorial.md") if block.language == "python")
    _, *body = excerpt.splitlines()  # the signature there has types
    source = Path(model.__file__).read_text("utf-8")
    assert [line for line in body if line.strip() != "..." and line not in source] == []


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("sh") is None, reason="needs a shell")
def test_the_tutorial_reaches_the_right_decision(tmp_path):
    folder = shutil.copytree(ROOT / "examples/clinic", tmp_path / "clinic")
    script = "".join(block.code for block in runnable("tutorial.md") if block.language == "sh")
    printed = subprocess.check_output(
        ["sh", "-ec", script], cwd=folder, env=environment(), text=True
    )
    table = jo.read_table(folder / "clinic.xlsx", sheet="scenarios")
    truth = np.array([costs(table, nurses) for nurses in (3, 4, 5)])
    chance, worth = np.array(re.findall(r"interval: £?([\d.]+)%? to £?([\d.]+)", printed), float)
    assert is_near(chance, 100 * np.mean(truth.min(axis=0) > 1900))
    assert np.diff(chance) < 8
    assert is_near(worth, truth.mean(axis=1).min() - truth.min(axis=0).mean())
    assert np.diff(worth) < 60
    assert truth.mean(axis=1).argmin() == 1
    assert "the best is: nurses = 4" in printed
    minutes = np.array(table["minutes per visit"])
    for saved, is_enough in ((0.12, False), (0.22, True)):
        quicker = table | {"minutes per visit": (1 - saved) * minutes}
        best = np.min([costs(quicker, nurses, days=300) for nurses in (3, 4, 5)], axis=0)
        assert (np.mean(best > 1900) <= 0.1) == is_enough
    assert "Choose bedside tests." in printed
    assert "3,000 of them were there before" in printed
    assert (
        "parking spaces"
        not in (folder / "run/report.html").read_text("utf-8").split('id="decisions"')[0]
    )
