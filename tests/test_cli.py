"""The command on the built-in problems."""

import json
import subprocess
import sys

import pytest

import jaxocba as jo
from jaxocba import cli
from tests.families import KEY


@pytest.fixture(autouse=True)
def _jax_has_started(monkeypatch):
    monkeypatch.setattr("jaxocba.cli.options.use_all_cores", lambda: None)


def test_estimate_prints_the_librarys_answer(capsys):
    assert cli.main(["estimate", "put", "--budget", "30000", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    result = jo.estimate(jo.problems.put(), key=KEY, budget=30_000)
    assert printed["probability"] == pytest.approx(float(result.probability))
    assert (printed["truth"], printed["samples"]) == (0.1, 30_000)


def test_compare_writes_its_table_and_plot(capsys, tmp_path):
    command = "compare hospital --policies ea ocba-2s --replications 3 --budget 35000 --out"
    assert cli.main([*command.split(), str(tmp_path / "out")]) == 0
    assert "resampled" in capsys.readouterr().out
    assert len((tmp_path / "out/comparison.csv").read_text().splitlines()) == 3
    assert (tmp_path / "out/comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimate nothing", "benchmark, benchmark-noisy, put, hospital"),
        ("estimate put --budget 10", "the minimum is 20,000"),
        ("estimate put --seed -1", "--seed"),
        ("compare put --policies best", "unknown policy 'best'"),
        ("compare put --processes 2", "together"),
    ],
)
def test_bad_input_exits_with_2(command, message, capsys):
    assert cli.main(command.split()) == 2
    assert message in capsys.readouterr().err


def test_every_core_becomes_a_device():
    code = "import jax, jaxocba as jo; jo.use_all_cores();"
    code += "assert jax.device_count() == jo.devices.cores()"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
