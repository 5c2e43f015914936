"""The best decision in every scenario."""

import json

import numpy as np
import pytest

import jaxocba as jo
from tests.support.families import KEY

BRANIN = jo.problems.branin()


def test_branin_has_its_published_best_decisions():
    assert BRANIN.truth.argmax(axis=1).tolist() == [1, 1, 2, 1, 2, 1, 5, 9, 2, 9]
    assert BRANIN.weights.sum() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.heavy
def test_it_selects_about_as_well_as_it_claims():
    options = {"key": KEY, "budget": 450, "measure": jo.CorrectSelection()}
    study = jo.replicate(BRANIN, replications=24, confidence=0.95, **options)
    pcs, error = (x[-1] for x in study.selection().pcs)
    assert pcs > 0.85
    assert abs(study.value.mean() - pcs) < 3 * error + 0.02
    share, (low, high) = study.correct_share[:, -1], study.interval.T
    assert np.mean((low <= share) & (share <= high)) > 0.85
    assert np.mean(high - low) < 0.5


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    from jaxocba.cli import main

    (tmp_path / "model.py").write_text(
        "def f(rng, s, d): return rng.normal(-(s['x'] - d['y']) ** 2)"
    )
    (tmp_path / "s.csv").write_text("x\n0\n2\n4\n")
    (tmp_path / "d.csv").write_text("y\n4\n2\n0\n")
    tables = f"--scenarios {tmp_path}/s.csv --decisions {tmp_path}/d.csv --out {tmp_path}/run"
    main(f"estimate {tmp_path}/model.py:f {tables} --best-decisions --budget 200 --json".split())
    answer = json.loads(capsys.readouterr().out)
    assert answer["value"] > 0.99
    assert answer["settled"] == [True] * 3
    page = (tmp_path / "run/report.html").read_text()
    assert "has the best expected output" in page
    assert "y = 4 (1); y = 2 (1); y = 0 (1)" in page
    assert "threshold" not in page.partition("</header>")[2].partition("<figure>")[0]
