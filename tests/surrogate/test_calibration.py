"""The surrogate's errors and intervals over many runs."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from tests.support import landscapes, ordinary
from tests.support.calibration import assert_calibrated, assert_covers, holds
from tests.support.families import KEY, drawn

pytestmark = [pytest.mark.slow, pytest.mark.heavy]

ASK = {"key": KEY, "policy": "surrogate"}
STUDY = ASK | {"confidence": 0.95, "devices": jax.devices()[:1]}
FAMILIES = landscapes.developed()
# docs/validation.md states these as limits.
BEYOND_THE_MODEL = "pile", "all on the threshold", "noise in proportion", "rare events, useless"


def test_forty_ordered_decisions():
    study = jo.replicate(ordinary.problem("pricing", 0), budget=1000, replications=24, **STUDY)
    assert_calibrated(study)
    assert study.errors().rmse.value[-1] < 0.02


def test_hard_families_are_covered_or_warned_of():
    safe, widths = [], []
    for name, problem in FAMILIES.items():
        if name.startswith(BEYOND_THE_MODEL):
            continue
        with warnings.catch_warnings(action="ignore"):
            runs = [jo.estimate(problem, budget=2400, replication=r, **ASK) for r in range(4)]
        truth = np.mean(problem.truth > problem.threshold)
        safe.append([holds(run, truth) or bool(run.cautions) for run in runs])
        widths += [np.diff(run.interval) for run in runs]
    assert_covers(safe, 0.9)
    assert np.sum(safe, axis=1).min() >= 2
    assert np.median(widths) < 0.1


def test_the_put_needs_a_tenth_of_the_samples_and_one_run_replays():
    put = jo.problems.put()
    study = jo.replicate(put, budget=10_000, replications=16, **STUDY)
    assert_calibrated(study)
    assert study.errors().rmse.value[-1] < 0.0055
    result = jo.estimate(put, budget=10_000, replication=5, **ASK)
    np.testing.assert_array_equal(result.path, study.path[5])


def test_sampled_scenarios_are_predicted_beyond_those_simulated():
    study = jo.replicate(drawn(1.0), budget=4000, replications=16, **STUDY)
    counting = np.sqrt(stats.norm.sf(1) * stats.norm.cdf(1) / study.scenarios[0])
    assert study.errors().rmse.value[-1] < counting / 2
    assert_calibrated(study)


def test_the_insurer_s_value_at_risk():
    problem = jo.problems.insurer().replace(truth=252.7587)
    study = jo.replicate(problem, budget=10_000, replications=12, measure=jo.VaR(0.995), **STUDY)
    assert study.errors().rmse.value[-1] < 5.14
    assert_calibrated(study)


def test_the_value_of_information_of_two_treatments():
    problem = jo.problems.treatments((5, 14)).replace(truth=247.91)
    study = jo.replicate(
        problem, budget=10_000, replications=10, measure=jo.ValueOfInformation(), **STUDY
    )
    assert (study.samples == 10_000).all()
    assert study.errors().rmse.value[-1] < 22  # the best nested split has 44
    assert_calibrated(study)
