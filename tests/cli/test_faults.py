"""Real processes that are interrupted, killed and starved of disk, and then run again."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest

import jaxocba as jo
from jaxocba import cli
from tests.support.families import KEY, assert_same
from tests.support.processes import is_running, wait_until

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these use POSIX signals and limits")

BUDGET, REPLAYS = 200, 5
MODEL = """
import os, pathlib, time
HERE = pathlib.Path(__file__).parent

def simulate(rng, scenario, decision):
    print("a chatty model")
    with open(HERE / "calls", "a") as calls:
        calls.write(f"{os.getpid()}\\n")
    if len((HERE / "calls").read_text().split()) > 100:
        for fault in HERE.glob("fault.*"):
            if fault.suffix == ".pause":
                time.sleep(60)
            try:
                fault.unlink()
            except FileNotFoundError:
                continue
            if fault.suffix == ".raise":
                raise KeyError("on purpose")
            os._exit(1) if fault.suffix == ".die" else time.sleep(60)
    return scenario["level"] - decision["cost"] + rng.normal()
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "scenarios.csv").write_text("level\n-0.2\n0.1\n0.4\n")
    (tmp_path / "decisions.csv").write_text("cost\n0\n0.5\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxocba.cli.options.use_all_cores", lambda: None)
    return tmp_path


def plain(rng, scenario, decision):
    return scenario["level"] - decision["cost"] + rng.normal()


def problem(simulate):
    return jo.Problem(simulate, {"level": [-0.2, 0.1, 0.4]}, {"cost": [0, 0.5]}, 0)


def arguments(extra=""):
    return (
        "estimate model.py:simulate --scenarios scenarios.csv --decisions decisions.csv "
        f"--threshold 0 --budget {BUDGET} --batch 8 --out run --json --quiet {extra}"
    ).split()


def launch(extra="", prelude=""):
    # A background job inherits a SIGINT that is ignored.
    code = "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    code += f"from jaxocba.cli import main; {prelude}\nsys.exit(main())"
    return subprocess.Popen(
        [sys.executable, "-c", code, *arguments(extra)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def calls(folder):
    return (folder / "calls").read_text().split() if (folder / "calls").exists() else []


def assert_completes(folder, capfd, repeated, extra=""):
    assert cli.main(arguments(extra)) == 0
    expected = jo.estimate(problem(jo.host(plain, batch=8)), key=KEY, budget=BUDGET)
    assert json.loads(capfd.readouterr().out)["exceeds"] == expected.exceeds.tolist()
    means = jo.read_table(folder / "run/verdicts.csv")["mean"]
    assert means == expected.means.max(axis=1).tolist()
    assert len(calls(folder)) == BUDGET + repeated


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "kill"), [(0, False), (2, False), (2, True)])
def test_ctrl_c_and_kill(folder, capfd, workers, kill):
    (folder / "fault.pause").touch()
    process = launch(f"--workers {workers}" if workers else "")
    try:
        wait_until(lambda: len(calls(folder)) > 100 or process.poll() is not None)
        time.sleep(0.5)
        assert cli.main(arguments()) == 2
        assert "in use by another run" in capfd.readouterr().err
        if kill:
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=30)[1]
    finally:
        process.kill()
    assert process.returncode == (-9 if kill else 130)
    assert kill or "Traceback" not in errors
    wait_until(lambda: not any(map(is_running, set(calls(folder)))))
    (folder / "fault.pause").unlink()
    in_flight = len(calls(folder)) + 1 - len((folder / "run/samples.csv").read_text().splitlines())
    assert 1 <= in_flight <= max(workers, 1)
    assert_completes(folder, capfd, in_flight + REPLAYS)


@pytest.mark.slow
def test_a_full_disk(folder, capfd):
    process = launch(
        prelude="import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3001, 3001))"
    )
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 1
    assert f"cannot write {folder}/run/samples.csv" in errors
    assert (folder / "run/samples.csv").stat().st_size == 3001
    assert_completes(folder, capfd, 1 + REPLAYS)


@pytest.mark.slow
def test_a_dead_worker_is_replaced(folder, capfd):
    (folder / "fault.die").touch()
    assert_completes(folder, capfd, 1, "--workers 2")


@pytest.mark.slow
def test_a_call_that_hangs_is_killed_and_retried(folder, capfd):
    (folder / "fault.hang").touch()
    assert_completes(folder, capfd, 1, "--timeout 3 --retries 1")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"),
    [("raise", ['raise KeyError("on purpose")', "in simulate"]), ("hang", ["within 3 seconds"])],
)
def test_a_failure_in_a_worker_names_the_sample(folder, capfd, fault, words):
    (folder / f"fault.{fault}").touch()
    assert cli.main(arguments("--workers 2 --timeout 3")) == 1
    errors = capfd.readouterr().err
    assert all(word in errors for word in [*words, "for scenario ", "default_rng("])
    assert_completes(folder, capfd, 1 + REPLAYS)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(folder, capfd):
    from distributed import LocalCluster

    (folder / "fault.die").touch()
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with LocalCluster(n_workers=2, worker_dashboard_address="127.0.0.1:0", **options) as cluster:
        assert cli.main(arguments(f"--scheduler {cluster.scheduler_address}")) == 0
        assert not (folder / "fault.die").exists()
        assert len(set(calls(folder))) >= 2
        means = jo.read_table(folder / "run/verdicts.csv")["mean"]
        with cluster.get_client() as client:
            hosted = jo.host(
                lambda rng, s, d: s["level"] - d["cost"] + rng.normal(),
                executor=client.get_executor(),
                batch=8,
            )
            result = jo.estimate(problem(hosted), key=KEY, budget=BUDGET)
    assert_same(result, jo.estimate(problem(jo.host(plain, batch=8)), key=KEY, budget=BUDGET))
    assert means == result.means.max(axis=1).tolist()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("model.py:simulate", "model.py", "model.py:simulate"),
        ("model.py:simulate", "model.py:absent", "no function named 'absent'"),
        ("model.py:simulate", "absent.py:simulate", "no model file"),
        ("model.py:simulate", "put", "--scenarios is for your own model"),
        ("scenarios.csv", "absent.csv", "absent.csv"),
        ("--threshold 0", "", "needs --threshold"),
        ("--quiet", "--weights chance", "no column 'chance', only level"),
    ],
)
def test_bad_input_costs_no_call(folder, capfd, old, new, message):
    assert cli.main(" ".join(arguments()).replace(old, new).split()) == 2
    assert message in capfd.readouterr().err
    assert not calls(folder)
