"""Which cells to sample next, for a run driven from Python.

With a JAX simulator an engine carries out each stage's allocation. Here a `Proposer` does, and the
schedulers know only that interface. A new allocator needs a proposer, and a line in the table here.
"""

from jaxocba.cellwise.allocator import PolicyAllocator
from jaxocba.cellwise.rule_allocator import RuleAllocator
from jaxocba.hosting.proposers.allocation import AllocationProposer
from jaxocba.hosting.proposers.base import Proposer
from jaxocba.hosting.proposers.policy import PolicyProposer
from jaxocba.hosting.proposers.rule import RuleProposer
from jaxocba.interfaces.allocator import Allocator
from jaxocba.surrogate.allocator import AcquisitionAllocator

_PROPOSERS: dict[type, type[Proposer]] = {
    PolicyAllocator: PolicyProposer,
    RuleAllocator: RuleProposer,
    AcquisitionAllocator: AllocationProposer,
}


def proposer_type(allocator: Allocator) -> type[Proposer]:
    """The kind of proposer that carries out this allocator's allocations."""
    return _PROPOSERS[type(allocator)]
