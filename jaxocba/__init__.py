"""Across many scenarios, how likely is it that the best decision's mean exceeds a threshold?"""

from jaxocba import problems
from jaxocba.devices import use_all_cores
from jaxocba.estimation import estimate
from jaxocba.policies.base import Context, Policy
from jaxocba.problem import Problem
from jaxocba.replication import compare, replicate
from jaxocba.result import Result
from jaxocba.sampling import sample_key
from jaxocba.statistics import Cells
from jaxocba.status import SimulationError, Status
from jaxocba.study import Study

__version__ = "0.1.0"

__all__ = [
    "Cells",
    "Context",
    "Policy",
    "Problem",
    "Result",
    "SimulationError",
    "Status",
    "Study",
    "compare",
    "estimate",
    "problems",
    "replicate",
    "sample_key",
    "use_all_cores",
]
