"""One trained process, conditioned on its runs, and what it predicts for each run without it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcjax import gp
from dcjax._process.inducing import Conditioned, condition_sparse, sparse_moments
from dcjax._process.likelihood import Process, observed_covariance


class LeaveOneOut(NamedTuple):
    """Each run's latents as predicted without it."""

    mean: Float[Any, "n columns"]
    """With the lower levels' features as they really were."""
    chained: Float[Any, "n columns"]
    """With the features predicted without it too."""
    variance: Float[Any, "n #columns"]
    variogram: Float[Any, "n n"] | None = None
    """The prior variance of the difference between two runs. A sparse process has none."""


def exactly(process: Process, moved: Float[Array, "n width"] | None = None) -> tuple[Conditioned, LeaveOneOut]:
    """The closed form of Dubrule (1983), extended to a point that has `moved` when it is left out."""
    (kernel, data), (matrix, noise) = process, observed_covariance(process)
    factor = gp.factorise(matrix)
    (white, alpha), whitener = gp.solve(factor, data.targets), gp.invert(factor)
    each = jax.vmap(gp.log_density, (None, 1, None))(factor, white, data.live.sum())
    loss = data.prior.loss(kernel.theta) - data.weights @ each
    precision = (whitener**2).sum(0)[:, None]
    misses = alpha / precision
    chained = mean = data.targets - misses
    if moved is not None:
        cross = kernel(moved, data.points) * data.live
        chained = cross @ alpha - (whitener * (whitener @ cross.T)).sum(0)[:, None] * misses
    variances = jnp.diag(matrix)
    conditioned = Conditioned(whitener * data.live, noise, variances, 0 * noise, data.targets, alpha, loss)
    variogram = variances[:, None] + variances[None] - 2 * matrix
    return conditioned, LeaveOneOut(mean, chained, 1 / precision, variogram)


def sparsely(
    process: Process, moved: Float[Array, "n width"] | None, inducing: Float[Array, "m width"]
) -> tuple[Conditioned, LeaveOneOut]:
    """One run among many hardly moves a sparse process, so its fit stands in for leaving the run out."""
    conditioned = condition_sparse(*process, inducing)
    mean, variance = sparse_moments(process.kernel, process.data.points, inducing, conditioned)
    chained = mean if moved is None else sparse_moments(process.kernel, moved, inducing, conditioned)[0]
    return conditioned, LeaveOneOut(mean, chained, variance[:, None])
