"""The choice among designs, from draws that are written out."""

import numpy as np
import pytest

from jaxocba.core.sense import Sense
from jaxocba.selection.goal import Goal

#                   design 0     1     2
DRAWS = np.array([[0.20, 0.04, 0.01]] * 6 + [[0.20, 0.06, 0.01]] * 3 + [[0.20, 0.06, 0.07]])
COST = np.array([1.0, 2, 3])


def goal(cost=COST, at_most=None, at_least=None, best="min"):
    return Goal(cost, at_most, at_least, Sense(best))


@pytest.mark.parametrize(
    ("confidence", "contenders"), [(0.5, (1,)), (0.85, (1, 2)), (0.95, (1, 2, None))]
)
def test_the_cheapest_design_within_the_limit(confidence, contenders):
    found = goal(at_most=0.05).choose(DRAWS, confidence)
    assert (found.design, found.probability, found.contenders) == (1, 0.6, contenders)
    assert found.probabilities.tolist() == [0, 0.6, 0.3]


def test_no_design_may_be_the_answer():
    found = goal(at_most=0.005).choose(DRAWS, 0.95)
    assert (found.design, found.probability, found.contenders) == (None, 1, (None,))
    assert goal(at_least=0.1).choose(DRAWS, 0.95).design == 0


def test_a_measure_on_its_limit_meets_it_despite_rounding():
    values = np.full((4, 3), np.float32(0.05), float)
    assert values[0, 0] > 0.05
    assert goal(at_most=0.05).choose(values, 0.95).design == 0


def test_designs_of_equal_cost_are_all_right_and_the_safest_is_chosen():
    found = goal(cost=np.ones(3), at_most=0.1).choose(DRAWS, 0.95)
    assert (found.design, found.probabilities.tolist()) == (2, [0, 1, 1])


@pytest.mark.parametrize(("best", "design"), [("min", 1), ("max", 0)])
def test_without_a_limit_the_cost_counts_against_the_measure(best, design):
    assert goal(cost=COST / 10, best=best).choose(DRAWS, 0.95).design == design


def test_doubt_goes_to_designs_that_could_change_the_choice():
    sure, unsure, dearer = goal(at_most=0.05).shares(DRAWS)
    assert unsure - sure == pytest.approx(np.sqrt(0.6 * 0.4))
    assert dearer - sure == pytest.approx(0.4 * np.sqrt(0.9 * 0.1))
