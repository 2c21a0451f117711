"""The lid-driven cavity: a staggered grid, explicit advection, implicit diffusion and Chorin's projection.

Arrays are indexed (x, y). `u` lives on the inner vertical faces, `v` on the inner horizontal ones, `p` in the cells.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dcjax.simulators._grids import centres, check_request, record, second_difference

CAVITY_BOUNDS = ((10.0, 0.0), (1000.0, 1.0))
END_TIME = 10.0
STEPS = 5000


class Flow(NamedTuple):
    """The state after a step."""

    u: Float[Array, "cells-1 cells"]
    v: Float[Array, "cells cells-1"]
    p: Float[Array, "cells cells"]


def _spectral_solver(along_x: np.ndarray, along_y: np.ndarray, gain: Callable) -> Callable[[Array], Array]:
    """Apply `gain` of a separable Laplacian in its eigenvectors: an exact solve in four matrix products."""
    (values_x, modes_x), (values_y, modes_y) = np.linalg.eigh(along_x), np.linalg.eigh(along_y)
    factor = gain(jnp.asarray(values_x[:, None] + values_y))
    dot = partial(jnp.matmul, precision="highest")
    return lambda rhs: dot(dot(modes_x, factor * dot(dot(modes_x.T, rhs), modes_y)), modes_y.T)


def _advection(u: Array, v: Array, cells: int) -> tuple[Array, Array]:
    """Central differences of the momentum fluxes. The walls carry none: their normal velocity is zero."""
    corner_flux = (u[:, 1:] + u[:, :-1]) * (v[1:] + v[:-1]) / 4
    u_cell = (jnp.pad(u, ((1, 0), (0, 0))) + jnp.pad(u, ((0, 1), (0, 0)))) / 2
    v_cell = (jnp.pad(v, ((0, 0), (1, 0))) + jnp.pad(v, ((0, 0), (0, 1)))) / 2
    of_u = jnp.diff(u_cell**2, axis=0) + _wall_difference(corner_flux, 1)
    of_v = jnp.diff(v_cell**2, axis=1) + _wall_difference(corner_flux, 0)
    return of_u * cells, of_v * cells


def _wall_difference(inner: Array, axis: int) -> Array:
    """Differences along an axis of a quantity that vanishes on both walls."""
    return jnp.diff(jnp.pad(inner, [(1, 1) if a == axis else (0, 0) for a in range(2)]), axis=axis)


def solve_cavity(
    x: Float[Array, "2"], cells: int, step: float, steps: int, frames: int, observe: Callable[[Flow], Array]
) -> Float[Array, "frames ..."]:
    """Start from rest, and return `observe` of the flow at `frames` evenly spaced times after the start."""
    reynolds, lid = x
    on_faces, in_cells = second_difference(cells - 1, cells, 2), second_difference(cells, cells, 3)
    neumann = second_difference(cells, cells, 1)
    diffuse_u = _spectral_solver(on_faces, in_cells, lambda k: 1 / (1 + step * k / reynolds))
    diffuse_v = _spectral_solver(in_cells, on_faces, lambda k: 1 / (1 + step * k / reynolds))
    # Dropping the constant mode gives the pressure a mean of zero.
    pressure = _spectral_solver(neumann, neumann, lambda k: -1 / (step * k.at[0, 0].set(jnp.inf)))
    drag = jnp.zeros((cells - 1, cells)).at[:, -1].set(2 * lid * cells**2 / reynolds)

    def advance(_: int, flow: Flow) -> Flow:
        of_u, of_v = _advection(flow.u, flow.v, cells)
        u, v = diffuse_u(flow.u + step * (drag - of_u)), diffuse_v(flow.v - step * of_v)
        p = pressure((_wall_difference(u, 0) + _wall_difference(v, 1)) * cells)
        return Flow(u - step * cells * jnp.diff(p, axis=0), v - step * cells * jnp.diff(p, axis=1), p)

    def next_frame(flow: Flow, count: Array) -> tuple[Flow, Array]:
        flow = jax.lax.fori_loop(0, count, advance, flow)
        return flow, observe(flow)

    rest = Flow(jnp.zeros((cells - 1, cells)), jnp.zeros((cells, cells - 1)), jnp.zeros((cells, cells)))
    return jax.lax.scan(next_frame, rest, jnp.asarray(np.diff(np.arange(frames + 1) * steps // frames)))[1]


@partial(jax.jit, static_argnames=("mesh", "points"))
def cavity(x: Float[ArrayLike, "runs 2"], mesh: int, points: int = 100) -> Float[Array, "runs points points points"]:
    """Solve the incompressible Navier–Stokes equations in the unit square up to t = 10, in 5000 steps.

    Args:
        x: The Reynolds number and the speed of the lid. See `CAVITY_BOUNDS`.
        mesh: Cells a side, up to 256: beyond that the fixed time step is unstable.
        points: Side of the recorded (time, y, x) grid of pressures.
    """
    x = check_request(x, 2, mesh)
    if mesh > 256:
        raise ValueError(f"mesh is {mesh}, where {STEPS} time steps are unstable; use at most 256.")

    def observe(flow: Flow) -> Array:
        return record(flow.p.T, centres(mesh), points)

    return jax.lax.map(lambda row: solve_cavity(row, mesh, END_TIME / STEPS, STEPS, points, observe), x)
