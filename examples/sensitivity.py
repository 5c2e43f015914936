"""Sweep a simulator's parameter and the threshold, then differentiate the smoothed P*."""

import jax
import jax.numpy as jnp

import jaxocba as jo
from jaxocba import plots


def make(price: float, threshold: float) -> jo.Problem:
    def profit(key: jax.Array, demand: jax.Array, order: jax.Array) -> jax.Array:
        return price * jnp.minimum(2 * demand * jax.random.uniform(key), order) - order

    return jo.Problem(profit, jnp.linspace(10, 20, 40), jnp.array([5.0, 10, 15, 20]), threshold)


def main(picture: str = "sweep.png") -> tuple[float, float]:
    key, grid = jax.random.key(0), {"price": [1.9, 2.0, 2.1], "threshold": [6.5, 7.5, 8.5]}
    result = jo.sweep(make, grid, key=key, budget=8000, replications=8)
    print(result.probability.squeeze().to_pandas())
    plots.heat_map(result, "price", "threshold", "probability").savefig(picture)

    def smoothed(price: float) -> jax.Array:
        return jo.smoothed_probability(make(price, 7.5), key=key, samples=20_000, bandwidth=0.3)

    slope = float(jax.grad(smoothed)(2.0))
    swept = float(result.probability.sel(threshold=7.5).differentiate("price").sel(price=2).item())
    print(f"dP*/dprice at 2: {slope:.2f} by the gradient, {swept:.2f} from the sweep")
    return slope, swept


if __name__ == "__main__":
    main()
