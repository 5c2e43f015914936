"""Rules with Python simulators."""

import numpy as np
import pytest

import jaxocba as jo
from tests.support.families import KEY, assert_same, gaussian, samples
from tests.support.hosted import Clinic, run
from tests.support.rules import Fixed, LeastEvidence, Wanderer, least_evidence

pytestmark = pytest.mark.slow


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("batch", [1, 5])
def test_a_session_draws_what_a_jax_run_does(batch):
    """The rule's batch is a multiple of the session's, so no output is under way at a call."""
    problem = gaussian(np.random.default_rng(0).normal(0, 0.3, (5, 3)), best="min")
    options = {"key": KEY, "budget": 298, "initial": 3, "policy": Wanderer(5)}
    outputs = samples(problem, KEY, 300)
    with jo.Session(problem.replace(simulate=jo.host(batch=batch)), **options) as session:
        while requests := session.ask():
            for request in requests:
                session.tell(request, float(outputs[request.address]))
        hosted = session.result()
    traced = jo.estimate(problem, **options)
    np.testing.assert_array_equal(hosted.counts, traced.counts)
    np.testing.assert_allclose(hosted.path, traced.path)


@pytest.mark.parametrize("scenarios", [[3.0, 4, 5, 6], jo.sampled(lambda rng: rng.normal(4))])
def test_a_rule_can_be_algorithm_1(scenarios):
    whole, per_scenario = (
        run(Clinic().problem(scenarios, batch=1), None, 500, policy=policy)
        for policy in (LeastEvidence(), least_evidence)
    )
    np.testing.assert_array_equal(whole.counts, per_scenario.counts)


def test_a_resumed_run_has_the_same_state(tmp_path):
    clinic, options = Clinic(), {"policy": Wanderer(3)}
    run(clinic.problem(batch=2), tmp_path, 301, **options)
    resumed = run(clinic.problem(batch=2), tmp_path, 400, **options)
    assert len(clinic.calls) == 400
    assert_same(resumed, run(Clinic().problem(batch=2), None, 400, **options))


@pytest.mark.parametrize("scenarios", [[3.0, 4, 5, 6], jo.sampled(lambda rng: rng.normal(4))])
@pytest.mark.parametrize("rolling", [False, True])
def test_several_calls_at_once(scenarios, rolling):
    clinic = Clinic()
    problem = clinic.problem(scenarios, batch=4, rolling=rolling)
    result = run(problem, None, 400, policy=Wanderer(3))
    assert result.counts.sum() == 400
    clinic.assert_uses_all(problem, result)


@pytest.mark.parametrize("rolling", [False, True])
def test_a_cell_that_does_not_exist_is_never_run(rolling):
    clinic = Clinic()
    with pytest.raises(jo.SimulationError, match="scenario 8, decision 0"):
        run(clinic.problem(batch=1, rolling=rolling), None, policy=Fixed(8, 0, 0))
    assert len(clinic.calls) == 160
