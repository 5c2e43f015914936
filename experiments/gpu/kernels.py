"""The kernels of a compiled program, read from its HLO text, and how often each is launched."""

import collections
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from experiments.gpu.loops import ROOT

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*|$)")
_ARRAY = re.compile(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_READS_ALL = {"reduce", "reduce-window", "dot", "convolution", "sort"}
# These write in place, and the operand at this position has what they write.
_UPDATE = {"dynamic-update-slice": 1, "scatter": 2}


class Instruction(NamedTuple):
    """One line of HLO. `elements` and `size`, in bytes, are those of all its outputs."""

    opcode: str
    operands: list[str]
    elements: int
    size: int
    attributes: str

    def attribute(self, pattern: str) -> list[str]:
        return re.findall(pattern, self.attributes)

    def called(self, role: str) -> str:
        """The name of the computation that is, say, its "body"."""
        return self.attribute(rf"{role}=%([\w.-]+)")[0]


Computation = dict[str, Instruction]  # in order, with the root last


class Launches(NamedTuple):
    """One kernel of a program.

    Attributes:
        times: how often it is launched.
        size: the bytes that it reads and writes each time.
    """

    times: int
    size: float


class Program:
    """A compiled program, with the counts of its control flow from `loops.counting`."""

    def __init__(self, text: str, counts: Mapping[str, int]) -> None:
        self._counts = counts
        self._computations: dict[str, Computation] = {}
        for is_entry, name, body in _COMPUTATION.findall(text):
            self._computations[name] = dict(map(_parsed, body.splitlines()))
            if is_entry:
                self._entry = name
        everything = (x for each in self._computations.values() for x in each.values())
        control_flow = (x for x in everything if x.opcode in ("while", "conditional"))
        self._copies = collections.Counter(map(_name, control_flow))

    def kernels(self) -> list[Launches]:
        """Every fusion, copy and library call. A library call may really be several kernels."""
        return [
            Launches(times, self._moved(x, computation))
            for x, computation, times in self._walk(self._entry, 1)
            if x.opcode not in {*_NO_KERNEL, "while", "conditional", "call"}
            and "AllocateBuffer" not in x.attributes
        ]

    def waits(self) -> int:
        """How often the host reads a condition from the device, to go round a loop or to branch."""
        total = 0
        for x, _, times in self._walk(self._entry, 1):
            if x.opcode == "conditional":
                total += times
            elif x.opcode == "while" and _trip_count(x) is None:
                total += times + self._count(x, 0)
        return total

    def _walk(self, name: str, times: int) -> Iterator[tuple[Instruction, Computation, int]]:
        """Each instruction that a computation runs, at any depth, and how often."""
        computation = self._computations[name]
        for x in computation.values():
            yield x, computation, times
            if x.opcode == "while":
                body, condition = x.called("body"), x.called("condition")
                if (trips := _trip_count(x)) is not None:
                    yield from self._walk(body, times * trips)
                else:
                    yield from self._walk(body, self._count(x, 0))
                    yield from self._walk(condition, times + self._count(x, 0))
            elif x.opcode == "conditional":
                (branches,) = x.attribute(r"branch_computations=\{(.*?)\}")
                for number, branch in enumerate(re.findall(r"%([\w.-]+)", branches)):
                    yield from self._walk(branch, self._count(x, number))
            elif x.opcode == "call":
                yield from self._walk(x.called("to_apply"), times)

    def _count(self, x: Instruction, number: int) -> int:
        """The iterations of a loop, or the runs of a branch. Unrolled copies of it share them."""
        name = _name(x)
        if name is None:
            raise ValueError(f"this control flow is not in the jaxpr: {x.attributes:.300}")
        return self._counts[f"{name}_{number}"] // self._copies[name]

    def _moved(self, x: Instruction, computation: Computation) -> float:
        if x.opcode == "fusion":
            return _moved_by_fusion(self._computations[x.called("calls")])
        return x.size + sum(computation[name].size for name in x.operands)


def _parsed(line: str) -> tuple[str, Instruction]:
    found = _INSTRUCTION.match(line)
    if found is None:
        raise ValueError(f"this is no HLO instruction: {line:.200}")
    name, shape, opcode, operands, attributes = found.groups()
    elements = size = 0
    for bits, lengths in _ARRAY.findall(shape):
        count = math.prod(int(x) for x in lengths.split(",") if x)
        elements, size = elements + count, size + count * int(bits or 8) // 8
    return name, Instruction(
        opcode, re.findall(r"%([\w.-]+)", operands), elements, size, attributes
    )


def _name(x: Instruction) -> str | None:
    """The name that `loops.named` gave a loop or a branch."""
    return next(iter(x.attribute(rf'({ROOT}[_\d]+)/(?:while|cond)"')), None)


def _trip_count(loop: Instruction) -> int | None:
    found = loop.attribute(r'"known_trip_count":\{(?:"n":"(\d+)")?')
    return int(found[0] or 0) if found else None


def _moved_by_fusion(fusion: Computation) -> float:
    """The bytes that a fusion writes, and those of its inputs that it needs for them.

    Going back from the root, each instruction needs as many elements of an operand as it gives
    itself, unless it reduces. So a gather reads only its rows. Nothing is read twice.
    """
    root_name, root = list(fusion.items())[-1]
    outputs = root.operands if root.opcode == "tuple" else [root_name]
    needed = collections.Counter[str]()
    moved = 0.0
    for name in outputs:
        while fusion[name].opcode == "bitcast":
            name = fusion[name].operands[0]
        x = fusion[name]
        written = fusion[x.operands[_UPDATE[x.opcode]]] if x.opcode in _UPDATE else x
        needed[name] += written.elements
        moved += written.size
    for name, x in reversed(fusion.items()):
        elements = min(needed[name], x.elements)
        if x.opcode == "parameter" and elements:
            moved += x.size * elements / x.elements
        for operand in x.operands[1:] if x.opcode in _UPDATE else x.operands:
            needed[operand] += fusion[operand].elements if x.opcode in _READS_ALL else elements
    return moved
