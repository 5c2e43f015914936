"""Errors, tables, plots and the experiments' checkpoints."""

import numpy as np
import pytest

import jaxocba as jo
from jaxocba import plots, tables


def study(path, truth=0.5):
    path = np.array(path)
    blank = dict.fromkeys(["replications", "exceeds", "discarded", "status", "fault"])
    blank |= dict.fromkeys(["measure", "interval", "samples", "scenarios"])
    budgets = 1000 + 100 * np.arange(path.shape[1])
    return jo.Study(budgets=budgets, path=path, truth=truth, misclassified=path / 2, **blank)


def test_errors_by_hand():
    errors = study([[0.4], [0.8]]).errors()
    np.testing.assert_allclose(errors.bias, [[0.1], [0.2]])
    np.testing.assert_allclose(errors.mae, [[0.2], [0.1]])
    np.testing.assert_allclose(errors.rmse, [[0.05**0.5], [0.04 / (2 * 0.05**0.5)]])
    np.testing.assert_allclose(errors.misclassified, [[0.3], [0.1]])
    with pytest.raises(ValueError, match="truth="):
        study([[0.4]], truth=None).errors()


def test_speed_up_by_hand():
    fast, slow = study([[0.9, 0.7, 0.6]]), study([[0.9, 0.85, 0.8]])
    assert tables.speed_up(fast, slow) == pytest.approx(200 / 50)
    assert tables.speed_up(fast, fast) == pytest.approx(1)
    assert np.isnan(tables.speed_up(slow, fast))
    assert tables.speed_up(study([[0.6, 0.9, 0.7]]), slow) == pytest.approx(200 / 150)


def test_the_plot_draws_the_errors_with_their_bands():
    figure = plots.comparison({"panel": {"a": study([[0.4, 0.5], [0.8, 0.7]])}})
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), [0.2, 0.1])
    assert figure.axes[1].collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(0.396)
    with pytest.raises(ValueError, match="record="):
        plots.comparison({"panel": {"a": study([[0.4]])}})
