"""The seeds of a run's samples and sampled scenarios, for a run driven from Python."""

import functools
from collections.abc import Callable
from typing import Any

from jaxocba._xla.threefry import plain_threefry
from jaxocba.core.addresses import Address


class Seeds:
    """Those of one replication. They are the keys of `core.addresses`, in Python's integers.

    Args:
        outward: gives the address under which a sample is stored, which is what fixes its seed.
    """

    def __init__(self, root: Any, replication: int, outward: Callable[[Address], Address]) -> None:
        words = plain_threefry((int(root[0]), int(root[1])), 0, replication)
        self._stream = functools.cache(functools.partial(plain_threefry, words, 0))
        self._outward = outward

    def of_sample(self, address: Address) -> int:
        scenario, decision, index = self._outward(address)
        return _seed(plain_threefry(self._stream(scenario), decision, index))

    def of_scenario(self, scenario: int) -> int:
        """The seed from which it is drawn."""
        return _seed(plain_threefry(self._stream(scenario), 2**32 - 1, 0))


def short_seed(seed: int) -> int:
    """From 1 to 2**31 - 2, for the many programs that clamp or refuse a larger one."""
    return seed % (2**31 - 2) + 1


def _seed(words: tuple[int, int]) -> int:
    """48 bits of a key: few enough for a spreadsheet or a double to hold."""
    return words[0] >> 16 << 32 | words[1]
