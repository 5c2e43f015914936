"""Across many scenarios, how likely is it that the best decision's mean exceeds a threshold?"""

from jaxocba import problems
from jaxocba.devices import use_all_cores
from jaxocba.estimation import estimate
from jaxocba.hosting.host import host
from jaxocba.hosting.requests import Request
from jaxocba.hosting.session import Session
from jaxocba.measures import CVaR, VaR
from jaxocba.policies.base import Context, Policy, SmoothPolicy
from jaxocba.pooled import pooled_probability
from jaxocba.problem import Problem
from jaxocba.reading import read_table
from jaxocba.replication import compare, replicate
from jaxocba.result import Result
from jaxocba.sampler import sampled
from jaxocba.sampling import sample_key
from jaxocba.smoothing import smoothed_probability
from jaxocba.statistics import Cells
from jaxocba.status import SimulationError, Status
from jaxocba.study import Study
from jaxocba.sweeps.grid import sweep

__version__ = "0.1.0"

__all__ = [
    "CVaR",
    "Cells",
    "Context",
    "Policy",
    "Problem",
    "Request",
    "Result",
    "Session",
    "SimulationError",
    "SmoothPolicy",
    "Status",
    "Study",
    "VaR",
    "compare",
    "estimate",
    "host",
    "pooled_probability",
    "problems",
    "read_table",
    "replicate",
    "sample_key",
    "sampled",
    "smoothed_probability",
    "sweep",
    "use_all_cores",
]
