"""Sweeps, and the smoothed probability's gradient."""

import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from examples import sensitivity
from jaxocba import cli, plots
from jaxocba.cellwise.allocator import PolicyAllocator
from jaxocba.studies.sweeps import batches
from tests.support.families import KEY, assert_same

LEVELS, TRACES = np.linspace(-1, 1, 8), []


def make(noise, threshold=0.1):
    def simulate(key, level, cost):
        return level - cost + noise * jax.random.normal(key)

    TRACES.append(isinstance(noise, jax.core.Tracer))
    return jo.Problem(simulate, LEVELS, [0.0, 0.5], threshold, truth=LEVELS)


GRID = {"noise": [1.0, 4.0], "threshold": [-0.3, 0.1, 0.5]}
OPTIONS = {
    "key": KEY,
    "budget": [200, 900],
    "initial": [2, 6],
    "replications": 5,
    "policies": ["ea", "ocba-2s"],
}


@pytest.fixture(scope="module")
def swept():
    TRACES.clear()
    result = jo.sweep(make, GRID, **OPTIONS)
    assert sum(TRACES) == 1
    return result


def test_every_point_is_a_replicate_under_the_same_key(swept):
    assert swept.probability.dims == ("policy", "initial", "noise", "threshold", "budget")
    for policy, initial, noise, threshold in [("ea", 6, 1, -0.3), ("ocba-2s", 2, 4, 0.5)]:
        point = swept.sel(policy=policy, initial=initial, noise=noise, threshold=threshold)
        study = jo.replicate(
            make(noise, threshold),
            key=KEY,
            budget=900,
            record=[200],
            replications=5,
            policy=policy,
            initial=initial,
        )
        np.testing.assert_allclose(point.probability, study.path.mean(axis=0), rtol=1e-6)
        np.testing.assert_allclose(point.probability_se, stats.sem(study.path), atol=1e-6)
        np.testing.assert_allclose([point.rmse, point.rmse_se], study.errors().rmse)
        np.testing.assert_allclose(point.misclassified, study.errors().misclassified.value)
        assert point.truth == np.mean(threshold < LEVELS)


@pytest.mark.slow
def test_an_interrupted_sweep_continues(swept, tmp_path, monkeypatch):
    monkeypatch.setattr(batches.planning, "batch", lambda *_: 2)
    monkeypatch.setattr(PolicyAllocator, "runs_per_call", lambda *_: 0)
    call, calls = batches._call, []

    def interrupted(*args):
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return call(*args)

    monkeypatch.setattr(batches, "_call", interrupted)
    options = OPTIONS | {"policies": ["ea"], "directory": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        jo.sweep(make, GRID, **options)
    assert jo.sweep(make, GRID, **options).equals(swept.sel(policy=["ea"]))
    assert len(calls) == 12 * 3 // jax.device_count() + 1
    with pytest.raises(ValueError, match="replications was 5"):
        jo.sweep(make, GRID, **options | {"replications": 6})
    with pytest.raises(ValueError, match="different problem"):
        jo.sweep(lambda noise, threshold: make(2 * noise, threshold), GRID, **options)


def test_a_directory_in_format_1_still_opens(swept, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "data" / "sweep-format-1", tmp_path / "sweep")
    monkeypatch.delattr(batches, "_call")  # no part may be run again
    stored = jo.sweep(make, GRID, directory=tmp_path / "sweep", **OPTIONS)
    np.testing.assert_allclose(stored.to_dataarray(), swept.to_dataarray())

    def mirrored(noise, threshold):  # the same at the last point, which is all that was probed
        return make(noise, 1 - threshold)

    with pytest.raises(ValueError, match="different problem"):
        jo.sweep(mirrored, GRID, directory=tmp_path / "sweep", **OPTIONS)


def test_the_plots(swept):
    data = swept.sel(initial=2)
    drawn = plots.lines(data.sel(noise=4), "threshold").axes[0].lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, data.misclassified[1, 1, :, -1])
    drawn = plots.heat_map(data, "threshold", "noise", "bias").axes[0].images[0].get_array()
    np.testing.assert_array_equal(drawn, data.bias[0, :, :, -1])
    with pytest.raises(ValueError, match=r"sel\(noise"):
        plots.lines(data, "threshold")


@pytest.mark.parametrize(
    ("problem", "grid", "message"),
    [
        (make, {"noise": []}, "list of finite numbers"),
        (make, {"noise": [1, 1]}, "twice"),
        (make, {"nois": [1]}, "nois"),
        (make, {"budget": [1]}, "cannot be in the grid"),
        (make(1.0), {"noise": [1]}, "pass a function"),
        (lambda noise: make(float(noise)), {"noise": [1.0]}, "traces noise"),
        (jo.problems.hospital, {"arrival_rate": [-1.0]}, "must be positive"),
    ],
)
def test_bad_grids(problem, grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jo.sweep(problem, grid, **OPTIONS)


def test_a_failing_point_is_named():
    with pytest.raises(jo.SimulationError, match="at initial=10, noise=-1"):
        jo.sweep(
            lambda noise: make(jnp.sqrt(noise)),
            {"noise": [1.0, -1.0]},
            key=KEY,
            budget=200,
            replications=1,
        )


@pytest.mark.slow
def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxocba.cli.options.use_all_cores", lambda: None)
    command = "sweep put --grid volatility=0.1:0.3:3 --budget 21000 --replications 2 --json --out"
    assert cli.main([*command.split(), str(tmp_path)]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert (len(rows), rows[1]["volatility"], rows[1]["truth"]) == (3, 0.2, pytest.approx(0.1))
    assert {"sweep.csv", "sweep.png", "sweep.json"} <= {file.name for file in tmp_path.iterdir()}
    assert cli.main(["sweep", "put", "--grid", "volatility"]) == 2


@pytest.mark.slow
def test_the_command_with_a_measure(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxocba.cli.options.use_all_cores", lambda: None)
    command = "sweep put --grid volatility=0.1,0.2 --var 0.9 --budget 40000 --replications 2 --json"
    assert cli.main([*command.split(), "--out", str(tmp_path)]) == 0
    row = json.loads(capsys.readouterr().out)[1]
    assert (row["measure"], row["policy"]) == ("VaR 0.9", "default")
    best = np.sort(jo.problems.put().truth)
    assert row["truth"] == pytest.approx(best[len(best) * 9 // 10 - 1])
    assert row["value"] == pytest.approx(row["truth"], abs=1)
    assert (tmp_path / "sweep.png").exists()


@pytest.mark.slow
def test_vmap_over_a_value_that_the_simulator_closes_over():
    def run(noise):
        return jo.estimate(make(noise), key=KEY, budget=500)

    assert_same(jax.tree.map(lambda x: x[1], jax.vmap(run)(jnp.array([1.0, 3.0]))), run(3.0))


@pytest.mark.slow
@pytest.mark.filterwarnings("error:this derivative")
def test_the_smoothed_gradient_against_black_scholes():
    factors, bandwidth = stats.norm.ppf((np.arange(100) + 0.5) / 100), 0.3

    def value(price, time, volatility):
        d1 = (np.log(price / 95) + (0.03 + volatility**2 / 2) * time) / (volatility * time**0.5)
        return 95 * np.exp(-0.03 * time) * stats.norm.cdf(
            volatility * time**0.5 - d1
        ) - price * stats.norm.cdf(-d1)

    def exact(threshold, volatility):
        price = 100 * np.exp((0.08 - volatility**2 / 2) / 52 + volatility * factors / 52**0.5)
        loss = 3 * (value(100, 0.25, volatility) - value(price, 0.25 - 1 / 52, volatility))
        return stats.norm.cdf((loss - threshold) / bandwidth).mean()

    def smoothed(x):
        problem = jo.problems.put(x[0], factors=factors, volatility=x[1])
        return jo.smoothed_probability(problem, key=KEY, samples=50_001, bandwidth=bandwidth)

    at = np.array([2.577, 0.2])
    probability, gradient = jax.value_and_grad(smoothed)(at)
    assert probability == pytest.approx(exact(*at), abs=0.004)
    differences = [(exact(*at + h) - exact(*at - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(gradient, differences, rtol=0.04)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_example(tmp_path):
    slope, swept = sensitivity.main(tmp_path / "sweep.png")
    assert slope == pytest.approx(swept, rel=0.15)


def test_the_budgets_of_a_paired_sweep_count_calls(monkeypatch):
    monkeypatch.setattr(batches.Job, "run", lambda *_: ())  # Only the labels are wanted.
    problem = make(1.0).replace(paired="seed")
    found = jo.sweep(problem, key=KEY, budget=[100, 200], replications=2, policies=["surrogate"])
    assert found.budget.values.tolist() == [100, 200]


@pytest.mark.parametrize("name", ["bias", "bias_se"])
def test_a_grid_cannot_take_the_name_of_a_result(name):
    with pytest.raises(ValueError, match=f"{name} cannot be in the grid"):
        jo.sweep(lambda **_: make(1.0), {name: [1]}, key=KEY, budget=200, replications=2)
