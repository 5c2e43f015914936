"""The paper's hospital in SimPy. From this folder:

jaxocba estimate model.py:simulate --scenarios scenarios.csv --decisions decisions.csv \
    --threshold 81 --best min --budget 2000 --workers 2 --out run/
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import simpy

ARRIVALS_PER_DAY, WARM_UP, PERIOD = 3.3, 30, 30
# The mean and standard deviation, in days, of the first stay and of the intermediate one.
STAYS = {"icu": ((3.4, 3.5), (15, 7)), "ccu": ((3.8, 1.6), (17, 3))}

Process = Generator[simpy.Event, Any, None]


def simulate(rng: np.random.Generator, scenario: dict[str, float], decision: dict[str, int]) -> int:
    """How many patients are turned away in a month."""
    clock = simpy.Environment()
    beds = {unit: simpy.Resource(clock, count) for unit, count in decision.items()}
    denied = 0

    def stay(mean: float, sd: float) -> simpy.Event:
        variance = math.log1p((sd / mean) ** 2)
        return clock.timeout(rng.lognormal(math.log(mean) - variance / 2, math.sqrt(variance)))

    def patient(unit: str) -> Process:
        with beds[unit].request() as bed:
            yield bed
            yield stay(*STAYS[unit][0])
            if rng.random() < scenario[f"{unit}_exit"]:
                return
            onward = beds["intermediate"].request()
            yield onward  # and meanwhile block the first bed
        yield stay(*STAYS[unit][1])
        beds["intermediate"].release(onward)

    def arrivals() -> Process:
        nonlocal denied
        while True:
            yield clock.timeout(rng.exponential(1 / ARRIVALS_PER_DAY))
            unit = "icu" if rng.random() < scenario["icu_share"] else "ccu"
            if beds[unit].count < beds[unit].capacity:
                clock.process(patient(unit))
            elif clock.now >= WARM_UP:
                denied += 1

    clock.process(arrivals())
    clock.run(WARM_UP + PERIOD)
    return denied
