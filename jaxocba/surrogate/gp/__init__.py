"""Gaussian process regression on a table of cells, with a random effect for each scenario.

For the vector y of the observed cells' sample means,

    y = F w + r,    w ~ N(0, I),    r ~ N(0, V).

F w is the *surface*: a Gaussian process over scenario and decision, in the subset-of-regressors
approximation on m inducing cells (Quiñonero-Candela and Rasmussen, 2005). Its features are
F = K(cells, inducing) L⁻ᵀ, where L is the Cholesky factor of K(inducing, inducing). The *residual*
r is the random effects plus the noise, and V has a block for each scenario. So every operation is
linear in the number of scenarios.

- `kernel`: the hyperparameters, and the covariances that they give.
- `inducing`: the choice of inducing cells.
- `observations`: the data, and a loop over the blocks of V.
- `regression`: the posterior of w, and the marginal likelihood with its derivatives.
- `draws`: posterior draws of all the cells' means.
"""
