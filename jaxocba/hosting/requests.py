"""A sample that is due, and the output that comes back for it."""

import dataclasses
from typing import Any, Protocol

import numpy as np

from jaxocba.core.addresses import Address
from jaxocba.core.status import SimulationError, Status

_NO_NUMBERS = str, bytes, complex, np.complexfloating, np.timedelta64, np.datetime64


@dataclasses.dataclass(frozen=True, slots=True)
class Request:
    """A sample that is due.

    Attributes:
        address: the numbers of its scenario, its decision and the sample in that cell, from 0.
        seed: a 48-bit seed. A host function gets `numpy.random.default_rng(seed)`.
        scenario, decision: the rows of the problem's `scenarios` and `decisions`.
    """

    address: Address
    seed: int
    scenario: Any
    decision: Any

    @property
    def seed31(self) -> int:
        """A seed from 1 to 2**31 - 2, for the many programs that clamp or refuse a larger one."""
        return self.seed % (2**31 - 2) + 1

    def failure(self, reason: str, status: Status, details: str = "") -> SimulationError:
        """An error that says how to replay this sample."""
        i, j, _ = self.address
        message = (
            f"{reason} for scenario {i}, decision {j}. To replay it, call the model with "
            f"(numpy.random.default_rng({self.seed}), {self.scenario!r}, {self.decision!r})"
        )
        return SimulationError(f"{message}\n\n{details}".strip(), status, i, j, seed=self.seed)


class Asking(Protocol):
    """What a model can be run for: a `Session`, or the replay that checks one."""

    @property
    def used(self) -> int: ...

    def ask(self) -> list[Request]: ...

    def tell(self, request: Request, output: Any, /) -> None: ...


def number(output: Any) -> float:
    """A model's output as a float. The `ValueError` is the start of `Request.failure`'s message."""
    value = output
    if not isinstance(value, float):
        if hasattr(value, "shape") and np.size(value) == 1:
            value = np.asanyarray(value).ravel()[0]
        if isinstance(value, np.timedelta64) or hasattr(value, "total_seconds"):
            raise ValueError(f"the simulator returned the duration {value!r}, which needs a unit,")
        if (
            isinstance(value, _NO_NUMBERS)
            or value is np.ma.masked
            or not hasattr(value, "__float__")
            or np.ndim(value)
        ):
            raise ValueError(f"the simulator returned {output!r:.80}, which is not one number,")
    try:
        real = float(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"the simulator returned what is no float ({error})") from None
    if not abs(real) < 1e150:
        raise ValueError(f"the simulator returned {real}")
    return real
