"""The marginal likelihood of one process: plainly, and with its derivatives in closed form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax import gp, kernels
from dcjax._process.kernel import Kernel, Terms, covariance, jitter, nugget, stationary_part, stretched
from dcjax._process.priors import Prior
from dcjax.gp import dot

# The columns are summed into this many for the curvature, which is all that its estimate needs.
CURVATURE_COLUMNS = 8
# The fall in the loss, for each target value, that is worth another step. It moves a typical error by a thousandth.
TOLERANCE = 0.001
# Hyperparameters have seen a run that is left out. As in Akaike's final prediction error, that flatters its error by
# about twice the number that matter over the number of runs. With the choice of ρ and of the weights, about eight do.
OPTIMISM = 16
# A variance from ν = runs − 1 contrasts gives Student's t. This over ν² stands for its tails, which matter up to ν ≈ 4.
HEAVY_TAIL = 4


class TrainingSet(NamedTuple):
    """What one kernel is trained on. Rows that are not `live` are padding, and so are columns of zeros."""

    points: Float[Any, "n width"]
    targets: Float[Any, "n columns"]
    live: Float[Any, " n"]
    known_noise: Float[Any, " n"]
    columns: Float[Any, ""]
    """How many independent columns the targets are worth."""
    prior: Prior


class Factorisation(NamedTuple):
    """The negative log posterior of some hyperparameters, and what it takes to predict with them."""

    loss: Float[Any, ""]
    whitener: Float[Any, "n n"]
    """L⁻¹, the inverse of the Cholesky factor."""
    noise: Float[Any, " n"]
    """All that was added to the diagonal."""
    alpha: Float[Any, "n columns"]


class Evaluation(NamedTuple):
    """A factorisation, with the derivatives of its loss."""

    theta: Float[Any, " p"]
    factorisation: Factorisation
    gradient: Float[Any, " p"]
    curvature: Float[Any, "p p"]


def negative_log_posterior(kernel: Kernel, data: TrainingSet) -> Factorisation:
    """The loss that training minimises: the negative log marginal likelihood, plus the priors' penalty."""
    u, live = data.points, data.live
    noise = (nugget(kernel, u, len(u)) + data.known_noise) * live
    matrix = covariance(kernel, u, u) * jnp.outer(live, live) + jnp.diag(noise + 1 - live)
    factor = gp.factorise(matrix.T)  # The same matrix, already in LAPACK's layout.
    white, alpha = gp.solve(factor, data.targets)
    loss = data.prior.loss(kernel.theta) - gp.log_density(factor, white, live.sum(), data.columns)
    # No run is more certain than its noise, unless rounding has left the matrix nearly singular. The determinant
    # would reward that, and the predictions suffer. Without rounding this term is zero, so it has no gradient.
    whitener = gp.invert(factor)
    too_certain = jnp.maximum(jnp.sum(whitener**2, axis=0) * noise, 1)
    return Factorisation(loss + data.columns * jnp.log(too_certain).sum(), whitener, noise, alpha)


class _Partials(NamedTuple):
    """Every ∂K/∂θ, in factors. None is formed, since matrix products of the factors give all that is needed."""

    stationary: Float[Array, "n n"]
    """∂K by the log amplitude."""
    by_distance: Float[Array, "n n"]
    """∂K by the squared distance."""
    position: Float[Array, "n width+inputs"]
    velocity: Float[Array, "n width+inputs"]
    """∂K by a log precision or a bend is by_distance ∘ Δposition ∘ Δvelocity, with Δ taken between two runs."""
    trend: Float[Array, "n width+1"]
    """∂K by a log slope, or by the log constant, is the outer product of a column with itself."""


def _partials(kernel: Kernel, data: TrainingSet) -> _Partials:
    u, live, (runs, width) = data.points, data.live, data.points.shape
    terms = kernel.terms(width)
    inputs = len(terms.bend)
    along_bend = jnp.zeros_like(kernel.theta).at[width : width + inputs].set(1)
    points, by_bend = jax.jvp(lambda theta: stretched(kernel._replace(theta=theta), u), (kernel.theta,), (along_bend,))
    stationary = stationary_part(kernel, u, u) * jnp.outer(live, live)
    relative = kernels.correlation_derivative(kernels.squared_distance(points, points), kernel.family)
    trend = jnp.hstack([u * jnp.sqrt(terms.slope)[None], jnp.full((runs, 1), jnp.sqrt(terms.constant))])
    return _Partials(
        stationary=stationary,
        by_distance=stationary * relative * (1 - jnp.eye(runs, dtype=u.dtype)),
        position=jnp.hstack([points, points[:, :inputs]]),
        velocity=jnp.hstack([points, 2 * by_bend[:, :inputs]]),
        trend=trend * live[:, None],
    )


def _gradient(partials: _Partials, found: Factorisation, terms: Terms, data: TrainingSet) -> Float[Array, " p"]:
    """½ tr((K⁻¹ − ααᵀ) ∂K) (Rasmussen and Williams, 2006, eq. 5.9)."""
    stationary, by_distance, position, velocity, trend = partials
    weight = data.columns * gp.precision_from(found.whitener) - dot(found.alpha, found.alpha.T)
    by_noise = terms.noise * jnp.sum(jnp.diag(weight) * data.live)
    # The jitter is a share of the diagonal, so it moves with every term.
    weight *= 1 + jitter(weight.dtype, len(weight)) * jnp.eye(len(weight), dtype=weight.dtype)
    weighted = weight * by_distance
    by_shape = 2 * jnp.sum(position * (velocity * weighted.sum(1)[:, None] - dot(weighted, velocity)), axis=0)
    by_trend = jnp.sum(trend * dot(weight, trend), axis=0)
    return jnp.hstack([by_shape, by_trend[:-1], jnp.sum(weight * stationary), by_trend[-1], by_noise]) / 2


def _curvature(partials: _Partials, found: Factorisation, terms: Terms) -> Float[Array, "p p"]:
    """The average information ½ Vᵀ K⁻¹ V, where V has the columns ∂K α (Gilmour, Thompson and Cullis, 1995)."""
    runs, columns = found.alpha.shape
    alpha = found.alpha.reshape(runs, -1, min(CURVATURE_COLUMNS, columns)).sum(1)[:, :, None]
    position, velocity, trend = partials.position[:, None], partials.velocity[:, None], partials.trend[:, None]
    # Δposition Δvelocity expands into four terms, which one product takes at once.
    stacked = jnp.concatenate([velocity * alpha, position * alpha, position * velocity * alpha, alpha], axis=2)
    products = dot(partials.by_distance, stacked.reshape(runs, -1)).reshape(stacked.shape)
    of_velocity, of_position, of_both, of_one = jnp.split(products, position.shape[2] * np.arange(1, 4), axis=2)
    by_shape = position * velocity * of_one - position * of_velocity - velocity * of_position + of_both
    by_trend = trend * jnp.sum(trend * alpha, axis=0, keepdims=True)
    by_amplitude = dot(partials.stationary, alpha[..., 0])[..., None]
    by_amplitude += jitter(alpha.dtype, runs) * terms.amplitude * alpha
    moves = jnp.concatenate([by_shape, by_trend[..., :-1], by_amplitude, by_trend[..., -1:], terms.noise * alpha], 2)
    white = dot(found.whitener, moves.reshape(runs, -1)).reshape(-1, moves.shape[2])
    return dot(white.T, white) / 2


@jax.jit
def evaluate(kernel: Kernel, data: TrainingSet) -> Evaluation:
    """The loss with its gradient and curvature. It is infinite, and they are zero, where the factorisation fails."""
    found, partials = negative_log_posterior(kernel, data), _partials(kernel, data)
    terms, prior = kernel.terms(data.points.shape[1]), data.prior
    gradient = _gradient(partials, found, terms, data) + dot(prior.precision, kernel.theta - prior.mean)
    curvature = _curvature(partials, found, terms) + prior.precision
    sound = jnp.isfinite(found.loss + gradient.sum() + jnp.trace(curvature))
    found = found._replace(loss=jnp.where(sound, found.loss, jnp.inf))
    return Evaluation(kernel.theta, found, jnp.where(sound, gradient, 0), jnp.where(sound, curvature, 0))


def worthwhile_fall(data: TrainingSet) -> Float[Any, "*batch"]:
    """The least fall in the loss that is worth another step."""
    return TOLERANCE * data.columns * data.live.sum(-1)


def calibrated_scale(mean_squared_score: Float[Any, "*shape"], runs: Any) -> Float[Any, "*shape"]:
    """The factor on a variance that matches it to the leave-one-out errors (Bachoc, 2013), allowing for `OPTIMISM`."""
    return mean_squared_score.clip(min=1e-12) * (1 + OPTIMISM / runs) * (1 + HEAVY_TAIL / (runs - 1) ** 2)
