"""Answers from tables of past runs."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
from scipy import stats

import jaxocba as jo
from jaxocba import cli, report
from tests.support.calibration import is_near
from tests.support.hosted import LOADS, Clinic, run

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:the code or data")
ASK = {"scenarios": "load", "decisions": "extra", "threshold": 4.75}


@pytest.fixture
def runs():
    load, extra = np.meshgrid(LOADS, [0, 0.5] * 12, indexing="ij")
    wait = np.random.default_rng(0).normal(load + extra)
    return pandas.DataFrame({"load": load.ravel(), "extra": extra.ravel(), "wait": wait.ravel()})


def means(runs):
    return runs.groupby(["load", "extra"])["wait"].mean().unstack().to_numpy()


def test_long_and_wide_tables_give_the_sample_means(runs):
    wide = {"load": runs.load[::2], "a": runs.wait[::2], "b": runs.wait[1::2]}
    tables = {
        "scenarios": {"load": LOADS, "name": list("abcdefgh")},
        "decisions": {"extra": [0, 0.5]},
    }
    for found in (
        jo.analyse(runs, **ASK),
        jo.analyse([runs[:50], runs[50:].to_dict("records")], **ASK),
        jo.analyse(runs.assign(cost=1), output="wait", **ASK | tables),
        jo.analyse(wide, wide=["a", "b"], threshold=4.75),
    ):
        np.testing.assert_allclose(found.result.means, means(runs))
        assert (found.result.counts == 12).all()
        assert found.result.value == np.mean(means(runs).max(axis=1) > 4.75)
        assert found.policy == "ocba-2s"


def test_dates_name_scenarios(runs):
    runs["load"] = pandas.to_datetime(runs.load, unit="D")
    found = jo.analyse(runs, **ASK)
    np.testing.assert_allclose(found.result.means, means(runs))
    assert {*found.next_runs(40)["load"]} < {*runs.load}


def test_the_next_runs_are_aimed_and_have_new_seeds(runs):
    first = pandas.DataFrame(jo.analyse(runs, **ASK).next_runs(40))
    assert first.load.between(3, 5).mean() > 0.9
    assert first.equals(pandas.DataFrame(jo.analyse(runs, **ASK).next_runs(40)))
    first["wait"] = [
        np.random.default_rng(r.seed).normal(r.load + r.extra) for r in first.itertuples()
    ]
    second = jo.analyse([runs, first], **ASK).next_runs(40)
    assert len({*first.seed, *second["seed"]}) == 80
    assert 0 < min(second["seed"]) <= max(second["seed"]) < 2**31 - 1


def test_a_study_can_begin_with_no_results():
    found = jo.analyse([], scenarios={"load": LOADS}, decisions={"extra": [0, 1]}, threshold=1)
    assert found.result is None
    plan = pandas.DataFrame(found.next_runs(64))
    assert (plan.groupby(["load", "extra"]).size() == 4).all()


def test_the_same_table_starts_a_live_run(runs, tmp_path):
    clinic = Clinic()
    problem = clinic.problem({"load": LOADS})
    past = runs.rename(columns={"extra": "decision"})
    for _ in range(2):
        result = run(problem, tmp_path, results=past)
        assert (len(clinic.calls), result.counts.sum()) == (108, 300)
    clinic.calls += [(r.load, r.extra, {"wait": r.wait}) for r in runs.itertuples()]
    clinic.assert_uses_all(problem, result)
    with pytest.warns(UserWarning, match="pass them again"):
        run(problem, tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: pandas.concat([x, x[:1].assign(wait=np.nan)]), "skipped 1 of 193.*no output"),
        (lambda x: pandas.concat([x, x[:5]]).reset_index(names="seed"), "skipped 5.*repeat a seed"),
        (lambda x: x.assign(seed=x.index % 24), "same seeds in many scenarios"),
    ],
)
def test_doubtful_rows_get_a_warning(runs, change, message):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_allclose(jo.analyse(change(runs), **ASK).result.means, means(runs))


def test_the_cautions_about_a_table_stay_with_the_result(runs):
    with pytest.warns(UserWarning, match="no output"):
        found = jo.analyse([runs, runs[:1].assign(wait=np.nan)], **ASK)
    assert [text[:24] for text in found.result.cautions] == ["skipped 1 of 193 results"]


@pytest.mark.parametrize("rows", [4, pytest.param(192, marks=slow)])
def test_the_cautions_are_in_the_json_and_the_report(runs, rows, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    runs.assign(wait=runs.wait[1:])[:rows].to_csv("r.csv", index=False)
    words = "r.csv --scenarios load --decisions extra --threshold 4.75 --json --next n.csv --out ."
    assert cli.main(["analyse", *words.split()]) == 0
    answer = json.loads(capfd.readouterr().out)
    (text,) = answer["cautions"]
    assert f"skipped 1 of {rows} results" in text
    assert (answer["value"] is None) == (rows == 4)
    if answer["value"] is not None:
        assert text in Path("report.html").read_text("utf-8")
        with pytest.warns(UserWarning, match="no output"):
            found = jo.analyse(jo.read_table("r.csv", missing=True), **ASK)
        report.write_html(found.problem, found.result, "python.html")
        assert text in Path("python.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: "results.csv", {}, "read_table"),
        (lambda x: x, {"scenarios": "lode"}, "no column 'lode', only load, extra, wait"),
        (lambda x: x, {"decisions": None}, "which columns of the results make a decision"),
        (lambda x: x, {"decisions": {"beds": [1, 2]}}, "no column that names the decisions"),
        (lambda x: x, {"scenarios": {"load": [20, 21]}}, "no row of the results has"),
        (lambda x: x, {"scenarios": {"load": [1, 1], "b": [1, 2]}}, "do not tell the scenarios"),
        (lambda x: x, {"scenarios": jo.sampled(abs)}, "need a list of scenarios"),
        (lambda x: x, {"output": "cost"}, "no column 'cost'"),
        (lambda x: x, {"wide": ["wait"]}, "one or the other"),
        (lambda x: x.assign(cost=1), {}, "name one of wait, cost"),
        (lambda x: x.assign(wait="high"), {}, "row 1 of the results has 'high' as 'wait'"),
        (lambda x: x.assign(wait=np.inf), {}, "has inf as 'wait'"),
        (lambda x: x.assign(load=x.load.where(x.index != 4)), {}, "row 5 .* no value for 'load'"),
    ],
)
def test_bad_tables(runs, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jo.analyse(change(runs), **ASK | options)


@slow
def test_sparse_results_go_to_the_surrogate():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 1, 400)
    table = {"x": x, "a": rng.normal(x, 0.2), "b": rng.normal(2 * x - 0.6, 0.2)}
    with pytest.warns(UserWarning, match="No cell has two samples"):
        found = jo.analyse(table, wide=["a", "b"], threshold=1.0)
    assert found.result.interval.tolist() == [0, 1]
    more = pandas.DataFrame(found.next_runs(200))
    assert list(more) == ["x", "seed"]  # a wide table's rows are paired, and so are the next
    more["a"], more["b"] = rng.normal([more.x, 2 * more.x - 0.6], 0.2)
    found = jo.analyse([table, more], wide=["a", "b"], threshold=1.0)
    low, high = found.result.interval
    assert found.policy == "surrogate"
    assert is_near((low, high), np.mean(x > 0.8))
    assert high - low < 0.25
    assert np.median(np.abs(np.array(found.next_runs(100)["x"]) - 0.8)) < 0.2  # 0.3 if even


@slow
def test_the_command_and_a_trip_through_its_files(runs, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    runs = runs.assign(load=runs.load / 3, site=np.where(runs.load > 3, "=süd", "-north"))
    runs.assign(cost=runs.wait.where(runs.wait > 1)).to_csv("r.csv", index=False, na_rep="NA")
    words = ["--scenarios", "load", "site", "--decisions", "extra", "--output", "wait", "--json"]
    words += ["--threshold", "4.75"]
    assert cli.main(["analyse", "r.csv", *words, "--next", "n.csv", "--out", "report"]) == 0
    assert json.loads(capfd.readouterr().out)["samples"] == 192
    assert "<img" in Path("report/report.html").read_text()
    assert cli.main(["analyse", "r.csv", *words, "--next", "n.csv"]) == 2
    assert "n.csv exists" in capfd.readouterr().err
    plan = pandas.read_csv("n.csv")
    assert {*plan.site} <= {"'=süd", "'-north"}
    plan.assign(wait=3 * plan.load).to_csv("n.csv", index=False, float_format="%.15g")
    assert cli.main(["analyse", "r.csv", "n.csv", *words]) == 0
    answer = json.loads(capfd.readouterr().out)
    assert (answer["samples"], answer["scenarios"]) == (292, 8)


@slow
def test_a_round_trip_with_r(tmp_path):
    if shutil.which("Rscript") is None:
        pytest.skip("needs R")
    shutil.copytree(Path(__file__).parents[1] / "examples/r", tmp_path / "r")
    path = {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin"}
    done = subprocess.run(
        ["sh", "study.sh", "--json"],
        cwd=tmp_path / "r",
        env=os.environ | path,
        check=True,
        capture_output=True,
    )
    answer = json.loads(done.stdout.splitlines()[-1])
    demand = np.array(jo.read_table(tmp_path / "r/scenarios.csv")["demand"])[:, None, None]
    stock, sold = np.array([20, 25, 30])[:, None], np.arange(200)
    profit = (stats.poisson.pmf(sold, demand) * (5 * np.minimum(sold, stock) - 3 * stock)).sum(
        axis=2
    )
    low, high = answer["interval"]
    assert answer["samples"] == 900
    assert is_near((low, high), np.mean(profit.max(axis=1) > 40))
    assert high - low < 0.2
