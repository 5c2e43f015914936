"""The interface of a policy that sees all the scenarios at once, and keeps a state."""

import inspect
from typing import Any, NamedTuple, Protocol

from jax import Array


class Table(NamedTuple):
    """What a `Rule` knows of a run with n scenarios and k decisions.

    Larger is always better: in a problem with `best="min"`, the means and the threshold arrive
    negated. Cells that are not feasible hold arbitrary finite values, so a rule must mask them.

    Attributes:
        counts: [n, k] each cell's samples, with those that a Python simulator has under way.
        means: [n, k] the sample means.
        variances: [n, k] of one output, under the run's variance rule.
        feasible: [n, k] the cells that may be sampled. A row is false if its weight is 0, or if it
            is a sampled scenario that has yet to be drawn or to have two samples in each cell.
        weights: [n] the scenarios' probabilities, which sum to 1.
        features: [n, d] the problem's `features` as they were given, with an indicator for each
            category of text. The default is all the numbers and text in the scenarios, or None if
            some of those are missing.
        threshold: [] the problem's, or for VaR and CVaR the latest estimate of the VaR.
        used: [] the sum of `counts`.
        budget: [] the most samples that the run may use, with the initial stage.
    """

    counts: Array
    means: Array
    variances: Array
    feasible: Array
    weights: Array
    features: Any
    threshold: Array
    used: Array
    budget: Array


class Rule(Protocol):
    """A policy that chooses from the whole `Table`, and keeps a state from one choice to the next.

    Any object with these two methods is one, and `policy=` takes it. JAX must be able to trace
    them. If the object is a pytree, such as a `NamedTuple` or a module of Equinox or Flax, its
    arrays are traced, so new values compile nothing again. Each call costs O(n k), where a step of
    a per-scenario `Policy` costs O(k + log n), so on a large table return a batch.

    This one samples the cells in turn:

    >>> from typing import NamedTuple
    >>> import jax, jaxocba as jo
    >>> class InTurn(NamedTuple):
    ...     def init(self, key, table):
    ...         return 0
    ...
    ...     def allocate(self, key, state, table):
    ...         scenario, decision = divmod(state % table.counts.size, table.counts.shape[1])
    ...         return scenario, decision, state + 1
    >>> problem = jo.Problem(lambda key, s, d: jax.random.normal(key), range(2), range(2), 0.0)
    >>> jo.estimate(problem, key=jax.random.key(0), budget=43, policy=InTurn()).counts.tolist()
    [[11, 11], [11, 10]]
    """

    def init(self, key: Array, table: Table, /) -> Any:
        """The first state, which is any pytree of arrays. `table` has the initial stage."""

    def allocate(self, key: Array, state: Any, table: Table, /) -> tuple[Any, Any, Any]:
        """Choose the next sample, or a batch of them.

        A batch may repeat a cell. The last batch of a run is cut short at the budget, but one that
        is larger than all the budget after the initial stage is refused.

        Args:
            key: a JAX key, which is new at each call.
            state: from `init` or from the last call.
            table: with all the samples that the last call chose.

        Returns:
            The scenario and the decision, as integers or as arrays of one length, and the new
            state, which has the shapes of the old.
        """


def is_rule(policy: Any) -> bool:
    """Whether an object is meant as a `Rule`, and not as a `Policy` with a helper `allocate`."""
    if not hasattr(policy, "allocate") or hasattr(policy, "choose"):
        return False
    is_per_scenario = hasattr(policy, "priorities") or inspect.isfunction(type(policy).__call__)
    return hasattr(policy, "init") or not is_per_scenario
