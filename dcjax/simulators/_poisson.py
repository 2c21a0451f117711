"""Poisson's equation with no source: the five-point stencil, solved by conjugate gradients."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from dcjax.simulators._grids import check_request, nodes, record

POISSON_BOUNDS = ((0.1,) * 5, (0.9,) * 5)
CENTRE_HALF_WIDTH = 0.125


def solve_poisson(values: Float[Array, "n n"], fixed: Bool[np.ndarray, "n n"]) -> Float[Array, "n n"]:
    """The discrete harmonic function that takes `values` on the `fixed` nodes, which include the boundary."""

    def stencil(u: Array) -> Array:
        inner = 4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]
        return jnp.where(fixed, 0.0, jnp.pad(inner, 1))

    known = jnp.where(fixed, values, 0.0)
    tolerance = 10 * float(jnp.finfo(known.dtype).eps)
    free, _ = jax.scipy.sparse.linalg.cg(lambda u: stencil(jnp.where(fixed, 0.0, u)), -stencil(known), tol=tolerance)
    return known + free


@partial(jax.jit, static_argnames=("mesh", "points"))
def poisson(x: Float[ArrayLike, "runs 5"], mesh: int, points: int = 100) -> Float[Array, "runs points points"]:
    """Solve Δu = 0 on the unit square, with u given on the four sides and on the square [3/8, 5/8]².

    Args:
        x: The values on the left, right, bottom and top sides, and at the centre. See `POISSON_BOUNDS`.
        mesh: Cells a side. Multiples of 8 resolve the central square exactly.
        points: Side of the recorded (y, x) grid.
    """
    x = check_request(x, 5, mesh)
    across, up = np.meshgrid(nodes(mesh), nodes(mesh))
    centre = np.maximum(abs(across - 0.5), abs(up - 0.5)) <= CENTRE_HALF_WIDTH + 1e-12
    parts = np.stack([across == 0, across == 1, up == 0, up == 1, centre])
    # A corner belongs to two sides, and takes their mean.
    shares = jnp.asarray(parts / np.maximum(parts.sum(0), 1))

    def run(row: Array) -> Array:
        values = jnp.tensordot(row, shares, 1, precision="highest")
        return record(solve_poisson(values, parts.sum(0) > 0), nodes(mesh), points)

    return jax.lax.map(run, x)
