"""The command on the built-in problems."""

import functools
import json
import subprocess
import sys
import time

import pytest

import jaxocba as jo
from jaxocba import cli
from jaxocba.cli import check
from jaxocba.core import activity
from tests.support import surface
from tests.support.families import KEY

KEYS = surface.released("b4b48b9")["json keys"]


@pytest.fixture(autouse=True)
def _jax_has_started(monkeypatch):
    monkeypatch.setattr("jaxocba.cli.options.use_all_cores", lambda: None)


def test_estimate_prints_the_librarys_answer(capsys):
    assert cli.main(["estimate", "put", "--budget", "30000", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed.keys() >= {*surface.released("777f77e")["json keys"], *KEYS["estimate"]}
    assert printed["forecast"].keys() >= {*KEYS["forecast"]}
    result = jo.estimate(jo.problems.put(), key=KEY, budget=30_000)
    assert printed["probability"] == pytest.approx(float(result.probability))
    assert (printed["truth"], printed["samples"]) == (0.1, 30_000)
    assert printed["interval"] == pytest.approx(result.interval.tolist())
    assert printed["settled"] == result.settled.tolist()
    assert printed["pooled_probability"] == pytest.approx(float(jo.pooled_probability(result)))
    assert cli.main(["estimate", "put", "--budget", "30000"]) == 0
    text = capsys.readouterr().out
    assert all(words in text for words in ("95% interval", "To halve the interval", " open."))


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "analyse runs.csv --threshold 2.5",
        "compare put --policies ocba-2s --replications 2 --budget 21000",
        "sweep put --replications 2 --budget 21000",
    ],
)
def test_the_released_keys_of_the_other_commands(command, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (f"{i},{j},{i + j + run / 100}\n" for i in range(3) for j in (0, 1) for run in range(10))
    (tmp_path / "runs.csv").write_text("scenario,decision,output\n" + "".join(rows))
    assert cli.main([*command.split(), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    row = printed[0] if isinstance(printed, list) else printed
    assert row.keys() >= {*KEYS[command.split()[0]]}


MODEL = """
def draw(rng):
    return {"level": rng.normal()}

def simulate(rng, scenario, decision):
    return scenario["level"] - decision["cost"] + 0.2 * rng.normal()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ("--sampler model.py:draw --threshold 0 --tolerance 0.3 --features level", 0.5),
        ("--scenarios levels.csv --cvar 0.5 --tolerance 0.1", 3.5),
        ("--scenarios levels.csv --var 0.5 --tolerance 0.1 --confidence 0.99", 2),
    ],
)
def test_a_tolerance_with_your_own_model(options, truth, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"model.py": MODEL, "levels.csv": "level\n1\n2\n3\n4\n", "costs.csv": "cost\n0\n1\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    command = "estimate model.py:simulate --decisions costs.csv --budget 20000 --out run --json"
    assert cli.main(f"{command} {options}".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["converged"]
    assert printed["interval"][0] <= truth <= printed["interval"][1]
    assert len((tmp_path / "run/samples.csv").read_text().splitlines()) == printed["samples"] + 1
    assert "% interval" in (tmp_path / "run/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_compare_writes_its_table_and_plot(capsys, tmp_path):
    command = "compare hospital --policies ea ocba-2s --replications 3 --budget 35000 --out"
    assert cli.main([*command.split(), str(tmp_path / "out")]) == 0
    text = capsys.readouterr().out
    assert "resampled" in text
    assert "More is worse" in text
    assert "speed_up" not in text
    assert len((tmp_path / "out/comparison.csv").read_text().splitlines()) == 3
    assert (tmp_path / "out/comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimate nothing", "benchmark, benchmark-noisy, put, hospital"),
        ("estimate put --budget 10", "the minimum is 20,000"),
        ("estimate put --seed -1", "--seed"),
        ("estimate put --var 90", "level must be between 0 and 1"),
        ("estimate put --cvar 0.9 --threshold 1", "no --threshold"),
        ("estimate put --features x", "for your own model"),
        ("estimate put --no-replay", "--no-replay is for your own model"),
        ("compare put --policies best", "unknown policy 'best'"),
        ("compare put --processes 2", "together"),
    ],
)
def test_bad_input_exits_with_2(command, message, capsys):
    assert cli.main(command.split()) == 2
    assert message in capsys.readouterr().err


def test_a_check_fails_on_a_wrong_answer_or_an_error(monkeypatch, capsys):
    checks = [
        ("right", lambda: 1, bool),
        ("wrong", lambda: 0, bool),
        ("broken", lambda: 1 / 0, bool),
    ]
    monkeypatch.setattr(check, "_agreements", lambda: [check.Agreement("level", 0, 0)])
    monkeypatch.setattr("jaxocba.cli.check._checks", lambda: checks[:1])
    assert cli.main(["check", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["checks"][0]["outcome"] == "ok"
    assert printed.keys() >= {*KEYS["check"]}
    assert printed["checks"][0].keys() >= {*KEYS["checks"]}
    monkeypatch.setattr("jaxocba.cli.check._checks", lambda: checks)
    assert cli.main(["check"]) == 1
    table = capsys.readouterr().err
    assert all(words in table for words in ("device cpu", "WRONG ANSWER", "ZeroDivisionError"))


@pytest.mark.slow
def test_a_check_times_nothing_on_a_device_that_differs_from_the_reference(monkeypatch, capsys):
    monkeypatch.setattr(check, "_checks", lambda: [("timed", lambda: 1, bool)])
    assert cli.main(["check", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [row["outcome"] for row in printed["reference"]] == ["ok", "ok"]
    other_key = functools.partial(jo.sample_key, replication=1)
    monkeypatch.setattr(jo, "sample_key", other_key)
    assert cli.main(["check"]) == 1
    assert "Nothing was timed" in capsys.readouterr().err


def test_only_a_long_wait_is_named(monkeypatch, capsys):
    with activity.shown("quick"):
        pass
    monkeypatch.setattr(activity, "_PATIENCE", 0)
    with activity.shown("unwanted", False), activity.shown("slow"):
        while not (text := capsys.readouterr().err):
            time.sleep(0.05)
    assert text.strip() == "jaxocba: slow"


def test_every_core_becomes_a_device():
    code = "import jax, jaxocba as jo; jo.use_all_cores();"
    code += "assert jax.device_count() == jo.core.devices.cores()"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
