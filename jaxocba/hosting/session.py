"""`Session`: ask which samples are due, and tell it their outputs."""

import os
from typing import Any, Self

from jax import Array

from jaxocba.core.addresses import Address
from jaxocba.core.problem import Problem
from jaxocba.hosting.ask_tell import AskTellRun
from jaxocba.hosting.requests import Request
from jaxocba.interfaces.schedule import Record
from jaxocba.loop.result import Result
from jaxocba.measures.base import Measure
from jaxocba.policies import PolicyLike


class Session:
    """A run whose samples you compute, in any place and any order.

    `ask` gives the requests that are due, and `tell` takes the output of each. When `ask` gives
    none, `result` has the answer. It is the one that `estimate` gives for the same outputs and
    batch size. Close the session, or use it in a `with` block, to release its directory.

    Args:
        problem: its `simulate` is `host()`, or `host(batch=...)` for several samples at a time.
        key: a JAX key. With `replication` it fixes the seed of every request.
        budget: how many calls of the model to use, the initial stage and reused ones included.
        tolerance: stop as soon as the interval is at most this wide. `budget` is then a cap.
        confidence: of the interval.
        measure: what to estimate in place of the probability, such as `VaR(level)`.
        policy: the name of a policy, a `Policy` or a `Rule`. The default is that of `estimate`.
        initial: the samples that every feasible cell gets first.
        variance: the rule for the cells' variances: "shrunk", "skewed" or "sample".
        record: the budgets at which to note the estimate, or how many evenly spaced ones.
        replication: which independent run under the same key this is.
        directory: where to keep every output. The run starts from all there that apply, so a
            session that is opened again goes on where it stopped.
        results: a table of past runs to start from, as `analyse` takes.

    Raises:
        TypeError: if the problem's `simulate` does not come from `host`.
        ValueError: if the budget is too small, or the directory holds another model's samples.

    >>> import jax, numpy as np, jaxocba as jo
    >>> problem = jo.Problem(jo.host(batch=4), [1, 2, 3, 4], ["only"], threshold=3.5)
    >>> with jo.Session(problem, key=jax.random.key(0), budget=200) as session:
    ...     while requests := session.ask():
    ...         for r in requests:
    ...             session.tell(r, np.random.default_rng(r.seed).normal(r.scenario))
    >>> float(session.result().probability)
    0.25
    """

    def __init__(
        self,
        problem: Problem,
        *,
        key: Array,
        budget: int | None = None,
        tolerance: float | None = None,
        confidence: float = 0.95,
        measure: Measure | None = None,
        policy: PolicyLike | None = None,
        initial: int = 10,
        variance: str | None = None,
        record: Record | None = None,
        replication: int = 0,
        directory: str | os.PathLike[str] | None = None,
        results: Any = None,
    ) -> None:
        arguments: dict[str, Any] = {
            "key": key,
            "budget": budget,
            "tolerance": tolerance,
            "confidence": confidence,
            "measure": measure,
            "policy": policy,
            "initial": initial,
            "variance": variance,
            "record": record,
        }
        self._ask_tell = AskTellRun(problem, arguments, replication, directory, results)

    @property
    def used(self) -> int:
        """How many calls of the model the run has the outputs of, reused ones included."""
        return self._ask_tell.used

    def ask(self) -> list[Request]:
        """The samples that are due, which is none when the run is complete.

        First they are the whole initial stage, and then one batch at a time. Under the policy
        "surrogate" they are always a whole stage. With `host(rolling=True)` a batch is always due,
        and each output that is told brings another request. Asking changes nothing: a request
        stays due until its output is told.

        Returns:
            A `Request` for each call of the model that the run is waiting for.
        """
        return self._ask_tell.ask()

    def tell(self, sample: Request | Address, output: Any) -> None:
        """Give the output of one request. With a directory, it is stored before this returns.

        Args:
            sample: a request that is due, or its `address`.
            output: what a `host` function would return: one number, or several by name.

        Raises:
            ValueError: if the sample is not due, or the session is closed.
            SimulationError: if the output is not a finite number. The request then stays due.
        """
        address = sample.address if isinstance(sample, Request) else tuple(sample)
        if self._ask_tell.closed:
            raise ValueError("the session is closed")
        if address not in self._ask_tell.scheduler.due:
            raise ValueError(
                f"the sample {address} is not due: it was told already, or never asked"
            )
        self._ask_tell.tell([(int(address[0]), int(address[1]), int(address[2]))], [output])

    def result(self) -> Result:
        """The result of the complete run, as from `estimate`, in NumPy arrays.

        Raises:
            ValueError: if some samples are still due.
            SimulationError: if a user's policy has failed.
        """
        return self._ask_tell.result()

    def close(self) -> None:
        """Release the run directory. No more outputs can be told, but `result` still works."""
        self._ask_tell.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
