"""The examples, against answers known by other means, and the package as users install it."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas
import pytest

import jaxocba as jo
from examples import call_centre, small_paper
from examples.external import ask_tell
from examples.hospital import model
from tests.support.families import KEY

ROOT = Path(__file__).parents[1]
HOSPITAL = ROOT / "examples" / "hospital"


@pytest.mark.slow
@pytest.mark.heavy
def test_the_simpy_hospital_agrees_with_the_jax_one():
    scenarios, decisions = (
        jo.read_table(HOSPITAL / f"{name}.csv") for name in ("scenarios", "decisions")
    )
    problem = jo.Problem(jo.host(model.simulate), scenarios, decisions, 81, "min")
    simpy = jo.estimate(problem, key=KEY, budget=72 * 40, initial=40)
    native = jo.problems.hospital(81, routing=np.column_stack(list(scenarios.values())))
    assert native.decisions.tolist() == np.column_stack(list(decisions.values())).tolist()
    native = jo.estimate(native, key=KEY, budget=72 * 400, initial=400)
    z = (simpy.means - native.means) / np.hypot(simpy.standard_errors, native.standard_errors)
    assert abs(z.mean()) < 4 / 72**0.5
    assert 0.7 < z.std() < 1.35


@pytest.mark.slow
def test_the_ciw_queue_agrees_with_erlang():
    result = call_centre.main()
    rates, teams = call_centre.CALLS_PER_HOUR, call_centre.TEAMS
    exact = np.array([[call_centre.erlang_b(rate, team) for team in teams] for rate in rates])
    np.testing.assert_array_equal(result.exceeds, exact.min(axis=1) > call_centre.THRESHOLD)
    assert (np.abs(result.means - exact) < 4.5 * result.standard_errors).all()


@pytest.mark.slow
def test_the_treatment_centre_answers_two_questions_from_one_set_of_runs(tmp_path):
    pytest.importorskip("treat_sim")
    from examples import treatment_centre

    first = treatment_centre.ask("03a_examination_wait", 5, tmp_path)
    second = treatment_centre.ask("05_total_time(non-trauma)", 150, tmp_path)
    assert (first.reused, second.reused) == (0, 100)
    stored = pandas.read_csv(tmp_path / "samples.csv")
    assert stored.shape == (100, 3 + 16 + 1)
    means = stored.groupby(["scenario", "decision"])["05_total_time(non-trauma)"].mean()
    np.testing.assert_allclose(second.means, means.unstack())
    assert first.exceeds[-1] > first.exceeds[0]


@pytest.mark.slow
def test_the_lake_agrees_with_brute_force():
    pytest.importorskip("ema_workbench")
    from examples import lake

    result = lake.main()
    rng, rows = np.random.default_rng(0), pandas.DataFrame(lake.SCENARIOS).to_dict("records")
    # Releasing nothing keeps the peak lowest.
    peaks = [np.mean([lake.simulate(rng, row, 0.0)["max_P"] for _ in range(200)]) for row in rows]
    (low, high), share = result.interval, np.mean(np.array(peaks) > 0.2)
    assert 0 < low <= share + 0.025, result  # brute force has its own error
    assert share - 0.025 <= high
    assert np.mean(result.exceeds == (np.array(peaks) > 0.2)) >= 0.75


def test_the_ciw_queue_is_the_same_on_threads():
    def simulate(seed):
        return call_centre.simulate(np.random.default_rng(seed), 6.0, call_centre.TEAMS[0])

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as threads:
            outputs = list(threads.map(simulate, range(20)))
    finally:
        sys.setswitchinterval(interval)
    assert outputs == list(map(simulate, range(20)))
    assert len(set(outputs)) > 5


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("awk") is None, reason="the external program needs awk")
def test_the_external_program_agrees_with_its_formula(tmp_path):
    result = ask_tell.main(tmp_path)
    demand, order = np.array(ask_tell.DEMANDS)[:, None], np.array(ask_tell.ORDERS)
    exact = order - order**2 / (2 * demand)
    np.testing.assert_array_equal(result.exceeds, exact.max(axis=1) > 7.5)
    assert (np.abs(result.means - exact) < 4.5 * result.standard_errors).all()


@pytest.mark.skipif(shutil.which("git") is None, reason="needs git")
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_installed_outside_the_checkout(source, tmp_path):
    def run(*command, **options):
        return subprocess.check_output(list(map(str, command)), cwd=tmp_path, text=True, **options)

    copy = tmp_path / "source"
    shutil.copytree(
        ROOT / "jaxocba", copy / "jaxocba", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    pip, offline = (
        [sys.executable, "-m", "pip"],
        ["--no-deps", "--no-build-isolation", "--no-index"],
    )
    if source == "wheel":
        run(*pip, "wheel", *offline, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        for command in (
            "init -q",
            "add .",
            "-c user.name=test -c user.email=test@example.invalid commit -qm test",
        ):
            run("git", "-C", copy, *command.split())
        package = f"git+{copy.as_uri()}"
    run(*pip, "install", *offline, "--target", "site", package)
    shutil.rmtree(copy)

    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert str(tmp_path) in run(
        sys.executable, "-c", "import jaxocba; print(jaxocba.__file__)", env=env
    )
    tables = ["--scenarios", HOSPITAL / "scenarios.csv", "--decisions", HOSPITAL / "decisions.csv"]
    options = "--threshold 40 --best min --initial 2 --budget 200 --workers 2 --out run --json"
    command = [tmp_path / "site/bin/jaxocba", "estimate"]
    printed = json.loads(
        run(*command, HOSPITAL / "model.py:simulate", *tables, *options.split(), env=env)
    )
    assert (printed["probability"], printed["samples"]) == (1, 200)
    assert "not certified" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    if source == "wheel":
        printed = json.loads(
            run(*command, "hospital", "--initial", 2, "--budget", 6200, "--json", env=env)
        )
        assert printed["truth"] == pytest.approx(52 / 512)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_small_paper(tmp_path):
    found = small_paper.main(tmp_path)
    change, error = found.difference("ours", "untrained", "misclassified")
    assert change < -3 * error
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert "ours & $" in (tmp_path / "table.tex").read_text()
    assert len(Path(small_paper.__file__).read_text().splitlines()) < 80
