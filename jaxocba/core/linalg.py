"""JAX's linear algebra, in a form that cannot deadlock on a CPU.

Under `vmap`, each function gives LAPACK one matrix at a time: `_xla.lapack` says why. They take the
arguments of their JAX namesakes, except that `cho_solve` takes the lower Cholesky factor by itself.
"""

import jax
import jax.numpy as jnp
from jax.scipy import linalg

from jaxocba._xla.lapack import one_matrix_at_a_time

cholesky = one_matrix_at_a_time(jax.lax.linalg.cholesky)
cho_solve = one_matrix_at_a_time(lambda lower, b: linalg.cho_solve((lower, True), b))
solve_triangular = one_matrix_at_a_time(linalg.solve_triangular)
solve = one_matrix_at_a_time(jnp.linalg.solve)
eigh = one_matrix_at_a_time(jnp.linalg.eigh)
