"""A day at a walk-in clinic, in SimPy. docs/tutorial.md takes it from here to a decision."""

from collections.abc import Generator
from typing import Any

import numpy as np
import simpy

HOURS = 10
WAGE, WAITING = 40, 18  # pounds for an hour of a nurse, and of a patient's waiting


def simulate(
    rng: np.random.Generator, scenario: dict[str, Any], decision: dict[str, Any]
) -> dict[str, float]:
    """The day's cost, and the mean wait in minutes."""
    # Drawn first, so that one seed gives every decision the same patients.
    count = rng.poisson(scenario["arrivals per hour"] * HOURS)
    arrivals = np.sort(rng.uniform(0, HOURS, count))
    slower = 1.15 if scenario["season"] == "winter" else 1
    visits = rng.gamma(3, slower * scenario["minutes per visit"] / 180, count)

    clock = simpy.Environment()
    nurses, waits = simpy.Resource(clock, decision["nurses"]), []

    def patient(arrival: float, visit: float) -> Generator[simpy.Event, Any, None]:
        yield clock.timeout(arrival)
        with nurses.request() as turn:
            yield turn
            waits.append(clock.now - arrival)
            yield clock.timeout(visit)

    for arrival, visit in zip(arrivals, visits, strict=True):
        clock.process(patient(arrival, visit))
    clock.run()
    cost = WAGE * HOURS * decision["nurses"] + WAITING * sum(waits)
    return {"cost": cost, "wait": 60 * sum(waits) / max(count, 1)}


def equipped(
    rng: np.random.Generator,
    design: dict[str, Any],
    scenario: dict[str, Any],
    decision: dict[str, Any],
) -> dict[str, float]:
    """The same day, with equipment that shortens every visit by a share."""
    minutes = scenario["minutes per visit"] * (1 - design["time saved"])
    return simulate(rng, scenario | {"minutes per visit": minutes}, decision)
