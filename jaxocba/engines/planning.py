"""The choice of an engine, and of the sizes of its buffers. None of this changes a result.

Every rule here is a heuristic. The CPU's constants were set by hand from timings, and
`experiments.workarounds` measures what the special cases are worth. A GPU's were set from
`experiments.gpu`, which is a model. `docs/engines.md` describes the outcome.
"""

import math
from typing import Any, NamedTuple

import jax

from jaxocba._xla.cpu import many_kernels
from jaxocba.core.arrays import real
from jaxocba.core.checks import one_of
from jaxocba.core.devices import Device, capacity, require_memory
from jaxocba.core.shards import Shards
from jaxocba.engines.engine import PolicyEngine
from jaxocba.engines.speculation import Layout
from jaxocba.engines.stage import Engine

ENGINES = ("auto", "level", "sequential")

# Fewer sequential steps than this take less time than compiling the level engine would add.
_FEWEST_STEPS_FOR_LEVEL = 20_000
# This many samples are about two seconds of work, and each policy takes several to compile.
_MOST_SAMPLES_IF_BRIEF = 2 * 10**7

# A table is narrow with up to this many decisions, and small if it also has few scenarios.
_NARROW_DECISIONS = 8
_SMALL_SCENARIOS = 512
# A run has at least one lane for every so many scenarios: in a narrow table, in a wide one, and in
# one so large that it needs more lanes than the device would otherwise get.
_SCENARIOS_PER_LANE_IF_NARROW = 250
_SCENARIOS_PER_LANE_IF_WIDE = 62
_MOST_SCENARIOS_PER_LANE = 256
_FEWEST_SCENARIOS_PER_LANE = 8  # A lane chooses among at least this many scenarios.
_UNEVEN_LANE_DIVISOR = 4  # Uneven runs fill only one in this many of the device's lanes.

# A scenario's even share of the samples makes at least this many blocks, within these lengths.
# Under `Layout.throttled`, which is to waste little, there are more.
_BLOCKS_PER_SCENARIO = 8
_BLOCKS_PER_SCENARIO_IF_THROTTLED = 12
_SHORTEST_BLOCK = 4
_LONGEST_BLOCK = 64

# The log holds about this many samples, or this many blocks for each scenario if that is more.
_LOG_SAMPLES = 2**20
_LOG_BLOCKS_PER_SCENARIO = 8

# Each of the `tiers` has this many times fewer rows than the next, and at least this many rows.
_TIER_RATIO = 6
_SMALLEST_TIER = 2048

# A batch may fill this much of a GPU's memory. The rest allows for the error of `footprint`.
_ACCELERATOR_SHARE = 2 / 3


class Hardware(NamedTuple):
    """The sizes that suit one device.

    Attributes:
        lanes: how many scenarios to advance at once, over all runs.
        lanes_per_batched_run: the most for one run of a batch, which cannot be throttled.
        sequential_runs: how many runs the sequential engine takes at once.
        waste: a run that advances a share s of its scenarios at once logs about `waste` times s
            samples in vain for each that it keeps. A GPU's batch has more runs, and they all draw
            on until the most serial one has finished.
        memory: the bytes that a batch of runs should stay under.
        is_cpu: on a CPU, every lane takes time and the cache matters. On a GPU, lanes are nearly
            free and the number of kernels matters.
    """

    lanes: int
    lanes_per_batched_run: int
    sequential_runs: int
    waste: int
    memory: int
    is_cpu: bool


CPU = Hardware(
    lanes=256, lanes_per_batched_run=8, sequential_runs=64, waste=12, memory=2**30, is_cpu=True
)
# This `memory` serves only for a device that does not say how much it has.
ACCELERATOR = Hardware(
    lanes=2**16,
    lanes_per_batched_run=32,
    sequential_runs=4096,
    waste=32,
    memory=2**32,
    is_cpu=False,
)


class Work(NamedTuple):
    """One device's share of a job.

    Attributes:
        scenarios, decisions: the shape of a run's table.
        samples: how many each run draws after the initial stage.
        runs: how many runs there are.
        growing: whether the scenarios are sampled, so that `scenarios` is only the most there are.
        uneven: whether the runs have different problems or policies.
        batch_size: how many runs the user wants under one `vmap`, if they have said.
    """

    scenarios: int
    decisions: int
    samples: int
    runs: int
    growing: bool = False
    uneven: bool = False
    batch_size: int | None = None

    @property
    def most_at_once(self) -> int:
        """The most runs that can be in one batch."""
        return min(self.runs, self.batch_size or self.runs)


class Plan(NamedTuple):
    """How one device does its `Work`: on which engine, and with how many runs under one `vmap`."""

    engine: Engine
    batch: int


def choose(name: str, work: Work, device: Device, costly: bool, devices: int = 1) -> Plan:
    """Plan the work of one device.

    Args:
        name: one of `ENGINES`. "auto" takes the level engine unless the work is short or `costly`.
        work: the device's share of the job.
        device: the device.
        costly: whether no sample may be wasted, as when the simulator has a callback.
        devices: how many devices share the scenarios of each run.

    Raises:
        ValueError: if the name is unknown.
        MemoryError: if even one run, or the user's batch, would not fit on the device.
    """
    one_of("engine", name, ENGINES)
    sizes = hardware_of(device)
    steps = work.samples * ceil_div(work.runs, work.batch_size or sizes.sequential_runs)
    if name == "level" or (name == "auto" and not costly and steps >= _FEWEST_STEPS_FOR_LEVEL):
        engine = PolicyEngine(layout(work, sizes), Shards(devices), tiers(work, sizes))
    else:
        engine = PolicyEngine(None, Shards(devices))
    to_fill = sizes.sequential_runs if engine.layout is None else sizes.lanes // engine.layout.lanes
    return Plan(engine, batch(work, footprint(work, engine.layout), to_fill, device))


def hardware(platform: str, capacity: float) -> Hardware:
    """The sizes for a device of a JAX platform, on which JAX may use `capacity` bytes."""
    if platform == "cpu":
        return CPU._replace(memory=int(min(CPU.memory, capacity / 4)))
    if math.isinf(capacity):
        return ACCELERATOR
    return ACCELERATOR._replace(memory=int(_ACCELERATOR_SHARE * capacity))


def hardware_of(device: Device) -> Hardware:
    """The sizes for a JAX device."""
    return hardware(device.platform, capacity(device) / _sharing_memory(device))


def _sharing_memory(device: Device) -> int:
    """How many devices share its memory, as those of one machine's CPU do."""
    return jax.local_device_count() if device.platform == "cpu" else 1


def layout(work: Work, device: Hardware) -> Layout:
    """The level engine's buffers for one run."""
    n, k = work.scenarios, work.decisions
    lanes = _lanes(work, device)
    # Only a single run on a CPU is throttled. Runs in a batch would all wait for each one's top
    # scenario, and a GPU takes no less time when some of its lanes are idle.
    throttled = device.is_cpu and work.most_at_once == 1 and not work.uneven and lanes > 1
    steps = _block_length(work, throttled)

    # One window should hold the whole run, with two blocks more for each scenario.
    wanted = int(work.samples * _drawn_per_kept(lanes, n, throttled, device)) // steps + 2 * n
    blocks = min(wanted, max(_LOG_BLOCKS_PER_SCENARIO * n, _LOG_SAMPLES // max(steps, k)))
    return Layout(
        lanes=lanes,
        steps=steps,
        rounds=ceil_div(blocks, lanes),
        cut_run_by_run=device.is_cpu,
        coarse=blocks < wanted,
        throttled=throttled,
        sparse_replay=throttled,
        few_kernels=not device.is_cpu,
    )


def _lanes(work: Work, device: Hardware) -> int:
    """How many scenarios of one run advance at once.

    Near the end of a stage a few scenarios often take many samples in a row, while a run's other
    lanes draw in vain. So the device is filled with runs first, and with lanes second.
    """
    n, runs = work.scenarios, work.most_at_once
    narrow = work.decisions <= _NARROW_DECISIONS
    if work.growing:
        # There are many stages, each with such a serial end, and most of the rows are empty.
        return max(min(round(n**0.5 / 3), device.lanes), 1)
    if device.is_cpu and 2 * runs > device.lanes and narrow and n <= _SMALL_SCENARIOS:
        # The runs fill the device. One lane wastes little, and a small table is searched quickly.
        return 1

    # Assigning the lanes costs O(n) a round, and with fewer lanes there are more runs in the cache.
    per_lane = _SCENARIOS_PER_LANE_IF_NARROW if narrow else _SCENARIOS_PER_LANE_IF_WIDE
    fewest = max(min(n // per_lane, device.lanes), n // _MOST_SCENARIOS_PER_LANE, 1)

    most = min(device.lanes // runs, n // _FEWEST_SCENARIOS_PER_LANE)
    if work.uneven:
        # A batch waits for its most serial run, and among uneven runs there always is a bad one.
        most = min(most, device.lanes // (runs * _UNEVEN_LANE_DIVISOR))
    if runs > 1:
        most = min(most, device.lanes_per_batched_run)
    return max(fewest, most)


def _block_length(work: Work, throttled: bool) -> int:
    """The samples in a block, as a power of two.

    Each scenario wastes about 1.5 blocks, so a block is kept small beside a scenario's share.
    """
    blocks = _BLOCKS_PER_SCENARIO_IF_THROTTLED if throttled else _BLOCKS_PER_SCENARIO
    target = max(work.samples // (blocks * work.scenarios), _SHORTEST_BLOCK)
    return min(2 ** (target.bit_length() - 1), _LONGEST_BLOCK)


def _drawn_per_kept(lanes: int, n: int, throttled: bool, device: Hardware) -> float:
    """How many logged samples to allow room for, for each one that is kept.

    Waste grows with the share of the scenarios that advance at once, unless the run is throttled.
    """
    if throttled:
        return 1.5
    if lanes == 1:
        return 1.05
    return 1.15 + device.waste * lanes / n


def tiers(work: Work, device: Hardware) -> tuple[tuple[int, Layout], ...]:
    """Up to two smaller tables for sampled scenarios, since even empty rows cost time."""
    if not work.growing:
        return ()
    sizes = work.scenarios // _TIER_RATIO**2, work.scenarios // _TIER_RATIO
    return tuple(
        (n, layout(work._replace(scenarios=n), device)) for n in sizes if n >= _SMALLEST_TIER
    )


def footprint(work: Work, buffers: Layout | None) -> int:
    """Roughly how many bytes one run needs.

    A plan serves any policy, so this counts a log even if the policy will run in round robin.
    """
    words = 32 * work.scenarios * (work.decisions + 1)  # the tables, with their working copies
    if buffers is not None:
        # An entry has its moments, then its levels, picks and verdicts, and then its indices.
        entry = 4 * work.decisions + 3 * buffers.steps // 2 + 8
        words += buffers.rounds * buffers.lanes * entry
    return words * real().itemsize


def batch(work: Work, run_bytes: int, to_fill: int, device: Device) -> int:
    """How many runs go under one `vmap`: the user's number, or `to_fill` if the memory allows.

    Raises:
        MemoryError: if even one run of `run_bytes`, or the user's batch, would not fit.
    """
    require_memory(run_bytes, device)
    if work.batch_size is None:
        return max(1, min(to_fill, hardware_of(device).memory // run_bytes, work.runs))
    all_at_once = work.most_at_once * _sharing_memory(device)
    require_memory(all_at_once * run_bytes, device, remedy="use a smaller batch_size")
    return work.most_at_once


def is_brief(samples: int) -> bool:
    """Whether a study with so many samples for each policy and device is mostly compilation."""
    return samples <= _MOST_SAMPLES_IF_BRIEF


def options(engine: Engine, *_: object) -> dict[str, Any]:
    """XLA's options for many runs. `compiled` passes all of a function's static arguments."""
    return engine.compiler_options(one_run=False)


def options_for_study(engine: Engine, brief: bool, *_: object) -> dict[str, Any]:
    """XLA's options for a study. If it is `brief`, they favour the time to compile."""
    return many_kernels() if brief else options(engine)


def options_for_one(engine: Engine, *_: object) -> dict[str, Any]:
    """XLA's options for a single run."""
    return engine.compiler_options(one_run=True)


def ceil_div(a: int, b: int) -> int:
    """a / b, rounded up."""
    return -(-a // b)
