"""The built-in policies, by name."""

import jax

from jaxocba.policies.base import Choose, Policy, Static
from jaxocba.policies.cocba import Cocba
from jaxocba.policies.ea_nkocba import EaNkOcba
from jaxocba.policies.ea_ocba import EaOcba
from jaxocba.policies.equal import Equal
from jaxocba.policies.ocba_2s import Ocba2S
from jaxocba.policies.psc_ocba import PscOcba

PolicyLike = str | Policy | Choose

REGISTRY: dict[str, Policy] = {
    "ea": Equal(),
    "ea-ocba": EaOcba(),
    "ea-nkocba": EaNkOcba(),
    "cocba": Cocba(),
    "psc-ocba": PscOcba(),
    "ocba-2s": Ocba2S(),
}
PAPER = ("ea", "ea-ocba", "ea-nkocba", "cocba", "psc-ocba", "ocba-2s")


def resolve(policy: PolicyLike) -> Policy:
    """The pytree that the engines run for a name, a function or a policy object."""
    if isinstance(policy, str):
        if policy not in REGISTRY:
            raise ValueError(f"unknown policy {policy!r}; the known ones are {', '.join(REGISTRY)}")
        return REGISTRY[policy]
    if isinstance(policy, type) or not callable(getattr(policy, "choose", policy)):
        raise TypeError(
            "policy must be a name, a function choose(cells, context) or an instance with such a "
            f"method, not {policy!r}"
        )
    is_pytree = not jax.tree_util.all_leaves([policy])
    return policy if is_pytree and hasattr(policy, "choose") else Static(policy)
