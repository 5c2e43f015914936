"""The sizes of batches and buffers."""

import jax
import numpy as np
import pytest

import jaxocba as jo
from jaxocba import cli
from jaxocba.engines import planning
from jaxocba.studies import replication
from jaxocba.studies.sweeps import batches
from tests.support.families import KEY
from tests.support.rules import LeastEvidence

FIGURE_1 = planning.Work(scenarios=500, decisions=20, samples=300_000, runs=1000)


@pytest.mark.parametrize(
    ("platform", "memory", "fewest", "most"),
    [("cpu", 16e9, 16, 64), ("gpu", 30e9, 1000, 1000), ("gpu", 6e9, 150, 400)],
)
def test_batches_follow_the_device(platform, memory, fewest, most, monkeypatch):
    monkeypatch.setattr(planning, "hardware_of", lambda _: planning.hardware(platform, memory))
    assert fewest <= planning.choose("auto", FIGURE_1, jax.devices()[0], costly=False).batch <= most


class Planned(Exception):
    """Carries the size of a batch, so that nothing is compiled."""


@pytest.fixture
def batch_of(monkeypatch):
    def stop(runs, batch, per_call):
        raise Planned(batch)

    def batch_of(job):
        with pytest.raises(Planned) as planned:
            job()
        return planned.value.args[0]

    monkeypatch.setattr(replication, "call_shape", stop)
    monkeypatch.setattr(batches.Job, "run", lambda job, *_: stop(0, job._plan(100).batch, 0))
    return batch_of


@pytest.mark.parametrize("policy", ["ocba-2s", "surrogate", LeastEvidence()], ids=str)
def test_the_user_sets_the_batch(policy, batch_of):
    options = {"key": KEY, "budget": 30_000, "replications": 300, "policy": policy}
    assert batch_of(lambda: jo.replicate(jo.problems.put(), batch_size=7, **options)) == 7


@pytest.mark.parametrize("command", ["compare put", "sweep put --grid threshold=1,2"])
def test_the_command_sets_the_batch(command, batch_of, monkeypatch):
    monkeypatch.setattr("jaxocba.cli.options.start_jax", lambda args: None)
    assert batch_of(lambda: cli.main([*command.split(), "--batch-size", "7"])) == 7


def test_a_bad_batch_size_is_refused():
    problem, options = jo.problems.benchmark(), {"key": KEY, "budget": 400_000}
    for function in jo.replicate, jo.sweep:
        with pytest.raises(ValueError, match="batch_size"):
            function(problem, replications=9, batch_size=0, **options)
    with pytest.raises(MemoryError, match="smaller batch_size"):
        jo.replicate(problem, replications=10**6, batch_size=10**6, **options)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_large_run_discards_no_more_than_it_uses():
    def simulate(key, scenario, decision):
        return scenario + jax.random.normal(key)

    problem = jo.Problem(simulate, np.append(0, np.linspace(0.5, 6, 2999)), [0], 0.0)
    options = {"key": KEY, "budget": 300_000, "devices": jax.devices()[:1]}
    result = jo.estimate(problem, **options)
    assert result.counts[0, 0] > 10_000  # Without throttling, 256 lanes would draw as many.
    assert 0 < result.discarded < 300_000
