"""`Problem`: a simulator, its scenarios and decisions, and a threshold."""

import copy
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxocba._xla.tracing import is_traced
from jaxocba.core import limits, pairing
from jaxocba.core.features import Encoding, encode, matrix, named
from jaxocba.core.sampler import Function, Sampled

PyTree = Any
Simulator = Any  # a callable (key, scenario, decision), which may be a pytree
Scalar = float | jax.Array

# These fields are the children of a problem as a pytree.
_CHILDREN = (
    "simulate",
    "scenarios",
    "decisions",
    "threshold",
    "feasible",
    "weights",
    "truth",
    "deterministic",
    "features",
    "_encoding",
    "designs",
)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """How likely is it, over scenarios, that the best decision's mean exceeds a threshold?

    With Y(x; ω) the mean output of the decision x in the scenario ω, and τ the threshold, that is

        P* = P(max over x of Y(x; ω) > τ),

    or the same with min. The decision is made once the scenario is known, so this is the two-stage
    problem of Wang, Xu, Hu and Chen (2022). Below, there are n scenarios and k decisions. A problem
    is an immutable pytree: new values for its arrays compile nothing again.

    Attributes:
        simulate: `simulate(key, scenario, decision)` gives one noisy scalar. It may be a callable
            pytree, such as `jax.tree_util.Partial`, whose leaves are then parameters, or
            `host(function)`.
        scenarios: an array, or a pytree of arrays, with the leading axis n. A data frame counts as
            a dict of columns. A `host` simulator also takes a list of any objects. For scenarios
            from a distribution, pass `sampled(draw)`.
        decisions: a table like that of listed scenarios, with the leading axis k.
        threshold: τ. The event is that the best mean is strictly greater. A `measure` needs none.
        best: whether the best decision has the largest mean ("max") or the smallest ("min").
        feasible: an optional [n, k] mask of the decisions that each scenario has.
        weights: optional [n] probabilities of the scenarios. They need not sum to 1.
        truth: optional [n] true means of the best decisions, for measuring errors, or [n, k] those
            of all cells, which also show whether the right decisions were selected. No policy or
            estimator sees it. For sampled scenarios it is the true probability, or if there is
            no threshold, the true value of the measure that you ask for.
        deterministic: whether a cell whose outputs are all equal is exact. Without it such a cell
            proves nothing, since a fixed seed or an unseen rare event looks the same. It may be a
            mask, [k] or [n, k].
        features: the covariates from which the policy "surrogate" learns across scenarios: an array
            [n, d], a data frame, or names of the scenarios' columns. Text counts as categories. The
            default is all the numbers and text in the scenarios.
        paired: whether the decisions of a scenario use common random numbers. With "call",
            `simulate` gets all the decisions, and one call gives an output for each. With "seed",
            it is called for each decision with the same key or seed. Budgets count calls either
            way.
        designs: a table like `decisions`, of choices that are made before the scenario is known.
            The simulator is then `simulate(key, design, scenario, decision)`, and `select` chooses
            one. `feasible` may then also be [designs, n, k], or [designs, 1, k] for all scenarios.
        limits: bounds on the means of named outputs, such as `{"wait": (None, 10)}`. A decision
            counts in a scenario only if it meets them all. If none does, the scenario's best mean
            is the worst possible: infinite. A JAX simulator then returns a dict of those outputs
            and one more, and a `host` simulator needs its `output` named.

    Raises:
        TypeError, ValueError: if a field has the wrong type, shape or value. The values of traced
            arrays are checked by the run instead, which reports a `Status`.
    """

    simulate: Simulator
    scenarios: PyTree
    decisions: PyTree
    threshold: Any = None
    best: Literal["max", "min"] = "max"
    feasible: Any = None
    _: dataclasses.KW_ONLY
    weights: Any = None
    truth: Any = None
    deterministic: Any = False
    features: Any = None
    paired: Literal["call", "seed"] | None = None
    designs: PyTree = None
    limits: Any = None
    if TYPE_CHECKING:  # It is no argument. It says how a table of `features` became their matrix.
        _encoding: Encoding | None = None

    def __post_init__(self) -> None:
        if not callable(self.simulate):
            raise TypeError(f"simulate must be callable, not {type(self.simulate).__name__}")
        if self.best not in ("max", "min"):
            raise ValueError(f"best must be 'max' or 'min', not {self.best!r}")
        per_scenario: tuple[int, ...]  # the shape of one value for each scenario
        if isinstance(self.scenarios, Sampled):
            by_design = self.designs is not None and np.shape(self.feasible)[1:-1] == (1,)
            if (self.feasible is not None and not by_design) or self.weights is not None:
                raise ValueError(
                    "feasible and weights have a row for each scenario, so they need a list of "
                    "scenarios, not a sampler"
                )
            scenarios, n = self.scenarios, 0
            per_scenario = ()
        else:
            scenarios, n = _table("scenarios", self.scenarios, self.on_host)
            per_scenario = (n,)
        decisions, k = _table("decisions", self.decisions, self.on_host)
        _check_pairing(self.paired, self.feasible, k)
        designs, count = None, None
        if self.designs is not None:
            designs, count = _table("designs", self.designs, self.on_host)
            if self.truth is not None:
                raise ValueError("truth has no axis for the designs: leave it out")
        feasible = None if self.feasible is None else _feasible(self.feasible, (n, k), count)
        # The class is frozen, so the checked and converted fields are stored through `vars`.
        vars(self).update(
            scenarios=scenarios,
            decisions=decisions,
            designs=designs,
            limits=limits.checked(self.limits),
            threshold=None if self.threshold is None else _finite("threshold", self.threshold, ()),
            feasible=feasible,
            weights=None if self.weights is None else _weights(self.weights, n),
            truth=None if self.truth is None else _truth(self.truth, per_scenario, k, feasible),
            deterministic=_deterministic(self.deterministic, (*per_scenario, k)),
        )
        features, encoding = _features(self.features, scenarios)
        vars(self).update(features=features, _encoding=encoding)

    @property
    def shape(self) -> tuple[int, int]:
        """(n, k). For sampled scenarios, n is their `most`, or 0 if that was not given."""
        k = len(jax.tree.leaves(self.decisions)[0])
        if isinstance(self.scenarios, Sampled):
            return self.scenarios.most or 0, k
        return len(jax.tree.leaves(self.scenarios)[0]), k

    @property
    def on_host(self) -> bool:
        """Whether the simulator comes from `host`."""
        return getattr(self.simulate, "on_host", False)

    def replace(self, **changes: Any) -> Self:
        """A copy with the fields in `changes` replaced. It is checked as a new problem is."""
        changed = dataclasses.replace(self, **changes)
        if "features" not in changes:  # They are a matrix by now, and are not encoded again.
            vars(changed).update(features=self.features, _encoding=self._encoding)
        return changed

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """A simulator that is no pytree is static data, and so are features' names and limits."""
        children = {name: getattr(self, name) for name in _CHILDREN}
        function = feature_names = None
        if jax.tree_util.all_leaves([self.simulate]):
            function = Function(self.simulate)
            children["simulate"] = None
        if isinstance(self.features, tuple):
            feature_names = self.features
            children["features"] = None
        bounds = tuple((self.limits or {}).items())
        return list(children.values()), (self.best, function, feature_names, self.paired, bounds)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: list[Any]) -> Self:
        """This skips the checks, since JAX also rebuilds pytrees from leaves that are no arrays."""
        best, function, feature_names, paired, bounds = static
        fields = dict(zip(_CHILDREN, children, strict=True), best=best, paired=paired)
        fields["limits"] = dict(bounds) or None
        if function is not None:
            fields["simulate"] = function.function
        if feature_names is not None:
            fields["features"] = feature_names
        problem = object.__new__(cls)
        vars(problem).update(fields)
        return problem


Family = Callable[[jax.Array], Problem]  # from a key, by JAX operations


def row_reader(tree: PyTree) -> Callable[[int], Any]:
    """A function that gives one row of `tree`, in Python's own types and safe to change."""
    leaves, structure = jax.tree.flatten(tree)
    columns = [np.asarray(leaf) for leaf in leaves]

    def value(column: np.ndarray, i: int) -> Any:
        if column.dtype == object:
            return copy.deepcopy(column[i])
        return column[i].copy() if column.ndim > 1 or column.dtype.kind in "mM" else column.item(i)

    return lambda i: jax.tree.unflatten(structure, [value(column, i) for column in columns])


def _array(value: Any) -> Any:
    """A NumPy array, which keeps 64 bits, unless the value is in JAX already or is traced."""
    if isinstance(value, jax.Array):
        return value
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def _is_column(node: Any) -> bool:
    """Lists of plain values are arrays. Tuples, and lists of arrays, are pytrees."""
    if not isinstance(node, list | range):
        return False
    return all(np.isscalar(item) or _is_column(item) for item in node)


def _objects(column: Any) -> np.ndarray:
    """A column for a `host` simulator. The items of a list stay the objects that they are."""
    if isinstance(column, list | range):
        return np.fromiter(column, object, len(column))
    return np.asarray(column)


def _table(name: str, given: PyTree, on_host: bool) -> tuple[PyTree, int]:
    """The scenarios, decisions or designs as a pytree of equally long arrays, and that length."""
    if callable(given):
        hint = ": to draw them from it, pass sampled(function)" if name == "scenarios" else ""
        raise TypeError(f"{name} is a function{hint}")
    if hasattr(given, "columns"):  # a data frame
        given = {column: list(given[column]) for column in given.columns}
    if on_host:
        tree = jax.tree.map(_objects, given, is_leaf=lambda node: isinstance(node, list | range))
    else:
        tree = jax.tree.map(_array, given, is_leaf=_is_column)
    if type(given) is dict:  # JAX sorts the keys, and reports should keep the user's order.
        tree = {key: tree[key] for key in given}
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        where = name + jax.tree_util.keystr(path)
        if leaf.ndim == 0:
            raise ValueError(
                f"{where} is a single value, but needs a leading axis with one entry for each of "
                f"the {name}: pass an array, a list of numbers or a dict of those"
            )
        lengths[where] = len(leaf)
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{where} has {length}" for where, length in lengths.items())
        raise ValueError(f"the leading axes of {name} differ: {found}")
    if not any(lengths.values()):
        raise ValueError(f"{name} is empty")
    return tree, next(iter(lengths.values()))


def _finite(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    array = _array(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be numeric, not {value!r:.80}")
    if array.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, not {array.shape}")
    if is_traced(array):
        return array
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return np.asarray(array, float)


def _truth(value: Any, per_scenario: tuple[int, ...], k: int, feasible: Any) -> Any:
    """One for each scenario, or for each cell. A cell that is not feasible gets 0."""
    truth = _array(value)
    if truth.ndim != 2 or not per_scenario:
        return _finite("truth", value, per_scenario)
    if feasible is not None and truth.shape == feasible.shape and truth.dtype.kind == "f":
        truth = (jnp if is_traced((truth, feasible)) else np).where(feasible, truth, 0)
    return _finite("truth", truth, (*per_scenario, k))


def _features(given: Any, scenarios: Any) -> tuple[Any, Encoding | None]:
    """None, a tuple of names, or a matrix with its encoding. A run checks the matrix's length."""
    if given is None:
        return None, None
    if isinstance(given, str):
        given = [given]
    is_sampled = isinstance(scenarios, Sampled)
    is_vector = np.ndim(given) == 1 if hasattr(given, "dtype") else isinstance(given, list | tuple)
    if is_vector and not is_traced(given) and all(isinstance(name, str) for name in given):
        names = tuple(map(str, given))
        if len(set(names)) == len(names):  # Otherwise they are one column of categories.
            if names and not is_sampled:
                matrix("scenarios", named(scenarios, names))  # This raises if they are unusable.
            return names, None
    if is_sampled:
        raise ValueError("sampled scenarios have no rows yet: features can only name their columns")
    return encode("features", given)


def _check_pairing(paired: Any, feasible: Any, k: int) -> None:
    if paired is None:
        return
    if not isinstance(paired, str) or paired not in pairing.KINDS:
        raise ValueError(
            f"paired must be 'call' (one call gives every decision's output), 'seed' (the "
            f"decisions share their random numbers) or None, not {paired!r:.80}"
        )
    if feasible is not None:
        raise ValueError("a paired run takes every decision each time, so it cannot have feasible")
    if not 2 <= k <= pairing.MOST:
        raise ValueError(f"pairing takes from 2 to {pairing.MOST} decisions, not {k:,}")


def _weights(value: Any, n: int) -> Any:
    weights = _finite("weights", value, (n,))
    if not is_traced(weights):
        if (weights < 0).any():
            raise ValueError(f"scenario {np.argmin(weights)} has a negative weight")
        if not weights.any():
            raise ValueError("weights are all 0")
    return weights


def _deterministic(value: Any, shape: tuple[int, ...]) -> Any:
    mask = _array(value)
    if mask.shape not in ((), shape[-1:], shape):
        raise ValueError(
            f"deterministic must be True, False, or a mask of the shape {shape[-1:]} or {shape}, "
            f"not {mask.shape}"
        )
    if not is_traced(mask) and not np.isin(np.asarray(mask), (0, 1)).all():
        raise ValueError("deterministic must hold only True and False")
    return mask.astype(bool)


def _feasible(value: Any, shape: tuple[int, int], designs: int | None) -> Any:
    mask = _array(value)
    by_design = [] if designs is None else [(designs, *shape), (designs, 1, shape[1])]
    if mask.shape not in (shape, *by_design):
        others = "".join(f", or {x}" for x in by_design)
        raise ValueError(
            f"feasible must have the shape (scenarios, decisions) = {shape}{others}, not "
            f"{mask.shape}"
        )
    if not is_traced(mask):
        mask = np.asarray(mask)
        if not np.isin(mask, (0, 1)).all():
            raise ValueError("feasible must hold only True and False")
        if not mask.any(axis=-1).all():
            *design, scenario = np.argwhere(~mask.any(axis=-1))[0]
            under = f" under design {design[0]}: leave that design out" if design else ""
            raise ValueError(f"scenario {scenario} has no feasible decision{under}")
    return mask.astype(bool)
