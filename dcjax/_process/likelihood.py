"""The marginal likelihood of one process: plainly, and with its derivatives in closed form.

The work on n × n matrices is one compiled program. The vectors before and after it are small algebra, whose many
operations would take several times as long to compile.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax import gp, kernels
from dcjax._process.curvature import Information, information_from, rows_kept
from dcjax._process.kernel import Embedding, Kernel, all_terms, bend_derivative, embed, jitter, nugget, stationary_part
from dcjax._process.priors import Prior
from dcjax._runtime.arrays import namespace
from dcjax._runtime.compiling import each_through_xla, jit_unless_numpy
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
    """The loss at some hyperparameters, with its derivatives."""

    theta: Float[Any, "*batch p"]
    loss: Float[Any, "*batch"]
    gradient: Float[Any, "*batch p"]
    information: Information


class _Problem(NamedTuple):
    """A training set under one kernel."""

    embedding: Embedding
    live: Float[Any, "*batch n"]
    noise: Float[Any, "*batch n"]
    targets: Float[Any, "*batch n columns"]
    columns: Float[Any, "*batch"]


class _Solved(NamedTuple):
    """The result of factorising a kernel matrix."""

    log_likelihood: Float[Any, "*batch"]
    whitener: Float[Any, "*batch n n"]
    alpha: Float[Any, "*batch n columns"]


def _problem(kernel: Kernel, data: TrainingSet) -> _Problem:
    u, live, embedding = data.points, data.live, embed(kernel, data.points)
    noise = (nugget(kernel, u, live.shape[-1]) + data.known_noise) * live
    embedding = embedding._replace(trend=embedding.trend * live[..., None])
    return _Problem(embedding, live, noise, data.targets, data.columns)


def _solve(problem: _Problem) -> _Solved:
    """The Cholesky marginal likelihood."""
    embedding, live, noise, targets, columns = problem
    matrix = all_terms(embedding, embedding) * jnp.outer(live, live)
    matrix += jnp.where(jnp.eye(len(live), dtype=bool), (noise + (1 - live))[None], 0)
    factor = gp.factorise(matrix.T)  # The same matrix, already in LAPACK's layout.
    white, alpha = gp.solve(factor, targets)
    return _Solved(gp.log_density(factor, white, live.sum(), columns), gp.invert(factor), alpha)


def _loss(kernel: Kernel, data: TrainingSet, log_likelihood: Any, certainty: Float[Any, "*batch n"]) -> Any:
    """The negative log marginal likelihood, plus the priors' penalty. A run's certainty is its noise times K⁻¹."""
    xp = namespace(certainty)
    # No run is more certain than its noise, unless rounding has left the matrix nearly singular. The determinant
    # would reward that, and the predictions suffer. Without rounding this term is zero, so it has no gradient.
    return data.prior.loss(kernel.theta) - log_likelihood + data.columns * xp.log(xp.maximum(certainty, 1)).sum(-1)


class _Partials(NamedTuple):
    """The vectors from which every ∂K/∂θ is made. None is formed, since products with them give all that is needed.

    ∂K by a log precision or a bend is (∂K by the squared distance) ∘ Δposition ∘ Δvelocity, with Δ taken between two
    runs. ∂K by a log slope, or by the log constant, is that variance times the outer product of a column of the trend.
    """

    expanded: Float[Any, "*batch n 3*shapes+1"]
    """Velocity, position, their product and one: the four terms into which Δposition Δvelocity expands."""
    noise: Float[Any, "*batch"]


def _partials(kernel: Kernel, data: TrainingSet, embedding: Embedding) -> _Partials:
    xp, points, by_bend = namespace(embedding), embedding.points, bend_derivative(kernel, data.points)
    position = xp.concatenate([points, points[..., : by_bend.shape[-1]]], axis=-1)
    velocity = xp.concatenate([points, 2 * by_bend], axis=-1)
    expanded = xp.concatenate([velocity, position, position * velocity, xp.ones_like(points[..., :1])], axis=-1)
    return _Partials(expanded, kernel.terms(points.shape[-1]).noise)


def _four_terms(expanded: Float[Any, "*rows 3*shapes+1"]) -> list[Any]:
    shapes = expanded.shape[-1] // 3
    return [expanded[..., start : start + shapes] for start in shapes * np.arange(4)]


def _along_shapes(expanded: Float[Any, "*rows 3*shapes+1"], products: Float[Any, "*rows 3*shapes+1"]) -> Any:
    """The row sums of M ∘ Δposition ∘ Δvelocity, from M @ expanded."""
    (velocity, position, both, _), (of_velocity, of_position, of_both, of_one) = map(_four_terms, (expanded, products))
    return both * of_one - position * of_velocity - velocity * of_position + of_both


class _Products(NamedTuple):
    """What an evaluation needs of the matrices. The first four are of K⁻¹ − ααᵀ, and make the gradient."""

    by_distance: Float[Any, "*batch n 3*shapes+1"]
    trend: Float[Any, "*batch n width+1"]
    stationary: Float[Any, "*batch n 1"]
    diagonal: Float[Any, "*batch n"]
    precision: Float[Any, "*batch n"]
    """The diagonal of K⁻¹."""
    information: Information
    log_likelihood: Float[Any, "*batch"]


def _matrix_work(problem: _Problem, partials: _Partials) -> tuple[_Solved, _Products]:
    """The one program that training compiles for each shape."""
    solved, embedding, runs = _solve(problem), problem.embedding, len(problem.live)
    stationary = stationary_part(embedding, embedding) * jnp.outer(problem.live, problem.live)
    squared = kernels.squared_distance(embedding.points, embedding.points)
    relative = kernels.correlation_derivative(squared, embedding.family)
    by_distance = jnp.where(jnp.eye(runs, dtype=bool), 0, stationary * relative)
    precision = gp.precision_from(solved.whitener)
    weight = problem.columns * precision - dot(solved.alpha, solved.alpha.T)
    return solved, _Products(
        by_distance=dot(weight * by_distance, partials.expanded),
        trend=dot(weight, embedding.trend),
        stationary=dot(weight * stationary, partials.expanded[:, -1:]),
        diagonal=jnp.diag(weight),
        precision=jnp.diag(precision),
        information=_information(solved, embedding, stationary, by_distance, partials),
        log_likelihood=solved.log_likelihood,
    )


def _information(
    solved: _Solved, embedding: Embedding, stationary: Array, by_distance: Array, partials: _Partials
) -> Information:
    """½ Vᵀ K⁻¹ V, where V has the columns ∂K α: the average information (Gilmour, Thompson and Cullis, 1995)."""
    runs, columns = solved.alpha.shape
    alpha = solved.alpha.reshape(runs, -1, min(CURVATURE_COLUMNS, columns)).sum(1) * 0.5**0.5  # Its square is the ½.
    expanded, each = partials.expanded[:, None], alpha[:, :, None]
    products = dot(by_distance, (expanded * each).reshape(runs, -1)).reshape(*alpha.shape, -1)
    by_trend = embedding.trend[:, None] * (dot(alpha.T, embedding.trend) * embedding.trend_variances)[None]
    by_amplitude = dot(stationary, alpha)[..., None] + jitter(alpha.dtype, runs) * embedding.amplitude * each
    by_shape, by_noise = _along_shapes(expanded, products), partials.noise * each
    moves = jnp.concatenate([by_shape, by_trend[..., :-1], by_amplitude, by_trend[..., -1:], by_noise], axis=2)
    white = dot(solved.whitener, moves.reshape(runs, -1)).reshape(-1, moves.shape[2])
    return information_from(white)


def no_information(kernel: Kernel, data: TrainingSet) -> Information:
    """Zeros, in the shape that `evaluate` gives."""
    (*batch, size), (runs, columns) = kernel.theta.shape, data.targets.shape[-2:]
    rows = rows_kept(runs * min(CURVATURE_COLUMNS, columns), size)
    return namespace(kernel, data).zeros((*batch, rows, size), kernel.theta.dtype)


def _gradient(products: _Products, problem: _Problem, partials: _Partials) -> Float[Any, "*batch p"]:
    """½ tr((K⁻¹ − ααᵀ) ∂K) (Rasmussen and Williams, 2006, eq. 5.9)."""
    trend, diagonal = problem.embedding.trend, (products.diagonal * problem.live)[..., None]
    # The jitter is a share of the diagonal, so it moves with every term.
    through_jitter = jitter(diagonal.dtype, diagonal.shape[-2]) * diagonal
    by_shape = _along_shapes(partials.expanded, products.by_distance).sum(-2)
    by_trend = (problem.embedding.trend_variances * trend * (products.trend + through_jitter * trend)).sum(-2)
    by_amplitude = products.stationary.sum(-2) + problem.embedding.amplitude[..., None] * through_jitter.sum(-2)
    by_noise = partials.noise[..., None] * diagonal.sum(-2)
    by_term = [by_shape, by_trend[..., :-1], by_amplitude, by_trend[..., -1:], by_noise]
    return namespace(products).concatenate(by_term, axis=-1) / 2


@jit_unless_numpy
def evaluate(kernel: Kernel, data: TrainingSet) -> Evaluation:
    """The loss with its gradient and information. It is infinite, and they are zero, where the factorisation fails.

    It takes one traced process, or a stack of NumPy's, over which Python's time for each operation is shared.
    """
    xp, problem = namespace(kernel, data), _problem(kernel, data)
    partials = _partials(kernel, data, problem.embedding)
    products = each_through_xla(_matrix_work, problem, partials, part=1, rows=data.live.shape[-1])
    loss = _loss(kernel, data, products.log_likelihood, products.precision * problem.noise)
    gradient = _gradient(products, problem, partials) + data.prior.gradient(kernel.theta)
    sound = xp.isfinite(loss + gradient.sum(-1) + products.information.sum((-2, -1)))
    information = xp.where(sound[..., None, None], products.information, 0)
    return Evaluation(kernel.theta, xp.where(sound, loss, xp.inf), xp.where(sound[..., None], gradient, 0), information)


@jit_unless_numpy
def negative_log_posterior(kernel: Kernel, data: TrainingSet) -> Factorisation:
    """The loss that training minimises, with its factorisation. It takes what `evaluate` takes."""
    xp, problem = namespace(kernel, data), _problem(kernel, data)
    if xp is np:  # Through the program that training has already compiled.
        partials = _partials(kernel, data, problem.embedding)
        solved = each_through_xla(_matrix_work, problem, partials, part=0, rows=data.live.shape[-1])
    else:
        solved = _solve(problem)
    precision = (solved.whitener**2).sum(-2)
    loss = _loss(kernel, data, solved.log_likelihood, precision * problem.noise)
    return Factorisation(loss, solved.whitener, problem.noise, solved.alpha)


def worthwhile_fall(data: TrainingSet) -> Float[Any, "*batch"]:
    """The least fall in the loss that is worth another step."""
    return TOLERANCE * data.columns * data.live.sum(-1)


def calibrated_scale(mean_squared_score: Float[Any, "*shape"], runs: Any) -> Float[Any, "*shape"]:
    """The factor on a variance that matches it to the leave-one-out errors (Bachoc, 2013), allowing for `OPTIMISM`."""
    return mean_squared_score.clip(min=1e-12) * (1 + OPTIMISM / runs) * (1 + HEAVY_TAIL / (runs - 1) ** 2)
