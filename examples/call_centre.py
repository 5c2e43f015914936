"""A Ciw queue: how likely is it that even the best team loses more than 22% of its calls?

Nobody waits, so Erlang's loss formula gives the true answer to compare with.
"""

import math

import ciw
import jax
import numpy as np

import jaxocba as jo

CALLS_PER_HOUR = [1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0]
TEAMS = [{"agents": 2, "speed": 1.7}, {"agents": 3, "speed": 1.2}, {"agents": 4, "speed": 0.7}]
THRESHOLD = 0.22


class Exponential(ciw.dists.Distribution):
    """Ciw's own distributions draw from one global generator, which threads would share."""

    def __init__(self, rate: float, rng: np.random.Generator) -> None:
        self.rate, self.rng = rate, rng

    def sample(self, t: float | None = None, ind: object = None) -> float:
        return self.rng.exponential(1 / self.rate)


def simulate(rng: np.random.Generator, rate: float, team: dict[str, float]) -> float:
    """The calls lost in 20 hours, after 5 of warm-up, as a share of those expected."""
    arrivals, services = rng.spawn(2)  # Ciw copies each distribution, and its generator with it
    network = ciw.create_network(
        arrival_distributions=[Exponential(rate, arrivals)],
        service_distributions=[Exponential(team["speed"], services)],
        number_of_servers=[team["agents"]],
        queue_capacities=[0],
    )
    queue = ciw.Simulation(network)
    queue.simulate_until_max_time(25)
    return sum(call.arrival_date > 5 for call in queue.get_all_records(only=["rejection"])) / (
        20 * rate
    )


def erlang_b(rate: float, team: dict[str, float]) -> float:
    terms = [
        (rate / team["speed"]) ** i / math.factorial(i) for i in range(int(team["agents"]) + 1)
    ]
    return terms[-1] / sum(terms)


def main() -> jo.Result:
    problem = jo.Problem(jo.host(simulate), CALLS_PER_HOUR, TEAMS, THRESHOLD, best="min")
    result = jo.estimate(problem, key=jax.random.key(0), budget=800)
    truth = np.mean(
        [min(erlang_b(rate, team) for team in TEAMS) > THRESHOLD for rate in CALLS_PER_HOUR]
    )
    print(f"estimate {result.probability:.3f}, Erlang's formula {truth:.3f}")
    return result


if __name__ == "__main__":
    main()
