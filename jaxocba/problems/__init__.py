"""The paper's three problems, and an insurer's."""

from jaxocba.problems._benchmark import benchmark
from jaxocba.problems._hospital import hospital
from jaxocba.problems._insurer import insurer
from jaxocba.problems._put import put

__all__ = ["benchmark", "hospital", "insurer", "put"]
