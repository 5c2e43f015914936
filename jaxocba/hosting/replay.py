"""Before a stored run goes on: is the model still the one that gave its samples?"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxocba.core.addresses import Address
from jaxocba.core.status import Status
from jaxocba.hosting.requests import Request, number

_ROUNDS = 1, 3, 1  # five calls at most, of which the last may have to repeat one that differed
_SKIP = "host(replay=False) or --no-replay"


class Replay:
    """Asks for a few stored samples again, as a `Session` would, and compares what it is told.

    Attributes:
        differs: a sample whose output is no longer the stored one, and its new output.
        erratic: whether that sample gave yet another output when it was repeated.
    """

    def __init__(
        self,
        samples: Mapping[Address, float],
        suspects: tuple[list[int], list[int]],
        request: Callable[[Address], Request],
    ) -> None:
        self._samples, self._request, self.used = samples, request, 0
        picks = iter(_telling(samples, suspects, sum(_ROUNDS)))
        self._rounds = [[x for _, x in zip(range(size), picks, strict=False)] for size in _ROUNDS]
        self._due = self._rounds.pop(0)
        self.differs: tuple[Address, float] | None = None
        self.erratic = False

    def ask(self) -> list[Request]:
        return list(map(self._request, self._due))

    def tell(self, request: Request, output: Any) -> None:
        try:
            value = number(output)
        except ValueError as error:
            raise request.failure(str(error), Status.NON_FINITE_OUTPUT) from None
        address, self.used = request.address, self.used + 1
        self._due.remove(address)
        if self.differs and self.differs[0] == address:
            self.erratic = not self._same(address, value, self.differs[1])
        elif not self._same(address, value, self._samples[address]):
            self.differs = self.differs or (address, value)
        if not self._due and self.differs:  # more than once, as a few outputs may agree by chance
            self._due = [self.differs[0]] * (self.used < sum(_ROUNDS) and not self.erratic)
        elif not self._due and self._rounds:
            self._due = self._rounds.pop(0)

    def _same(self, address: Address, a: float, b: float) -> bool:
        """But for rounding, which another processor or library may do differently."""
        cell = [x for other, x in self._samples.items() if other[:2] == address[:2]]
        noise = min(np.ptp(cell), max(abs(b), np.median(np.abs(np.diff(cell, append=cell[0])))))
        return abs(a - b) <= max(1e-5 * noise, (1e-14 if np.ptp(cell) else 1e-12) * abs(b))

    def conclude(self, place: str, edited: str | None) -> None:
        """Refuse or warn. `edited` names what has another fingerprint than before, if anything."""
        if self.differs is None:
            if edited:
                warnings.warn(
                    f"the code or data of {edited} changed since {place} was written. The "
                    f"{self.used} samples that were replayed came out the same, so the run goes "
                    "on: if the change alters other outputs, use another directory",
                    stacklevel=2,
                )
            return
        (i, j, _), now = address, _ = self.differs
        found = f"scenario {i}, decision {j} gave {self._samples[address]!r} and now gives {now!r}"
        if not self.erratic:
            raise ValueError(
                f"{place} holds a different run (the model or its inputs have changed: {found} "
                f"from the same seed): use another directory, or if nothing changed, {_SKIP}"
            )
        reason = f"the model does not repeat its outputs from a seed ({found})"
        if edited:
            raise ValueError(
                f"{place} may hold a different run: the code or data of {edited} changed, and "
                f"{reason}. Use another directory, or if its outputs still hold, {_SKIP}"
            )
        warnings.warn(
            f"{reason}, so it cannot be checked against {place}: see {_SKIP}", stacklevel=2
        )


def _telling(
    samples: Mapping[Address, float], suspects: tuple[list[int], list[int]], count: int
) -> list[Address]:
    """The samples most likely to show a change: in suspect rows, extreme, and far apart."""
    addresses, outputs = list(samples), np.fromiter(samples.values(), float)
    rows = np.array(addresses)[:, :2]
    _, cell = np.unique(rows, axis=0, return_inverse=True)
    surprise = np.abs(outputs - (np.bincount(cell, outputs) / np.bincount(cell))[cell])
    merit = (outputs != 0) / 4 + np.random.default_rng(len(outputs)).random(len(outputs)) / 100
    merit[[surprise.argmax(), np.abs(outputs).argmax()]] += 3
    suspect = np.column_stack([np.isin(rows[:, axis], suspects[axis]) for axis in (0, 1)])
    distance, picks = np.ones(rows.shape), []
    for _ in range(min(count, len(addresses))):
        pick = ((distance > 0) * (0.5 + 8 * suspect) + distance).sum(axis=1) + merit
        picks.append(best := int(pick.argmax()))
        distance = np.minimum(distance, np.abs(rows - rows[best]) / (rows.max(axis=0) + 1))
        merit[best] = -np.inf
    return [addresses[pick] for pick in picks]
