"""`Request`: the arguments with which the model is called for one address."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from jaxocba.core import designs
from jaxocba.core.addresses import Address
from jaxocba.core.problem import Problem, row_reader
from jaxocba.core.sampler import Sampled
from jaxocba.core.status import SimulationError, Status
from jaxocba.hosting.scenario_sampler import ScenarioSampler
from jaxocba.hosting.seeds import Seeds, short_seed


@dataclasses.dataclass(frozen=True, slots=True)
class Request:
    """One call of the model that a `Session` asks for.

    Run the model on `scenario` and `decision`, take all its randomness from `seed`, and pass the
    output to `Session.tell`. The seed follows from the run's key and the address, so the same
    request always has the same seed, in whatever order the requests are served.

    Attributes:
        address: the number of the scenario, the number of the decision, and the index of the
            sample within that cell. All count from 0. `Session.tell` takes it in place of the
            request.
        seed: a 48-bit integer. A `host` function gets `numpy.random.default_rng(seed)`.
        scenario: a row of the problem's `scenarios`, or what its sampler drew.
        decision: a row of the problem's `decisions`. With `paired="call"` it is a list of them all.
    """

    address: Address
    seed: int
    scenario: Any
    decision: Any

    @property
    def seed31(self) -> int:
        """A seed from 1 to 2**31 - 2, for the many programs that clamp or refuse a larger one."""
        return short_seed(self.seed)

    def failure(self, reason: str, status: Status, details: str = "") -> SimulationError:
        """An error for this call, whose message says how to replay it.

        Args:
            reason: the start of the message, such as "the model raised an exception".
            status: the kind of failure.
            details: text to follow the message, such as a traceback.
        """
        i, j, _ = self.address
        where = f"scenario {i}"
        if not isinstance(self.decision, designs.Alternative):
            where += f", decision {j}"
        values = ", ".join(map(repr, designs.arguments(self.scenario, self.decision)))
        message = (
            f"{reason} for {where}. To replay it, call the model with "
            f"(numpy.random.default_rng({self.seed}), {values})"
        )
        return SimulationError(f"{message}\n\n{details}".strip(), status, i, j, seed=self.seed)


class RequestBuilder:
    """Makes the `Request` for any address of one run.

    Args:
        stored_address: gives the address under which a sample is stored. That one fixes the seed,
            so that a row keeps its seeds when the problem's tables are reordered.
        note_scenario: is called with the number and the value of each sampled scenario.

    Attributes:
        sampler: the source of the scenarios, or None if they are listed.
    """

    def __init__(
        self,
        problem: Problem,
        seeds: Seeds,
        stored_address: Callable[[Address], Address],
        note_scenario: Callable[[int, Any], None],
    ) -> None:
        self._seeds = seeds
        self._stored_address = stored_address
        self._paired = problem.paired
        self._k = problem.shape[1]
        self._decision = row_reader(problem.decisions)
        self.sampler: ScenarioSampler | None = None
        if isinstance(problem.scenarios, Sampled):
            self.sampler = ScenarioSampler(problem.scenarios.draw, seeds.of_scenario, note_scenario)
        self._scenario = self.sampler or row_reader(problem.scenarios)

    def request(self, address: Address) -> Request:
        """The call that gives the sample at this address."""
        scenario = self._scenario(address[0])
        if self._paired == "call":
            decision = [self._decision(j) for j in range(self._k)]
        else:
            decision = self._decision(address[1])
        stored = self._stored_address(address)
        seed = self._seeds.of_sample(draw_of(stored) if self._paired else stored)
        return Request(address, seed, scenario, decision)


def draw_of(address: Address) -> Address:
    """The address of the paired draw that a sample is part of, which is that of decision 0."""
    return address[0], 0, address[2]


class AskTell(Protocol):
    """What a model can be called for: an `AskTellRun`, or the replay that checks one."""

    def ask_new(self) -> list[Request]:
        """The requests that have become due since this was last called."""

    def tell(self, addresses: Sequence[Address], returned: Sequence[Any], /) -> None:
        """Take in what one call of the model returned for each of these addresses."""
