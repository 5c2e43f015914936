"""Workers that get their next call as soon as they end one."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxocba as jo
from jaxocba.hosting.state import HostState
from tests.support.families import KEY, assert_same
from tests.support.hosted import Clinic, on_a_clock, run

pytestmark = pytest.mark.filterwarnings("ignore:the code or data")
slow = pytest.mark.slow
WORKERS = 5


def timed(clinic):
    """The larger the output, the longer the call."""

    def call(request):
        outputs = clinic.model(
            np.random.default_rng(request.seed), request.scenario, request.decision
        )
        return outputs, np.exp(outputs["wait"] - request.scenario - request.decision)

    return call


def drive(problem, clinic, directory=None, stop=None, **options):
    with jo.Session(problem, key=KEY, directory=directory, **{"budget": 600} | options) as session:
        order, busy = on_a_clock(session, timed(clinic), WORKERS, stop)
        return session.ask() or session.result(), order, busy


def test_no_worker_waits_and_the_samples_are_still_aimed():
    clinic = Clinic()
    problem = clinic.problem(rolling=True, batch=WORKERS)
    result, _, busy = drive(problem, clinic)
    assert busy > 0.97 > 0.7 > drive(Clinic().problem(batch=WORKERS), Clinic())[2]
    assert result.counts.sum() == 600
    assert result.counts[4:6].sum() > 300  # equal shares would give 150
    clinic.assert_uses_all(problem, result)


@pytest.mark.parametrize("stop", [3, 157, 162, 400, 598])
def test_a_resumed_run_asks_what_was_under_way_and_goes_on_alike(stop, tmp_path):
    problem = Clinic().problem(rolling=True, batch=WORKERS)
    whole, order, _ = drive(problem, Clinic())
    due = drive(problem, Clinic(), tmp_path, stop)[0]
    with jo.Session(problem, key=KEY, budget=600, directory=tmp_path) as session:
        assert session.ask() == due
        for address in order[stop:]:
            (request,) = (x for x in session.ask() if x.address == address)
            session.tell(request, timed(Clinic())(request)[0])
        assert_same(session.result(), whole)


def weather(rng):
    return 3 + 2 * rng.normal()


KINDS = {
    "tolerance": ({}, {"tolerance": 0.13, "budget": None}),
    "VaR": ({}, {"measure": jo.VaR(0.7)}),
    "sampled": ({"scenarios": jo.sampled(weather, most=60)}, {"initial": 3}),
    "surrogate": ({}, {"policy": "surrogate"}),
    "surrogate, tolerance": ({}, {"policy": "surrogate", "tolerance": 0.13, "budget": 3000}),
}


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_run_rolls_and_resumes(kind, tmp_path):
    clinic, (rows, options) = Clinic(), KINDS[kind]
    problem = clinic.problem(rolling=True, batch=WORKERS, **rows)
    stop = 40 if kind == "surrogate, tolerance" else 100  # That one ends within 100 samples.
    due = drive(problem, clinic, tmp_path, stop, **options)[0]
    for request in due:  # these were under way, and are lost
        clinic.calls[:] = [x for x in clinic.calls if x[2] != timed(Clinic())(request)[0]]
    result = drive(problem, clinic, tmp_path, **options)[0]
    clinic.assert_uses_all(problem, result)
    assert result.converged if "tolerance" in options else result.counts.sum() == 600
    again, order, _ = drive(problem, clinic, tmp_path, **options)
    assert not order
    assert_same(again, result)


@slow
def test_calls_go_on_while_a_stage_is_fitted(monkeypatch):
    clinic, during, woken = Clinic(), [], threading.Condition()
    end_stage, fitting = HostState.end_stage, threading.Event()

    def model(*rows):
        # The first stage has 32 samples. Calls must not use up their lead before its fit begins.
        if len(clinic.calls) >= 32 + 2 * WORKERS:
            fitting.wait(60)
        with woken:
            woken.notify()
            return clinic.model(*rows)

    def slowly(host_state):
        if 32 <= host_state.used < 400:  # An earlier call only compiles the step.
            with woken:
                goal = len(clinic.calls) + 10
                fitting.set()
                during.append(
                    woken.wait_for(lambda: len(clinic.calls) >= goal, 0 if during else 30)
                )
        end_stage(host_state)

    monkeypatch.setattr(HostState, "end_stage", slowly)
    with ThreadPoolExecutor(2) as pool:
        simulate = jo.host(model, output="wait", rolling=True, batch=WORKERS, executor=pool)
        result = run(clinic.problem().replace(simulate=simulate), None, 600, policy="surrogate")
    assert during[0]
    assert result.counts.sum() == len(clinic.calls) == 600


def test_a_faulty_policy_stops_a_rolling_run():
    clinic = Clinic()
    with pytest.raises(jo.SimulationError, match="NaN score"):
        run(clinic.problem(rolling=True), None, policy=lambda cells, _: (np.nan, 0))
    assert len(clinic.calls) == 160


def test_a_rolling_run_is_continued_in_batches(tmp_path):
    clinic = Clinic()
    drive(clinic.problem(rolling=True, batch=WORKERS), Clinic(), tmp_path / "a", 200)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    assert run(clinic.problem(), tmp_path / "b").reused == 200
    assert len(clinic.calls) == 100


def test_a_vectorized_model_cannot_roll():
    with pytest.raises(ValueError, match="cannot roll"):
        jo.host(abs, rolling=True, vectorized=True)
