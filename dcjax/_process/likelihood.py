"""The marginal likelihood of one process: plainly, and with its derivatives in closed form.

The work on n × n matrices is one compiled program. The vectors before and after it are small algebra, whose many
operations would take several times as long to compile.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax import gp, kernels
from dcjax._process.kernel import Embedding, Kernel, all_terms, bend_derivative, embed, jitter, nugget, stationary_part
from dcjax._process.priors import Prior
from dcjax._runtime.arrays import namespace
from dcjax._runtime.compiling import jit_unless_numpy, through_xla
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


class _Problem(NamedTuple):
    """A training set under one kernel."""

    embedding: Embedding
    live: Float[Any, " n"]
    diagonal: Float[Any, " n"]
    targets: Float[Any, "n columns"]
    columns: Float[Any, ""]


class _Solved(NamedTuple):
    """The result of factorising a kernel matrix."""

    log_likelihood: Float[Any, ""]
    whitener: Float[Any, "n n"]
    alpha: Float[Any, "n columns"]


def _problem(kernel: Kernel, data: TrainingSet) -> tuple[_Problem, Float[Any, " n"]]:
    """Also the noise of each run."""
    u, live, embedding = data.points, data.live, embed(kernel, data.points)
    noise = (nugget(kernel, u, len(u)) + data.known_noise) * live
    embedding = embedding._replace(trend=embedding.trend * live[:, None])
    return _Problem(embedding, live, noise + (1 - live), data.targets, data.columns), noise


def _solve(problem: _Problem) -> _Solved:
    """The Cholesky marginal likelihood."""
    embedding, live, diagonal, targets, columns = problem
    matrix = all_terms(embedding, embedding) * jnp.outer(live, live)
    matrix += jnp.where(jnp.eye(len(live), dtype=bool), diagonal[None], 0)
    factor = gp.factorise(matrix.T)  # The same matrix, already in LAPACK's layout.
    white, alpha = gp.solve(factor, targets)
    return _Solved(gp.log_density(factor, white, live.sum(), columns), gp.invert(factor), alpha)


def _factorisation(kernel: Kernel, data: TrainingSet, solved: _Solved, noise: Float[Any, " n"]) -> Factorisation:
    xp = namespace(solved)
    # No run is more certain than its noise, unless rounding has left the matrix nearly singular. The determinant
    # would reward that, and the predictions suffer. Without rounding this term is zero, so it has no gradient.
    too_certain = xp.maximum(xp.einsum("ij,ij->j", solved.whitener, solved.whitener) * noise, 1)
    loss = data.prior.loss(kernel.theta) - solved.log_likelihood + data.columns * xp.log(too_certain).sum()
    return Factorisation(loss, solved.whitener, noise, solved.alpha)


def negative_log_posterior(kernel: Kernel, data: TrainingSet) -> Factorisation:
    """The loss that training minimises: the negative log marginal likelihood, plus the priors' penalty."""
    problem, noise = _problem(kernel, data)
    return _factorisation(kernel, data, _solve(problem), noise)


class _Partials(NamedTuple):
    """The vectors from which every ∂K/∂θ is made. None is formed, since products with them give all that is needed.

    ∂K by a log precision or a bend is (∂K by the squared distance) ∘ Δposition ∘ Δvelocity, with Δ taken between two
    runs. ∂K by a log slope, or by the log constant, is the outer product of a column of the trend with itself.
    """

    expanded: Float[Any, "n 3*shapes+1"]
    """Velocity, position, their product and one: the four terms into which Δposition Δvelocity expands."""
    noise: Float[Any, ""]


def _partials(kernel: Kernel, data: TrainingSet, embedding: Embedding) -> _Partials:
    xp, points, by_bend = namespace(embedding), embedding.points, bend_derivative(kernel, data.points)
    position, velocity = xp.hstack([points, points[:, : by_bend.shape[1]]]), xp.hstack([points, 2 * by_bend])
    expanded = xp.hstack([velocity, position, position * velocity, xp.ones_like(points[:, :1])])
    return _Partials(expanded, kernel.terms(points.shape[1]).noise)


def _four_terms(expanded: Float[Any, "*rows 3*shapes+1"]) -> list[Any]:
    shapes = expanded.shape[-1] // 3
    return [expanded[..., start : start + shapes] for start in shapes * np.arange(4)]


def _along_shapes(expanded: Float[Any, "*rows 3*shapes+1"], products: Float[Any, "*rows 3*shapes+1"]) -> Any:
    """The row sums of M ∘ Δposition ∘ Δvelocity, from M @ expanded."""
    (velocity, position, both, _), (of_velocity, of_position, of_both, of_one) = map(_four_terms, (expanded, products))
    return both * of_one - position * of_velocity - velocity * of_position + of_both


class _Weighted(NamedTuple):
    """Products of K⁻¹ − ααᵀ, from which the gradient is summed."""

    by_distance: Float[Any, "n 3*shapes+1"]
    trend: Float[Any, "n width+1"]
    stationary: Float[Any, "n 1"]
    diagonal: Float[Any, " n"]


def _solve_with_derivatives(problem: _Problem, partials: _Partials) -> tuple[_Solved, _Weighted, Float[Array, "p p"]]:
    """All the work on matrices: the likelihood, the products for its gradient, and twice its curvature."""
    solved, embedding, runs = _solve(problem), problem.embedding, len(problem.live)
    stationary = stationary_part(embedding, embedding) * jnp.outer(problem.live, problem.live)
    squared = kernels.squared_distance(embedding.points, embedding.points)
    relative = kernels.correlation_derivative(squared, embedding.family)
    by_distance = jnp.where(jnp.eye(runs, dtype=bool), 0, stationary * relative)
    weight = problem.columns * gp.precision_from(solved.whitener) - dot(solved.alpha, solved.alpha.T)
    weighted = _Weighted(
        by_distance=dot(weight * by_distance, partials.expanded),
        trend=dot(weight, embedding.trend),
        stationary=dot(weight * stationary, partials.expanded[:, -1:]),
        diagonal=jnp.diag(weight),
    )
    return solved, weighted, _information(solved, embedding, stationary, by_distance, partials)


def _information(
    solved: _Solved, embedding: Embedding, stationary: Array, by_distance: Array, partials: _Partials
) -> Float[Array, "p p"]:
    """Vᵀ K⁻¹ V, where V has the columns ∂K α: twice the average information (Gilmour, Thompson and Cullis, 1995)."""
    runs, columns = solved.alpha.shape
    alpha = solved.alpha.reshape(runs, -1, min(CURVATURE_COLUMNS, columns)).sum(1)
    expanded, each = partials.expanded[:, None], alpha[:, :, None]
    products = dot(by_distance, (expanded * each).reshape(runs, -1)).reshape(*alpha.shape, -1)
    by_trend = embedding.trend[:, None] * dot(alpha.T, embedding.trend)[None]
    by_amplitude = dot(stationary, alpha)[..., None] + jitter(alpha.dtype, runs) * embedding.amplitude * each
    moves = [_along_shapes(expanded, products), by_trend[..., :-1], by_amplitude, by_trend[..., -1:]]
    moves = jnp.concatenate([*moves, partials.noise * each], axis=2)
    white = dot(solved.whitener, moves.reshape(runs, -1)).reshape(-1, moves.shape[2])
    return dot(white.T, white)


def _gradient(weighted: _Weighted, problem: _Problem, partials: _Partials) -> Float[Any, " p"]:
    """½ tr((K⁻¹ − ααᵀ) ∂K) (Rasmussen and Williams, 2006, eq. 5.9)."""
    trend, diagonal = problem.embedding.trend, weighted.diagonal * problem.live
    # The jitter is a share of the diagonal, so it moves with every term.
    through_jitter = jitter(diagonal.dtype, len(diagonal)) * diagonal
    by_shape = _along_shapes(partials.expanded, weighted.by_distance).sum(0)
    by_trend = (trend * (weighted.trend + through_jitter[:, None] * trend)).sum(0)
    by_amplitude = weighted.stationary.sum() + problem.embedding.amplitude * through_jitter.sum()
    by_term = [by_shape, by_trend[:-1], by_amplitude, by_trend[-1], partials.noise * diagonal.sum()]
    return namespace(weighted).hstack(by_term) / 2


@jit_unless_numpy
def evaluate(kernel: Kernel, data: TrainingSet) -> Evaluation:
    """The loss with its gradient and curvature. It is infinite, and they are zero, where the factorisation fails."""
    xp, prior, (problem, noise) = namespace(kernel, data), data.prior, _problem(kernel, data)
    partials = _partials(kernel, data, problem.embedding)
    solved, weighted, information = through_xla(_solve_with_derivatives, problem, partials, rows=len(noise))
    found = _factorisation(kernel, data, solved, noise)
    gradient = _gradient(weighted, problem, partials) + (prior.precision * (kernel.theta - prior.mean)[None]).sum(1)
    curvature = information / 2 + prior.precision
    sound = xp.isfinite(found.loss + gradient.sum() + xp.trace(curvature))
    found = found._replace(loss=xp.where(sound, found.loss, xp.inf))
    return Evaluation(kernel.theta, found, xp.where(sound, gradient, 0), xp.where(sound, curvature, 0))


def worthwhile_fall(data: TrainingSet) -> Float[Any, "*batch"]:
    """The least fall in the loss that is worth another step."""
    return TOLERANCE * data.columns * data.live.sum(-1)


def calibrated_scale(mean_squared_score: Float[Any, "*shape"], runs: Any) -> Float[Any, "*shape"]:
    """The factor on a variance that matches it to the leave-one-out errors (Bachoc, 2013), allowing for `OPTIMISM`."""
    return mean_squared_score.clip(min=1e-12) * (1 + OPTIMISM / runs) * (1 + HEAVY_TAIL / (runs - 1) ** 2)
