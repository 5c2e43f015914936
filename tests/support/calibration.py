"""Tests of an interval that a calibrated one passes, and that a narrow or a wide one fails."""

import numpy as np
from scipy import stats

FALSE_ALARM = 0.005


def holds(found, truth, slack=1e-5):
    """Whether each of `found.interval` [..., 2] has its truth."""
    low, high = np.moveaxis(np.asarray(found.interval), -1, 0)
    return (low - slack <= truth) & (truth <= high + slack)


def is_near(interval, truth):
    """For a single run, whose 95% interval may well miss. This stretches it to 99.9%."""
    low, high = np.asarray(interval)
    return abs(truth - (low + high) / 2) <= 3.29 / 1.96 * (high - low) / 2 + 1e-5


def assert_covers(held, rate=0.95):
    """By a one-sided binomial test. Of 32 intervals at 95%, it allows 5 to miss."""
    held = np.ravel(held)
    assert stats.binom.cdf(held.sum(), held.size, rate) > FALSE_ALARM, f"{held.mean():.0%} held"


def assert_calibrated(study, most_rmses=6.5):
    """The width of a calibrated normal interval is 3.9 RMSEs. The rest allows for a small study."""
    assert_covers(holds(study, study.truth, slack=1e-6))
    rmse = np.sqrt(np.mean((study.value - study.truth) ** 2))
    assert np.median(np.diff(study.interval)) < most_rmses * rmse
