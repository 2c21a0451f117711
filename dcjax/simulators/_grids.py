"""What every solver does at its two ends: check the request, and record onto a fixed grid."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


def check_request(x: ArrayLike, inputs: int, mesh: int) -> Float[Array, "runs inputs"]:
    """The inputs as a float matrix, once they and the mesh size are known to make sense."""
    x = jnp.asarray(x, dtype=float)
    if x.ndim != 2 or x.shape[1] != inputs:
        raise ValueError(f"x has shape {x.shape}; pass one row a run, as (runs, {inputs}).")
    if mesh < 4:
        raise ValueError(f"mesh is {mesh}; use at least 4 cells a side.")
    return x


def nodes(cells: int) -> Float[np.ndarray, " cells+1"]:
    """Cell edges on the unit interval."""
    return np.linspace(0.0, 1.0, cells + 1)


def centres(cells: int) -> Float[np.ndarray, " cells"]:
    """Cell centres on the unit interval."""
    return (np.arange(cells) + 0.5) / cells


def record(
    field: Float[Array, "rows columns"], at: Float[np.ndarray, " _"], points: int, at_rows: np.ndarray | None = None
) -> Float[Array, "points points"]:
    """Bilinear interpolation of a field, known at positions `at`, to a regular grid on the unit square."""

    def weights(known: np.ndarray) -> Array:
        grid = np.linspace(0.0, 1.0, points)
        return jnp.asarray(np.stack([np.interp(grid, known, hat) for hat in np.eye(len(known))], axis=1))

    return jnp.linalg.multi_dot(
        [weights(at if at_rows is None else at_rows), field, weights(at).T], precision="highest"
    )


def second_difference(size: int, cells: int, corner: float) -> Float[np.ndarray, "size size"]:
    """Minus the 1-D Laplacian. `corner` is 1 for a Neumann wall, 2 for Dirichlet on a node, 3 between nodes."""
    matrix = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    matrix[0, 0] = matrix[-1, -1] = corner
    return matrix * cells**2
