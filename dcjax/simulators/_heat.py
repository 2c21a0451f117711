"""The 1-D heat equation: finite differences in space, backward Euler in time."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dcjax.simulators._grids import centres, check_request, nodes, record, second_difference

HEAT_BOUNDS = ((0.0, -1.0, 0.01), (1.0, 0.0, 0.1))
END_TIME = 5.0


def solve_heat(x: Float[Array, "3"], cells: int, steps: int) -> Float[Array, "steps+1 cells"]:
    """Temperatures at the cell centres, from time 0 to the end."""
    left_flux, right_flux, conductivity = x
    step = END_TIME / steps
    # Cell averages of the top hat, so that its area is right on every mesh.
    start = jnp.asarray(np.diff(np.clip(nodes(cells), 0.25, 0.75)) * cells)
    inflow = jnp.zeros(cells).at[0].set(left_flux).at[-1].set(-right_flux) * cells
    implicit = jnp.linalg.inv(jnp.eye(cells) + step * conductivity * second_difference(cells, cells, corner=1))

    def advance(u: Array, _: None) -> tuple[Array, Array]:
        u = jnp.matmul(implicit, u + step * inflow, precision="highest")
        return u, u

    return jnp.vstack([start, jax.lax.scan(advance, start, length=steps)[1]])


@partial(jax.jit, static_argnames=("mesh", "points"))
def heat(x: Float[ArrayLike, "runs 3"], mesh: int, points: int = 100) -> Float[Array, "runs points points"]:
    """Solve u_t = α u_xx on [0, 1] up to t = 5, from a top hat on [0.25, 0.75].

    Args:
        x: The flux −α u_x at the left end, the same at the right end, and α. See `HEAT_BOUNDS`.
        mesh: Cells in space, and steps in time.
        points: Side of the recorded (time, space) grid.
    """
    return jax.lax.map(
        lambda row: record(solve_heat(row, mesh, mesh), centres(mesh), points, nodes(mesh)), check_request(x, 3, mesh)
    )
