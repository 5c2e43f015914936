"""The paper's three problems, an insurer's, a health economist's, and one of selection."""

from jaxocba.problems._benchmark import benchmark
from jaxocba.problems._branin import branin
from jaxocba.problems._hospital import hospital
from jaxocba.problems._insurer import insurer
from jaxocba.problems._put import put
from jaxocba.problems._treatments import treatments

__all__ = ["benchmark", "branin", "hospital", "insurer", "put", "treatments"]
