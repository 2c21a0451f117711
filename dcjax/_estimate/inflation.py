"""What the uncertainty of ρ adds to a level's variance.

An error in ρ matters only through the part of a lower field that the kernel cannot predict from the level's own runs.
That part is measured at runs of the level below, which cover the box where a few fine runs may not.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcjax._estimate.link import spread_and_columns
from dcjax._estimate.state import LevelModel
from dcjax._model.posterior import Posterior
from dcjax._process.kernel import covariance
from dcjax._runtime.arrays import as_working, namespace, ratio

# ρ can absorb the one difference between two numbers, which then says nothing of the discrepancy. So the error is at
# least this share of the field's spread, and each further number lowers that floor by the second factor.
LEAST_ERROR, FALL = 0.5, 0.15


def _probes(model: LevelModel) -> tuple[Float[Any, "probes width"], Float[Any, "probes lower_latents"]]:
    """Points at runs of the level below, and the lower latents there. Their number spares a compilation."""
    below = model.data.lower.fits[-1].model
    xp, count = namespace(model.latents, below.latents), model.processes.data.points.shape[1]
    rows = np.resize(np.random.default_rng(0).permutation(len(below.latents.values)), count)
    latents = xp.hstack([below.data.lower.latents, below.latents.values])[rows]
    return as_working(xp.hstack([below.data.design.x[rows], latents @ model.feature_map])), latents


def link_inflation(model: LevelModel, posterior: Posterior) -> Float[Any, ""]:
    """The mean variance of a dense level with the uncertainty of ρ, over that without."""
    lower, sizes, (points, latents) = model.data.lower, model.latents.sizes, _probes(model)
    xp, count, centre = namespace(points, posterior), len(lower.latents), lower.latents.mean(0)
    loadings = ratio(xp.stack(lower.loadings), sizes[0])
    added = own = 0
    for candidate, (first, *_) in enumerate(posterior.kernel_index):
        kernel = jax.tree.map(lambda leaf, first=first: leaf[first], posterior.kernels)
        between, whitener = partial(covariance, kernel), posterior.whitener[first, :count, :count]
        white = whitener.astype(float) @ between(points, model.processes.data.points[0])[:, :count].T
        variance = (xp.diag(between(points, points)) - (white**2).sum(0)).clip(0).mean() + posterior.noise[
            first, :count
        ].min()
        unexplained = ((latents - centre - white.T @ whitener @ (lower.latents - centre)) @ loadings).reshape(
            len(loadings), -1
        )
        weight = posterior.weights[candidate, 0]
        added += weight * (model.link.covariance @ unexplained * unexplained).sum() / len(points)
        own += weight * variance * (posterior.variance_scale[candidate] @ ratio(sizes, sizes[0]) ** 2)
    spread, columns = spread_and_columns(model.data, -1)
    least = ratio(LEAST_ERROR * FALL ** ((count - 1) * columns - 1) * spread, sizes[0]) ** 2
    return xp.maximum(1 + ratio(xp.maximum(added, 0), own), ratio(least, own))
