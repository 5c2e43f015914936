"""The value of information from tables whose inputs or outputs are far from normal."""

import warnings

import numpy as np
import pytest

import jaxocba as jo
from tests.support.calibration import holds

pytestmark = pytest.mark.slow

ROWS = 400


def worth(x, gain, **options):
    table = {"x": x, "old": np.zeros(len(x)), "new": gain}
    with warnings.catch_warnings(action="ignore"):
        asked = {"wide": ["old", "new"], "measure": jo.ValueOfInformation()}
        return jo.analyse(table, scenarios="x", **asked, **options).result


def true_worth(gain):
    return np.maximum(gain, 0).mean() - max(gain.mean(), 0)


def test_a_rare_loss_that_no_input_predicts_is_worth_nothing():
    rng = np.random.default_rng(0)
    loss = 500 * (np.arange(ROWS) % 50 == 0)
    result = worth(rng.random(ROWS), 15 - loss + rng.normal(size=ROWS))
    assert holds(result, 0, slack=0.01)
    assert result.value < 3  # Taking each row's own gain for its mean would give 9.7.


def test_a_mean_that_is_large_at_one_end():
    rng = np.random.default_rng(1)
    x = rng.random(ROWS)
    gain = 60 * np.exp(-x / 0.01) - 1.5
    result = worth(x, gain + 0.3 * rng.normal(size=ROWS))
    assert holds(result, true_worth(gain))
    assert result.interval[0] > 0.1


def test_an_input_over_eight_decades_with_a_zero():
    rng = np.random.default_rng(2)
    exponents = rng.uniform(-9, -1, ROWS)
    x = np.append(0, 10 ** exponents[1:])
    gain = np.append(-4, exponents[1:] + 5)
    result = worth(x, gain + 0.5 * rng.normal(size=ROWS))
    assert result.value == pytest.approx(true_worth(gain), abs=0.05)
    assert np.diff(result.interval) < 0.35


def test_a_constant_input_is_worth_nothing():
    gain = np.random.default_rng(3).normal(0.05, 1, ROWS)
    result = worth(np.full(ROWS, 0.035), gain, sampled=True)
    assert result.interval.tolist() == pytest.approx([0, 0], abs=1e-3)
