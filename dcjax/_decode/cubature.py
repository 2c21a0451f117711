"""A few maps that give every cell the right mean and variance.

A cell feels only the shifts at the knots around it, which have one dimension for each moving axis. So a small rule in
that many dimensions does the work of many draws of the whole map. It says nothing of how far cells are correlated.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from dcjax._decode.products import combine
from dcjax._runtime.arrays import ratio, root

# One pair of its maps stands for this many draws.
DRAWS_FOR_A_PAIR = 8


@cache
def _nodes(pairs: int, dimensions: int) -> Float[np.ndarray, "nodes dimensions"]:
    """A Kronecker lattice of normals, in opposite pairs, whitened so that it has exactly their covariance."""
    steps = np.r_[1 / (2 * pairs), 2 ** (np.arange(1, dimensions) / dimensions)]
    half = ndtri((np.arange(pairs) + 0.5)[:, None] * steps % 1)
    half = np.linalg.qr(half)[0] * np.sqrt(pairs)
    return np.vstack([half, -half])


def marginal_shifts(factors: Float[Array, "factors passes *knots"], draws: int) -> Float[Array, "maps passes *knots"]:
    """Deviations from the mean map, which at each knot have the covariance that these factors give."""
    passes, columns = factors.shape[1], []
    # The Cholesky factor at each knot, by Gram–Schmidt, since batched factorisations can deadlock a CPU.
    for own in range(passes):
        direction = ratio(factors[:, own], root(jnp.sum(factors[:, own] ** 2, axis=0)))[:, None]
        columns.append(jnp.sum(direction * factors, axis=0))
        factors = factors - direction * columns[-1]
    nodes = _nodes(max(draws // DRAWS_FOR_A_PAIR, 2 * passes), passes)
    return combine(jnp.asarray(nodes, factors.dtype), jnp.stack(columns))
