"""How a run ended. Compiled code cannot raise, so it returns one of these."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The values of `Result.status`."""

    OK = 0
    NON_FINITE_OUTPUT = 1
    INVALID_POLICY = 2
    BUDGET_TOO_SMALL = 3
    NO_FEASIBLE_DECISION = 4
    INVALID_INPUT = 5
    MODEL_FAILED = 6


class SimulationError(RuntimeError):
    """A run could not give an estimate.

    Attributes:
        status: why.
        scenario, decision, replication: where, counted from 0, or None where that does not apply.
        seed: for a host simulator, the seed that replays the sample.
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
        self.status, self.scenario, self.decision = status, scenario, decision
        self.replication, self.seed = replication, seed


_MESSAGES = {
    Status.NON_FINITE_OUTPUT: "the simulator returned NaN, infinity or a number too large to "
    "square for scenario {0}, decision {1}",
    Status.INVALID_POLICY: "the policy gave a NaN score, or picked a decision that is not "
    "feasible, in scenario {0}",
    Status.BUDGET_TOO_SMALL: "the budget is below the initial stage",
    Status.NO_FEASIBLE_DECISION: "scenario {0} has no feasible decision",
    Status.INVALID_INPUT: "the threshold is not finite, or a feature is not, the weights are no "
    "probabilities, or a level or confidence is not between 0 and 1",
}


def first_fault(faults: dict[Status, Array]) -> tuple[Array, Array]:
    """The first status whose mask, [] or [n] or [n, k], is set anywhere, and [2] that place."""
    status, place = jnp.int32(Status.OK), jnp.full(2, -1, jnp.int32)
    for code, mask in reversed(faults.items()):
        found = jnp.unravel_index(jnp.argmax(mask), mask.shape) if mask.ndim else ()
        here = jnp.array([*found, -1, -1][:2], jnp.int32)
        status = jnp.where(mask.any(), jnp.int32(code), status)
        place = jnp.where(mask.any(), here, place)
    return status, place


def raise_for(status: Any, place: Any, replications: Any = None) -> None:
    """Raise for the first of a batch of statuses that is not OK."""
    codes = np.ravel(status)
    if not codes.any():
        return
    first = int(np.argmax(codes != 0))
    code = Status(int(codes[first]))
    where = [int(i) if i >= 0 else None for i in np.reshape(place, (-1, 2))[first]]
    message, replication = _MESSAGES[code].format(*where), None
    if replications is not None:
        replication = int(np.ravel(replications)[first])
        message += f" (replication {replication})"
    raise SimulationError(message, code, where[0], where[1], replication)
