"""Several devices and several processes give the one-device result."""

import ipaddress
import json
import os
import socket
import subprocess
import sys

import jax
import pytest

import jaxocba as jo
from jaxocba.cellwise import allocator
from jaxocba.engines import planning
from jaxocba.engines.speculation import Layout
from tests.support.families import KEY, KINDS, assert_same, random_problem


@pytest.mark.parametrize("engine", ["sequential", "level"])
@pytest.mark.slow
def test_replications_that_do_not_divide_evenly(engine, monkeypatch):
    problem = jo.problems.benchmark(scenarios=70, decisions=3)
    options = {"key": KEY, "budget": 9000, "replications": 11, "record": 4, "engine": engine}
    alone = jo.replicate(problem, devices=jax.devices()[:1], **options)
    monkeypatch.setattr(allocator, "_SAMPLES_PER_CALL", 1)
    assert jax.device_count() == 3
    assert_same(jo.replicate(problem, batch_size=2, **options), alone)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("policy", ["ocba-2s", "ea"])
@pytest.mark.slow
def test_one_run_shared_between_devices(policy, monkeypatch):
    monkeypatch.setattr(planning, "layout", lambda *_: Layout(2, 4, 20, True, True))
    for kind in KINDS:
        problem = random_problem(kind, 0)
        options = {"key": KEY, "budget": 3000, "policy": policy, "record": [600, 700, 2000]}
        shared = jo.estimate(problem, devices=jax.devices(), **options)
        assert_same(shared, jo.estimate(problem, engine="sequential", **options))
        assert len(shared.counts.devices()) == 3


@pytest.mark.slow
@pytest.mark.heavy
def test_a_large_run_uses_every_device_unasked():
    problem = jo.problems.benchmark(scenarios=6200, decisions=2)
    shared = jo.estimate(problem, key=KEY, budget=500_000)
    assert len(shared.counts.devices()) == 3
    assert_same(shared, jo.estimate(problem, key=KEY, budget=500_000, devices=jax.devices()[:1]))


def test_the_sequential_engine_refuses_to_share_a_run():
    with pytest.raises(ValueError, match="cannot share"):
        jo.estimate(
            random_problem("plain", 0),
            key=KEY,
            budget=999,
            engine="sequential",
            devices=jax.devices(),
        )


def hostname_is_loopback():
    try:
        found = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        return False
    return all(ipaddress.ip_address(address[4][0]).is_loopback for address in found)


needs_loopback = pytest.mark.skipif(
    not hostname_is_loopback(), reason="JAX's CPU collectives listen on the host name's address"
)


def two_processes(command):
    """Each process's output. `command` gives its arguments from the coordinator and its number."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["JAX_NUM_CPU_DEVICES"] = "1"
    processes = [
        subprocess.Popen(
            [sys.executable, *command(coordinator, str(i))],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for i in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    return outputs


PROGRAM = """
import sys, jax, jaxocba as jo
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]),
    cluster_detection_method="deactivate", coordinator_bind_address=sys.argv[1])
problem = jo.problems.benchmark(scenarios=41, decisions=3)
options = {"key": jax.random.key(0), "budget": 5000}
result = jo.estimate(problem, devices=jax.devices(), **options)
study = jo.replicate(problem, replications=5, record=3, **options)
print([jax.device_count(), result.counts.tolist(), result.path.tolist(), study.path.tolist()])
"""


@needs_loopback
@pytest.mark.slow
def test_two_processes_from_python():
    outputs = two_processes(lambda coordinator, i: ["-c", PROGRAM, coordinator, i])
    problem = jo.problems.benchmark(scenarios=41, decisions=3)
    options = {"key": KEY, "budget": 5000, "devices": jax.devices()[:1]}
    result = jo.estimate(problem, **options)
    study = jo.replicate(problem, replications=5, record=3, **options)
    for output in outputs:
        assert json.loads(output.splitlines()[-1]) == [
            2,
            result.counts.tolist(),
            result.path.tolist(),
            study.path.tolist(),
        ]


@needs_loopback
@pytest.mark.slow
def test_two_processes_from_the_shell():
    command = "-m jaxocba compare put --policies ea --replications 3 --budget 25000 --json"
    first, second = two_processes(
        lambda coordinator, i: (
            f"{command} --coordinator {coordinator} --processes 2 --process-id {i}".split()
        )
    )
    study = jo.replicate(jo.problems.put(), key=KEY, budget=25_000, replications=3, policy="ea")
    assert json.loads(first)[0]["bias"] == pytest.approx(study.errors().bias.value[-1], abs=1e-7)
    assert not second
