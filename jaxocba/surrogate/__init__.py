"""The surrogate: one Gaussian process model of every cell's mean, over scenario and decision.

    sample mean = surface(scenario, decision) + random effect + noise

docs/surrogate.md states the model. The loop sees only `estimator` and `allocator`, and the user
only `settings`. To read it in order:

- What goes in: `features`, `warping` and `data`.
- The model: `gp.kernel`, `priors` and `noise`. The rest of `gp` is its linear algebra.
- Inference: `model` finds the hyperparameters' mode, `sampler` draws them, and `posterior` draws
  the means. `population` carries those over to a distribution of scenarios.
- What comes out, all from those draws: `answers`, `averages` and `prediction`, with `summaries`.
- Whether to trust it: `checks` and `convergence`.
- Where the next samples go: `acquisition`.
"""
