"""Across many scenarios, how likely is it that the best decision's mean exceeds a threshold?

With mu(i, j) the mean output of decision j in scenario i, that is P* = P(max_j mu(i, j) > t). The
pair (i, j) is a *cell*. There are n scenarios and k decisions, and comments give shapes as [n, k].

Where to read:

- `reference`: Algorithm 1 of the paper, OCBA-2S, on one page.
- `loop.steps`: the loop of every run, which `estimate` and `algorithm` drive.
- `interfaces`: that loop's allocator and estimator. `cellwise` and `surrogate` have a pair each.
- `policies`, `measures`, `scenarios`: one kind a file.
- `engines`: how a serial policy draws its samples in parallel.
- `hosting` and `storage`: simulators that are not JAX code, and run directories.
- `selection`: choosing a design, and limits on other outputs.
- `economics`: the value of information from a probabilistic sensitivity analysis.
- `studies`, `learning` and `sensitivity`: replications, training, and the answer's gradient.
"""

from jaxocba import notebook as notebook  # which registers how a `Result` is shown
from jaxocba import problems
from jaxocba.analysis import analyse
from jaxocba.core.addresses import sample_key
from jaxocba.core.devices import use_all_cores
from jaxocba.core.problem import Problem
from jaxocba.core.sampler import sampled
from jaxocba.core.statistics import Cells
from jaxocba.core.status import SimulationError, Status
from jaxocba.economics.analysis import PSA, psa
from jaxocba.estimation import estimate
from jaxocba.explaining import drivers
from jaxocba.explaining.decision_tree import DecisionRule, decision_rule
from jaxocba.hosting.host import host
from jaxocba.hosting.requests import Request
from jaxocba.hosting.session import Session
from jaxocba.loop.pooled import pooled_probability
from jaxocba.loop.result import Result
from jaxocba.measures.cvar import CVaR
from jaxocba.measures.information import ValueOfInformation
from jaxocba.measures.mean import Mean
from jaxocba.measures.selection import CorrectSelection
from jaxocba.measures.var import VaR
from jaxocba.policies.base import Policy, SmoothPolicy
from jaxocba.policies.context import Context
from jaxocba.policies.rule import Rule, Table
from jaxocba.ranges import from_ranges
from jaxocba.reading import read_table
from jaxocba.selection.outcome import Selection
from jaxocba.selection.running import select
from jaxocba.sensitivity.gradient import gradient
from jaxocba.stepping import algorithm
from jaxocba.studies.comparison import Comparison
from jaxocba.studies.replication import compare, replicate
from jaxocba.studies.smoothing import smoothed_probability
from jaxocba.studies.study import Study
from jaxocba.studies.sweeps.grid import sweep
from jaxocba.surrogate.settings import Surrogate

__version__ = "0.1.0"

__all__ = [
    "PSA",
    "CVaR",
    "Cells",
    "Comparison",
    "Context",
    "CorrectSelection",
    "DecisionRule",
    "Mean",
    "Policy",
    "Problem",
    "Request",
    "Result",
    "Rule",
    "Selection",
    "Session",
    "SimulationError",
    "SmoothPolicy",
    "Status",
    "Study",
    "Surrogate",
    "Table",
    "VaR",
    "ValueOfInformation",
    "algorithm",
    "analyse",
    "compare",
    "decision_rule",
    "drivers",
    "estimate",
    "from_ranges",
    "gradient",
    "host",
    "pooled_probability",
    "problems",
    "psa",
    "read_table",
    "replicate",
    "sample_key",
    "sampled",
    "select",
    "smoothed_probability",
    "sweep",
    "use_all_cores",
]
