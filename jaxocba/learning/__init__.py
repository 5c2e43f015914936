"""Differentiable policies: a smooth run, two kinds of gradient, and a training loop."""

from jaxocba.learning.families import random_problem
from jaxocba.learning.gradients import evolution, log_misclassified, pathwise
from jaxocba.learning.relaxed import Rollout, rollout
from jaxocba.learning.training import train
from jaxocba.policies.parametric import Parametric
from jaxocba.policies.storage import load, save

__all__ = [
    "Parametric",
    "Rollout",
    "evolution",
    "load",
    "log_misclassified",
    "pathwise",
    "random_problem",
    "rollout",
    "save",
    "train",
]
