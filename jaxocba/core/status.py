"""How a run can fail. Compiled code cannot raise, so it returns a status that is raised later."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxocba.core.precision import REMEDY


class Status(enum.IntEnum):
    """How a run ended: the values of `Result.status` and of `SimulationError.status`.

    A run that fails usually raises an exception. Under `jit` or `vmap` it cannot, so check that
    `result.status == Status.OK` there.

    Attributes:
        OK: the run gave an estimate.
        NON_FINITE_OUTPUT: the simulator returned NaN, infinity, or a number too large to square.
        INVALID_POLICY: the policy gave a NaN score, or picked a cell that is not feasible.
        BUDGET_TOO_SMALL: the budget does not cover the initial stage.
        NO_FEASIBLE_DECISION: some scenario has no feasible decision.
        INVALID_INPUT: the threshold or a feature is not finite, the weights are not probabilities,
            or a level or a confidence is not between 0 and 1.
        MODEL_FAILED: a `host` simulator or its sampler raised an exception, or a call of it failed.
        FIT_FAILED: rounding errors broke the surrogate's fit.
    """

    OK = 0
    NON_FINITE_OUTPUT = 1
    INVALID_POLICY = 2
    BUDGET_TOO_SMALL = 3
    NO_FEASIBLE_DECISION = 4
    INVALID_INPUT = 5
    MODEL_FAILED = 6
    FIT_FAILED = 7


class SimulationError(RuntimeError):
    """A run could not give an estimate.

    The attributes say where it failed, so that the fault can be reproduced. Indices count from 0,
    and an attribute is None where it does not apply. Under `jit` or `vmap` nothing is raised, and
    `Result.status` reports the failure instead.

    Attributes:
        status: why the run failed, as a `Status`.
        scenario: the index of the scenario.
        decision: the index of the decision.
        replication: the index of the replication, in a study.
        seed: for a `host` simulator, the seed that replays the sample.
    """

    def __init__(
        self,
        message: str,
        status: Status = Status.NON_FINITE_OUTPUT,
        scenario: int | None = None,
        decision: int | None = None,
        replication: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.scenario = scenario
        self.decision = decision
        self.replication = replication
        self.seed = seed


_MESSAGES = {
    Status.NON_FINITE_OUTPUT: "the simulator returned NaN, infinity or a number too large to "
    "square for scenario {scenario}, decision {decision}",
    Status.INVALID_POLICY: "the policy gave a NaN score, or picked a decision that is not "
    "feasible, in scenario {scenario}",
    Status.BUDGET_TOO_SMALL: "the budget is below the initial stage",
    Status.NO_FEASIBLE_DECISION: "scenario {scenario} has no feasible decision",
    Status.INVALID_INPUT: "the threshold is not finite, or a feature is not, the weights are no "
    "probabilities, or a level or confidence is not between 0 and 1",
    Status.FIT_FAILED: f"rounding errors broke the surrogate's fit: {REMEDY}, or use "
    "another policy",
}


_INVALID_CELL = (
    "the rule picked scenario {}, decision {}, which is not a feasible cell: see `table.feasible`"
)


class Fault(NamedTuple):
    """Whether something `failed` [], and its `place` [2]: a scenario and a decision, or -1s."""

    failed: ArrayLike
    place: ArrayLike

    @classmethod
    def first_in(cls, mask: Any) -> "Fault":
        """The first place where a mask [], [n] or [n, k] is set, if there is one."""
        arrays: Any = np if isinstance(mask, np.ndarray) else jnp
        indices = arrays.unravel_index(mask.argmax(), mask.shape) if mask.ndim else ()
        return cls(mask.any(), arrays.array([*indices, -1, -1][:2], np.int32))


NO_FAULT = Fault(np.False_, np.full(2, -1, np.int32))


def first_fault(faults: dict[Status, Fault]) -> tuple[Array, Array]:
    """The first status that has failed, in the order given, and its place.

    Returns:
        [] the status, and [2] the scenario and the decision, each -1 where it does not apply.
    """
    status = jnp.int32(Status.OK)
    place = jnp.full(2, -1, jnp.int32)
    for code, fault in reversed(faults.items()):
        status = jnp.where(fault.failed, jnp.int32(code), status)
        place = jnp.where(fault.failed, fault.place, place)
    return status, place


def raise_for(
    status: ArrayLike,
    place: ArrayLike,
    replications: ArrayLike | range | None = None,
    policy: str = "",
) -> None:
    """Raise a `SimulationError` for the first run that is not OK, if there is one.

    `status` and `place` are what `first_fault` gave for one run, or for a batch of `replications`.
    `policy` is the label to blame for an invalid pick.
    """
    codes = np.ravel(status)
    if not codes.any():
        return
    first = int(np.argmax(codes != Status.OK))
    code = Status(int(codes[first]))
    cell = np.reshape(place, (-1, 2))[first].tolist()
    scenario, decision = (i if i >= 0 else None for i in cell)
    message = _MESSAGES[code].format(scenario=scenario, decision=decision)
    if code == Status.INVALID_POLICY and (scenario is None or cell[1] != -1):
        message = _INVALID_CELL.format(*cell)  # A per-scenario policy's fault has no decision.
    if code == Status.INVALID_POLICY and policy:
        message = f"{policy!r}: {message}"
    replication = None
    if replications is not None:
        replication = int(np.ravel(replications)[first])
        message += f" (replication {replication})"
    raise SimulationError(message, code, scenario, decision, replication)
