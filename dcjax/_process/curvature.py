"""The curvature of a process's loss, which is its information matrix WᵀW plus the prior's precision.

With hundreds of inputs there are more hyperparameters than rows of W. The information is then kept as W itself, and
nothing of size p × p is formed.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from dcjax._process.priors import Prior
from dcjax._runtime.arrays import namespace
from dcjax.gp import dot

# Up to this many hyperparameters the matrix is cheap, and solving with it keeps more digits.
FEW_HYPERPARAMETERS = 256
Information = Float[Any, "*batch rows p"]
"""WᵀW if it is square, and otherwise W."""


def rows_kept(rows: int, size: int) -> int:
    """Of the information, from a W with this many rows and `size` hyperparameters."""
    return rows if size > max(rows, FEW_HYPERPARAMETERS) else size


def information_from(root: Float[Array, "rows p"]) -> Information:
    """In its smaller form."""
    return root if rows_kept(*root.shape) < root.shape[1] else dot(root.T, root)


def _is_root(information: Information) -> bool:
    return information.shape[-2] < information.shape[-1]


def curvature_diagonal(information: Information, prior: Prior) -> Float[Any, "*batch p"]:
    """The curvature along each axis."""
    own = (information**2).sum(-2) if _is_root(information) else information.diagonal(axis1=-2, axis2=-1)
    return own + prior.precision - (prior.shared**2).sum(-2)


def solve_curvature(
    information: Information,
    prior: Prior,
    free: Bool[Any, "*batch p"],
    ridge: Float[Any, "*batch p"],
    right: Float[Any, "*batch p"],
) -> Float[Any, "*batch p"]:
    """(Curvature + diag(ridge))⁻¹ right, along the free axes alone. The others get zero."""
    xp, diagonal = namespace(information, prior), prior.precision + ridge
    if not _is_root(information):
        coupled = (information - prior.shared.mT @ prior.shared) * (free[..., None] & free[..., None, :])
        system = coupled + xp.eye(free.shape[-1], dtype=ridge.dtype) * diagonal[..., None]
        return xp.linalg.solve(system, (right * free)[..., None])[..., 0]
    # Woodbury's identity. Scaled to a unit diagonal, the system is I + Gᵀ diag(signs) G.
    scale = free / xp.sqrt(diagonal)
    rows = xp.concatenate([information, prior.shared], axis=-2) * scale[..., None, :]
    signs = np.repeat([1, -1], [information.shape[-2], prior.shared.shape[-2]]).astype(ridge.dtype)
    scaled = (right * scale)[..., None]
    correction = rows.mT @ xp.linalg.solve(rows @ rows.mT + np.diag(signs), rows @ scaled)
    return (scaled - correction)[..., 0] * scale
