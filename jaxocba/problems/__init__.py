"""The paper's three problems."""

from jaxocba.problems._benchmark import benchmark
from jaxocba.problems._hospital import hospital
from jaxocba.problems._put import put

__all__ = ["benchmark", "hospital", "put"]
