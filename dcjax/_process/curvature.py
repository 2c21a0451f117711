"""The curvature of a process's loss: the average information WᵀW, plus the prior's precision."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from dcjax import gp
from dcjax._process.derivatives import Tangents, are_derivatives
from dcjax._process.likelihood import Process, learned_noise, smooth_covariance
from dcjax._process.priors import Prior
from dcjax._runtime.arrays import namespace
from dcjax._runtime.loops import in_batches

# An estimate of the curvature needs only about this many values, so the columns are summed into a few groups.
CURVATURE_VALUES, MOST_GROUPS = 288, 8
# The precision of a prior that is as wide as the bounds.
FLATTEST = 0.01


def _group_count(process: Process) -> int:
    runs, columns = process.data.targets.shape
    return min(max(CURVATURE_VALUES // runs, 1), MOST_GROUPS, columns)


def root_shape(process: Process) -> tuple[int, int]:
    """Of the `information_root`."""
    return len(process.data.live) * _group_count(process), len(process.data.prior.mean)


def information_root(process: Process, matrix: Float[Array, "n n"]) -> Float[Array, "rows p"]:
    """W = L⁻¹ V / √2, where V has the columns ∂K α (Gilmour, Thompson and Cullis, 1995)."""
    kernel, data = process
    (runs, columns), count, factor = data.targets.shape, _group_count(process), gp.factorise(matrix.T)
    groups = np.arange(columns)[:, None] % count == np.arange(count)
    alpha = gp.solve(factor, data.targets @ (jnp.sqrt(data.weights / 2)[:, None] * groups))[1]

    def row_of_v(row: tuple[dict[str, Array], Array]) -> Float[Array, "groups p"]:
        own, own_alpha = data._replace(**jax.tree.map(lambda leaf: leaf[None], row[0])), row[1]

        # A row at a time and in reverse, the cost does not grow with the number of hyperparameters.
        def row_of_k_alpha(theta: Array) -> Array:
            moved = kernel.at(theta)
            return smooth_covariance(moved, own, data)[0] @ alpha + learned_noise(Process(moved, own)) * own_alpha

        return jax.jacrev(row_of_k_alpha)(kernel.theta)

    v = in_batches(jax.vmap(row_of_v), (data.by_row, alpha), data.points.size * alpha.shape[1])
    v *= data.live[:, None, None]
    return jnp.nan_to_num(solve_triangular(factor, v.reshape(runs, -1), lower=True).reshape(-1, v.shape[2]))


def effective_number(root: Float[Any, "rows p"], prior: Prior, tangents: Tangents = None) -> Float[Any, ""]:
    """Of the hyperparameters that the values determine, rather than the prior or the derivatives (MacKay, 1992)."""
    xp, free = namespace(root, prior), prior.lower < prior.upper
    root, ties = root * free, prior.ties * free
    information = of_values = root.T @ root
    if tangents is not None:
        own = root * xp.repeat(~are_derivatives(tangents), len(root) // len(tangents))[:, None]
        of_values = own.T @ own
    # A flat prior leaves directions without any curvature, and rounding can leave less than none.
    ridge = FLATTEST + xp.diag(information) * len(free) * np.finfo(root.dtype).eps
    before = xp.diag(prior.precision + ridge) - ties.T @ ties
    return xp.trace(xp.linalg.solve(before + information, of_values))


def solve_curvature(
    root: Float[Array, "rows p"], prior: Prior, free: Bool[Array, " p"], ridge: Float[Array, " p"], right: Array
) -> Float[Array, " p"]:
    """(Curvature + diag(ridge))⁻¹ right, along the free axes alone. The others get zero."""
    diagonal = prior.precision + ridge
    if root.shape[1] <= 4 * len(root):
        system = (root.T @ root - prior.ties.T @ prior.ties) * jnp.outer(free, free) + jnp.diag(diagonal)
        return cho_solve((gp.factorise(system), True), right * free)
    # With hundreds of inputs, Woodbury's identity. Scaled to a unit diagonal, the system is I + Gᵀ diag(signs) G.
    scale = free / jnp.sqrt(diagonal)
    rows, scaled = jnp.vstack([root, prior.ties]) * scale, right * scale
    signs = np.repeat([1, -1], [len(root), len(prior.ties)]).astype(root.dtype)
    return (scaled - rows.T @ jnp.linalg.solve(rows @ rows.T + np.diag(signs), rows @ scaled)) * scale
