"""One trained process, conditioned on its runs, and what it predicts for each run without it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcjax import gp
from dcjax._process.inducing import Conditioned, condition_sparse, sparse_moments
from dcjax._process.likelihood import Process, observed_covariance

# Hyperparameters have seen a run that is left out. As in Akaike's final prediction error, that flatters its error by
# about twice the number that matter over the number of runs. With the choice of ρ and of the weights, about eight do.
OPTIMISM = 16
# A variance from ν = runs − 1 contrasts gives Student's t. This over ν² stands for its tails, which matter up to ν ≈ 4.
HEAVY_TAIL = 4


class LeaveOneOut(NamedTuple):
    """Each run's latents as predicted without it."""

    mean: Float[Any, "n columns"]
    """With the lower levels' features as they really were."""
    chained: Float[Any, "n columns"]
    """With the features predicted without it too."""
    variance: Float[Any, "n #columns"]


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
    conditioned = Conditioned(whitener * data.live, noise, jnp.zeros_like(noise), data.targets, alpha, loss)
    return conditioned, LeaveOneOut(mean, chained, 1 / precision)


def sparsely(
    process: Process, moved: Float[Array, "n width"] | None, inducing: Float[Array, "m width"]
) -> tuple[Conditioned, LeaveOneOut]:
    """One run among many hardly moves a sparse process, so its fit stands in for leaving the run out."""
    conditioned = condition_sparse(*process, inducing)
    mean, variance = sparse_moments(process.kernel, process.data.points, inducing, conditioned)
    chained = mean if moved is None else sparse_moments(process.kernel, moved, inducing, conditioned)[0]
    return conditioned, LeaveOneOut(mean, chained, variance[:, None])


def calibrated_scale(mean_squared_score: Float[Any, "*shape"], runs: Any) -> Float[Any, "*shape"]:
    """The factor on a variance that matches it to the leave-one-out errors (Bachoc, 2013), allowing for `OPTIMISM`."""
    return mean_squared_score.clip(min=1e-12) * (1 + OPTIMISM / runs) * (1 + HEAVY_TAIL / (runs - 1) ** 2)
