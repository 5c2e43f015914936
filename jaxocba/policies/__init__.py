"""The built-in policies, which can be imported, subclassed and wrapped.

A policy looks at one scenario and gives a score and a pick. The next sample goes to the pick of the
scenario with the highest score. Ties go to the lowest scenario, and then to the lowest decision.
Pass a name or an instance as `policy=`. `jaxocba.Policy` describes the interface, and
`jaxocba.Rule` that of a policy that sees all scenarios at once, such as `TopTwo`.

In the formulas, a cell has m samples, the sample mean Ȳ and the variance estimate s². The threshold
is τ (the paper's α₀), and w is the scenario's `Context.weight`, which is 1 in the paper.
Equation numbers are those of Wang, Xu, Hu and Chen (2022).

A subclass may override `describe`, `choose` or both, and may take parameters, either through
`__init__` or as a dataclass. This one stops sampling a scenario once it has had `most` samples,
unless all the others have too:

>>> import dataclasses, jax.numpy as jnp
>>> from jaxocba.policies import Ocba2S
>>> @dataclasses.dataclass
... class Capped(Ocba2S):
...     most: int
...
...     def describe(self, cell):
...         return super().describe(cell), cell.samples
...
...     def choose(self, terms, context):
...         rpsc_terms, samples = terms
...         score, pick = super().choose(rpsc_terms, context)
...         total = jnp.sum(samples, where=context.feasible)
...         return jnp.where(total < self.most, score, -jnp.inf), pick
>>> Capped(100)
Capped(most=100)

A subclass's parameters are compiled in as constants. To have them traced, so that `vmap` can vary
them, register the subclass as a pytree, as with `jax.tree_util.register_dataclass`.

A policy of your own needs no registration. To add one to the library, write a subclass of
`BuiltinPolicy` in this folder, decorated with `@static_pytree` as in `ocba_2s.py`, and give it a
name in `REGISTRY`, or in `RULES` if it is a `Rule`.
"""

import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxocba._xla.leaves import leaves_of
from jaxocba.core.arrays import T
from jaxocba.policies.adapters import Called, Greedy, HardOnly, Static
from jaxocba.policies.base import BuiltinPolicy, Choose, JointPolicy, Policy, SmoothPolicy
from jaxocba.policies.baselines import Cocba, EaNkOcba, EaOcba, Equal, OcbaTerms, PscOcba
from jaxocba.policies.knowledge_gradient import KnowledgeGradient
from jaxocba.policies.ocba_2s import Ocba2S
from jaxocba.policies.parametric import Parametric
from jaxocba.policies.rule import Rule, is_rule
from jaxocba.policies.storage import load
from jaxocba.policies.tail_mean import TailMean
from jaxocba.policies.tail_quantile import TailQuantile
from jaxocba.policies.threshold_bandit import ThresholdBandit
from jaxocba.policies.top_two import TopTwo

__all__ = [
    "Cocba",
    "EaNkOcba",
    "EaOcba",
    "Equal",
    "KnowledgeGradient",
    "Ocba2S",
    "OcbaTerms",
    "PscOcba",
    "TailMean",
    "TailQuantile",
    "ThresholdBandit",
    "TopTwo",
]

PolicyLike = str | Policy | SmoothPolicy | Choose | Rule | JointPolicy

REGISTRY: dict[str, Policy] = {
    "ea": Equal(),
    "ea-ocba": EaOcba(),
    "ea-nkocba": EaNkOcba(),
    "cocba": Cocba(),
    "psc-ocba": PscOcba(),
    "ocba-2s": Ocba2S(),
    "threshold-bandit": ThresholdBandit(),
    "learned": load(Path(__file__).with_name("learned.json")),
    "knowledge-gradient": Greedy(KnowledgeGradient()),
}
RULES: dict[str, Rule] = {"top-two": TopTwo()}
# The six policies that the paper compares.
PAPER = ("ea", "ea-ocba", "ea-nkocba", "cocba", "psc-ocba", "ocba-2s")
# `policy=` takes this name too, but it selects another allocator: see `jaxocba.surrogate`.
SURROGATE = "surrogate"
NAMES = (*REGISTRY, *RULES, SURROGATE)


def rule_of(policy: Any) -> Rule | None:
    """The `Rule` that a `policy=` stands for, or None if it is of another kind.

    Raises:
        TypeError: if it has a method `allocate`, but is a class or lacks `init`.
    """
    if isinstance(policy, str):
        return RULES.get(policy)
    if not is_rule(policy):
        return None
    if isinstance(policy, type):
        raise TypeError(f"policy must be an instance, such as {policy.__name__}(), not the class")
    if not callable(getattr(policy, "init", None)):
        raise TypeError(
            f"{type(policy).__name__} has a method allocate, and so needs init(key, table) too. "
            "If it keeps no state, that can return None"
        )
    return policy


def resolve(policy: PolicyLike) -> Policy:
    """The pytree that the engines run for a name, a function or a policy object.

    Raises:
        ValueError: if no per-scenario policy has that name.
        TypeError: if it is none of those three.
    """
    if isinstance(policy, JointPolicy):
        return _named(SURROGATE)
    if rule_of(policy) is not None:
        raise ValueError(f"{policy!r:.80} sees all scenarios at once: give a per-scenario policy")
    if isinstance(policy, str):
        return _named(policy)
    has_choose = callable(getattr(policy, "choose", None))
    only_smooth = hasattr(policy, "priorities") and not hasattr(policy, "choose")
    is_function = callable(policy) and not hasattr(policy, "choose")
    if isinstance(policy, type) or not (has_choose or only_smooth or is_function):
        raise TypeError(
            "policy must be a name, a function choose(cells, context), or an instance with a "
            f"method choose, priorities or allocate, not {policy!r}"
        )
    if inspect.isfunction(policy) and _required_arguments(policy) > 2:
        raise TypeError(
            "a function as a policy takes (cells, context). For allocate(key, state, table), pass "
            "an object with that method and init(key, table): see jaxocba.Rule"
        )
    is_pytree = not jax.tree_util.all_leaves([policy])
    if is_function and not only_smooth:
        # A callable with Python numbers is static as a whole, since it may branch on them.
        traced = [leaf for leaf in leaves_of(policy) if leaf.is_dynamic]
        only_arrays = traced and all(leaf.is_array for leaf in traced)
        return Called(policy) if only_arrays else Static(policy)

    pytree: Any = policy if is_pytree else Static(policy)
    if only_smooth:
        return Greedy(pytree)
    if isinstance(policy, BuiltinPolicy | Parametric) and hasattr(type(policy), "priorities"):
        # A subclass that overrides only one form of a policy must not run the other, inherited one.
        hard = min(_inheritance_depth(policy, "describe"), _inheritance_depth(policy, "choose"))
        smooth = _inheritance_depth(policy, "priorities")
        if smooth < hard:
            return Greedy(pytree)
        if hard < smooth:
            return HardOnly(pytree)
    return pytree


def labelled(policies: Sequence[str] | Mapping[str, T]) -> Mapping[str, T | str]:
    """A mapping from labels to policies, from such a mapping or from a list of names."""
    if isinstance(policies, str | BuiltinPolicy | JointPolicy) or not (
        isinstance(policies, Mapping) or all(isinstance(name, str) for name in policies)
    ):
        raise TypeError("policies must be a list of names, or a mapping from labels to policies")
    if not policies:
        raise ValueError("policies is empty")
    return policies if isinstance(policies, Mapping) else {name: name for name in policies}


def _named(name: str) -> Policy:
    if name == SURROGATE:
        raise ValueError(f"{name!r} plans all scenarios at once: give a per-scenario policy")
    if name not in REGISTRY:
        raise ValueError(f"unknown policy {name!r}; the known ones are {', '.join(NAMES)}")
    return REGISTRY[name]


def _required_arguments(function: Any) -> int:
    return int(function.__code__.co_argcount) - len(function.__defaults__ or ())


def _inheritance_depth(instance: object, method: str) -> int:
    """How far up the method resolution order a method is defined: 0 in the instance's own class."""
    return next(i for i, base in enumerate(type(instance).__mro__) if method in vars(base))
