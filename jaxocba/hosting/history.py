"""What a run directory remembers of its model, and the checks that a resumed run must pass."""

import json
import warnings
from collections.abc import Callable
from typing import Any

from jaxocba.core.addresses import Address
from jaxocba.core.problem import Problem
from jaxocba.hosting.calling.calls import Commanded
from jaxocba.hosting.calling.runner import complete
from jaxocba.hosting.drawing import Sampler
from jaxocba.hosting.replay import Replay
from jaxocba.hosting.requests import Request
from jaxocba.scenarios import kind_of
from jaxocba.storage import fingerprint
from jaxocba.storage.identity import bound_arguments, digest
from jaxocba.storage.journal import Journal

_STATES, _DRAWN = "fingerprints.json", "drawn.log"
_MOST_STATES = 16


class History:
    """The states that the model has had while its run was open, and the scenarios it was given."""

    def __init__(self, journal: Journal, problem: Problem, unverified: list[str]) -> None:
        """`unverified` names the tables that the manifest could not vouch for."""
        self._directory, self._problem, self._host = journal.directory, problem, problem.simulate
        self._samples, self._unverified, self._accepted = dict(journal.samples), unverified, False
        self._pending: list[str] = []  # lines that wait for the run to be accepted
        self._paid = {address[0] for address in self._samples}
        try:
            self._known: dict[str, Any] = dict(json.loads(self._directory.read(_STATES) or b"{}"))
        except (ValueError, TypeError):
            raise ValueError(f"{self._directory.name}/{_STATES} is damaged: delete it") from None
        lines = self._directory.read(_DRAWN).decode(errors="replace").split("\n")
        self._drawn = {line[17:-1]: line[:16] for line in lines if line.endswith(";")}
        # An argument that the model itself changes, such as a cache, makes no other model.
        if (now := bound_arguments(self._host.function)) not in self._known.get("arguments", ()):
            self._directory.insist(
                {} if "model arguments" in unverified else {"model arguments": now}
            )
        if not self._samples:  # states that gave no sample vouch for none
            self._known = {}

    def check(
        self, request: Callable[[Address], Request], most: int, drawn: Sampler | None
    ) -> None:
        """Refuse to go on if the stored samples, of up to `most` scenarios, are another model's."""
        samples = {address: x for address, x in self._samples.items() if address[0] < most}
        state, place = self._state(), self._directory.name
        suspects = self._changed_rows(state, "scenarios"), self._changed_rows(state, "decisions")
        tables = [
            name for name, rows in zip(("scenarios", "decisions"), suspects, strict=True) if rows
        ]
        model = ["model"] * (state["model"] not in self._known.get("model", [state["model"]]))
        edited = " and ".join(f"the {name}" for name in (*model, *tables)) or None
        callable_, replay = self._host.function is not None, self._host.replay
        if samples and drawn is not None:
            unrecorded = not self._drawn
            drawn(max(samples)[0])
            if (
                unrecorded
                and not (callable_ and replay)
                and digest(drawn.afresh(0)) != digest(drawn(0))
            ):
                raise self._other_scenario(0)
        if samples and callable_ and replay:
            again = Replay(samples, suspects, request)
            complete(again, self._host, None)
            again.conclude(place, edited)
        elif samples and tables and replay:
            raise ValueError(
                f"{place} holds a different run (objects in {edited} differ): use another "
                "directory, or if their outputs still hold, host(replay=False)"
            )
        elif samples and edited:
            warnings.warn(
                f"the code or data of {edited} changed since {place} was written: if that alters "
                "any output, use another directory",
                stacklevel=2,
            )
        if samples and self._unverified and not self._known:
            warnings.warn(
                f"{place} did not record the objects in its {' and '.join(self._unverified)}: if "
                "those changed, use another directory",
                stacklevel=2,
            )
        self._accepted = True
        self._remember(state)

    def note_scenario(self, number: int, scenario: Any) -> None:
        """Record a sampled scenario, which must be the one that its samples were paid for."""
        now, before = digest(scenario)[-16:], self._drawn.get(str(number))
        if now == before:
            return
        if before and (number in self._paid or self._host.function is None):
            raise self._other_scenario(number)
        self._drawn[str(number)] = now
        self._pending.append(f"\n{now},{number};")
        if self._accepted:
            self._flush()

    def close(self) -> None:
        """Note the state in which the run leaves its model."""
        if self._accepted:
            self._remember(self._state())

    def _flush(self) -> None:
        if self._pending:
            self._directory.append(_DRAWN, "".join(self._pending).encode())
            self._pending.clear()

    def _other_scenario(self, number: int) -> ValueError:
        return ValueError(
            f"{self._directory.name} holds a different run (the sampler now gives another scenario "
            f"{number}): it must be unchanged, and take all its randomness from its generator"
        )

    def _state(self) -> dict[str, Any]:
        problem, function = self._problem, self._host.function
        return {
            "model": fingerprint.fingerprint(
                function.loaded() if isinstance(function, Commanded) else function
            ),
            "arguments": bound_arguments(function),
            "scenarios": fingerprint.rows(None if kind_of(problem).grows else problem.scenarios),
            "decisions": fingerprint.rows(problem.decisions),
        }

    def _changed_rows(self, state: dict[str, Any], name: str) -> list[int]:
        pairs = zip(self._known.get(name) or (), state[name] or (), strict=False)
        return [i for i, (before, now) in enumerate(pairs) if before != now]

    def _remember(self, state: dict[str, Any]) -> None:
        self._flush()
        for name in ("model", "arguments"):
            states = list(dict.fromkeys([*self._known.get(name, ()), state[name]]))
            state[name] = states[:1] + states[1:][-_MOST_STATES:]
        if state != self._known:
            self._directory.write(_STATES, lambda file: file.write(json.dumps(state).encode()))
            self._known = state
