"""The built-in policies, by name."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxocba.core.arrays import T
from jaxocba.policies.base import Choose, Greedy, Policy, SmoothPolicy, Static
from jaxocba.policies.cocba import Cocba
from jaxocba.policies.ea_nkocba import EaNkOcba
from jaxocba.policies.ea_ocba import EaOcba
from jaxocba.policies.equal import Equal
from jaxocba.policies.ocba_2s import Ocba2S
from jaxocba.policies.psc_ocba import PscOcba
from jaxocba.policies.storage import load
from jaxocba.policies.threshold_bandit import ThresholdBandit

PolicyLike = str | Policy | SmoothPolicy | Choose

REGISTRY: dict[str, Policy] = {
    "ea": Equal(),
    "ea-ocba": EaOcba(),
    "ea-nkocba": EaNkOcba(),
    "cocba": Cocba(),
    "psc-ocba": PscOcba(),
    "ocba-2s": Ocba2S(),
    "threshold-bandit": ThresholdBandit(),
    "learned": load(Path(__file__).with_name("learned.json")),
}
SURROGATE = "surrogate"  # no rule for one scenario, but another method: see `runs.surrogate`
PAPER = ("ea", "ea-ocba", "ea-nkocba", "cocba", "psc-ocba", "ocba-2s")


def resolve(policy: PolicyLike) -> Policy:
    """The pytree that the engines run for a name, a function or a policy object."""
    if isinstance(policy, str):
        if policy == SURROGATE:
            raise ValueError(
                f"{policy!r} plans all scenarios at once, and a rule for one is needed"
            )
        if policy not in REGISTRY:
            known = ", ".join([*REGISTRY, SURROGATE])
            raise ValueError(f"unknown policy {policy!r}; the known ones are {known}")
        return REGISTRY[policy]
    is_pytree = not jax.tree_util.all_leaves([policy])
    rule: Any = policy
    if not isinstance(policy, type):
        if hasattr(policy, "priorities") and not hasattr(policy, "choose"):
            return Greedy(rule if is_pytree else Static(rule))
        if callable(getattr(policy, "choose", policy)):
            return rule if is_pytree and hasattr(policy, "choose") else Static(rule)
    raise TypeError(
        "policy must be a name, a function choose(cells, context), or an instance with a method "
        f"choose or priorities, not {policy!r}"
    )


def labelled(policies: Sequence[str] | Mapping[str, T]) -> Mapping[str, T | str]:
    """A mapping from labels to policies, from that or from a list of names."""
    if isinstance(policies, str) or not (
        isinstance(policies, Mapping) or all(isinstance(name, str) for name in policies)
    ):
        raise TypeError("policies must be a list of names, or a mapping from labels to policies")
    if not policies:
        raise ValueError("policies is empty")
    return policies if isinstance(policies, Mapping) else {name: name for name in policies}
