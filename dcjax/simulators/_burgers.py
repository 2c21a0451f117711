"""The viscous Burgers equation: linear Galerkin finite elements, backward Euler with Newton's method."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dcjax.simulators._grids import check_request, nodes, record

BURGERS_BOUNDS = ((0.001,), (0.1,))
END_TIME = 3.0
NEWTON_STEPS = 12


def solve_burgers(viscosity: Array, start: Float[Array, " nodes"], steps: int) -> Float[Array, "steps+1 nodes"]:
    """Nodal values from time 0 to the end, with both boundaries clamped to zero."""
    width, step = 1 / (len(start) - 1), END_TIME / steps

    def residual(inner: Array, previous: Array) -> Array:
        u, change = jnp.pad(inner, 1), jnp.pad(inner - previous, 1)
        mass = width * (change[:-2] + 4 * change[1:-1] + change[2:]) / 6
        advection = (u[2:] - u[:-2]) * (u[:-2] + inner + u[2:]) / 6
        diffusion = viscosity * (2 * inner - u[:-2] - u[2:]) / width
        return mass / step + advection + diffusion

    def advance(previous: Array, _: None) -> tuple[Array, Array]:
        def newton(_: int, u: Array) -> Array:
            return u - jnp.linalg.solve(jax.jacfwd(residual)(u, previous), residual(u, previous))

        u = jax.lax.fori_loop(0, NEWTON_STEPS, newton, previous)
        return u, u

    history = jax.lax.scan(advance, start[1:-1], length=steps)[1]
    return jnp.pad(jnp.vstack([start[1:-1], history]), ((0, 0), (1, 1)))


@partial(jax.jit, static_argnames=("mesh", "points"))
def burgers(x: Float[ArrayLike, "runs 1"], mesh: int, points: int = 100) -> Float[Array, "runs points points"]:
    """Solve u_t + u u_x = ν u_xx on [0, 1] up to t = 3, from sin(πx/2) with both ends clamped to zero.

    Coarse meshes oscillate at low viscosity.

    Args:
        x: The viscosity ν. See `BURGERS_BOUNDS`.
        mesh: Elements in space, and steps in time.
        points: Side of the recorded (time, space) grid.
    """
    x = check_request(x, 1, mesh)
    start = jnp.sin(jnp.pi * jnp.asarray(nodes(mesh)) / 2)
    return jax.lax.map(lambda row: record(solve_burgers(row[0], start, mesh), nodes(mesh), points), x)
