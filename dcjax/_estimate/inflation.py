"""What the uncertainty of ρ adds to a level's variance.

An error in ρ matters only through the part of a lower field that the kernel cannot predict from the level's own runs.
That part is measured at runs of the level below, which cover the box where a few fine runs may not.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._estimate.link import spread_and_columns
from dcjax._estimate.state import LevelModel
from dcjax._model.posterior import Posterior, cross_covariance, kernels_alone, prior_variances, whitened
from dcjax._runtime.arrays import as_working, largest, namespace, ratio
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.padding import bucket
from dcjax.gp import conditional_variance

# ρ can absorb the one difference between two numbers, which then says nothing of the discrepancy. So the error is at
# least this share of the field's spread, and each further number lowers that floor by the second factor.
LEAST_ERROR, FALL = 0.5, 0.15


def _probes(model: LevelModel) -> tuple[Float[Any, "probes width"], Float[Any, "probes lower_latents"]]:
    """Points at runs of the level below, and the lower latents there."""
    below = model.data.lower.fits[-1].model
    xp, count = namespace(model.latents, below.latents), bucket(model.processes.runs)
    rows = np.resize(np.random.default_rng(0).permutation(len(below.latents.values)), count)
    latents = xp.hstack([below.data.lower.latents, below.latents.values])[rows]
    return as_working(xp.hstack([below.data.design.x[rows], latents @ model.feature_map])), latents


def _kriging(posterior: Posterior, points: Float[Any, "probes width"]) -> tuple[Any, Any]:
    """For each kernel, the weights on the runs that predict each probe, and the mean variance that they leave."""
    white = whitened(posterior, cross_covariance(posterior, points))
    prior = prior_variances(posterior, points)
    return white @ posterior.whitener, conditional_variance(prior, white).mean(1)


def link_inflation(model: LevelModel, posterior: Posterior) -> Float[Any, ""]:
    """The mean variance of a dense level with the uncertainty of ρ, over that without."""
    lower, sizes, (points, latents) = model.data.lower, model.latents.sizes, _probes(model)
    xp, count, centre = namespace(points, posterior), len(lower.latents), lower.latents.mean(0)
    first, shares = np.array(posterior.kernel_index)[:, 0], posterior.weights[:, 0]
    kriging, variance = (part[first] for part in through_xla(_kriging, kernels_alone(posterior), points, small=True))
    derivatives = [] if model.data.derivatives is None else [model.data.derivatives.lower_latents]
    seen = xp.vstack([lower.latents - centre, *derivatives])
    unexplained = latents - centre - kriging[..., : len(seen)] @ seen
    # The axes are: candidate, lower level, probe, coordinate.
    fields = unexplained[:, None] @ ratio(xp.stack(lower.loadings), sizes[0])
    added = shares @ (xp.einsum("cipk,cjpk->cij", fields, fields) * model.link.covariance).sum((1, 2)) / len(points)
    least_noise = -largest(-posterior.noise[first, :count].T)
    variance = variance + least_noise
    own = shares @ (variance * (posterior.variance_scale @ ratio(sizes, sizes[0]) ** 2))
    spread, columns = spread_and_columns(model.data, -1)
    least = ratio(LEAST_ERROR * FALL ** ((len(seen) - 1) * columns - 1) * spread, sizes[0]) ** 2
    return xp.maximum(1 + ratio(xp.maximum(added, 0), own), ratio(least, own))
