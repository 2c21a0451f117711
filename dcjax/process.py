"""The one kernel that every latent process uses, its likelihood, and Newton's method on that likelihood.

A process sees points `u`: the standardised inputs, then features of the lower levels. Its kernel is

    amplitude · correlation(Σ precisionⱼ (w(u)ⱼ − w(u′)ⱼ)²) + Σ slopeⱼ uⱼ u′ⱼ + constant,

where `w` bends the input axes. Terms are switched off by data, so every model shares the compiled programs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from dcjax import kernels
from dcjax.gp import dot, factorise, invert, precision_from

CURVATURE_COLUMNS = 8
NEWTON_STEPS = 40
# The fall in the loss, for each target value, that is worth another step.
NEWTON_TOLERANCE = 0.001
# Hyperparameters have seen a run that is left out, which flatters its error by about this many runs' worth.
OPTIMISM = 8
LONGEST_STEP = 2.5
# On noise-free data the curvature is overstated. A step that ends with this share of its slope left was too short.
STILL_STEEP = 0.3
MOST_STRETCH = 4


class Terms(NamedTuple):
    """The parts of a hyperparameter vector, in its order. Stored as logarithms, and `bend` as an inverse tanh."""

    precision: Any
    bend: Any
    slope: Any
    amplitude: Any
    constant: Any
    noise: Any

    def packed(self) -> Float[np.ndarray, " p"]:
        """The parts as one vector."""
        return np.hstack(self).astype(float)


def unpack(vector: Float[Any, "*batch p"], width: int) -> Terms:
    """Split hyperparameters for points of this width."""
    return Terms(
        vector[..., :width],
        vector[..., width : -width - 3],
        vector[..., -width - 3 : -3],
        vector[..., -3],
        vector[..., -2],
        vector[..., -1],
    )


class Kernel(NamedTuple):
    """Hyperparameters, which of them are switched on, and whether the correlation is Matérn-5/2."""

    theta: Float[Any, "*batch p"]
    active: Float[Any, "*batch p"]
    matern: Float[Any, "*batch"]

    def terms(self, width: int) -> Terms:
        """The hyperparameters in their natural units."""
        bend = jnp.tanh(unpack(self.theta * self.active, width).bend)
        return unpack(jnp.exp(self.theta) * self.active, width)._replace(bend=bend)


class Problem(NamedTuple):
    """What one kernel is trained on. Rows that are not `live` are padding, and so are columns of zeros."""

    points: Float[Any, "n width"]
    targets: Float[Any, "n columns"]
    live: Float[Any, " n"]
    known_noise: Float[Any, " n"]
    count: Float[Any, ""]
    """How many independent columns the targets are worth."""
    prior_mean: Float[Any, " p"]
    prior_precision: Float[Any, " p"]
    lower: Float[Any, " p"]
    upper: Float[Any, " p"]


class Evaluation(NamedTuple):
    """The negative log posterior at `theta`, and the factorisation it came from."""

    theta: Float[Any, " p"]
    loss: Float[Any, ""]
    gradient: Float[Any, " p"]
    curvature: Float[Any, "p p"]
    whiten: Float[Any, "n n"]
    """The inverse of the Cholesky factor."""
    noise: Float[Any, " n"]
    """All that was added to the diagonal."""
    alpha: Float[Any, "n columns"]


def jitter(dtype: Any, runs: int) -> float:
    """The share of the diagonal that keeps a kernel matrix of this size positive definite."""
    eps = float(np.finfo(dtype).eps)
    # Double precision can afford a margin that also keeps the likelihood smooth. Single precision cannot.
    return eps * max(runs, 64) * (16 if eps < 1e-10 else 0.25)


def _bent(u: Float[Array, "n d"], bend: Float[Array, " d"]) -> Float[Array, "n d"]:
    """A logarithm on [−1, 1] that tends to the identity as `bend` tends to zero, continued straight outside."""
    inside = jnp.clip(u, -1, 1)
    t = bend[None] * inside
    small = jnp.abs(t) < jnp.finfo(u.dtype).eps ** 0.25
    safe = jnp.where(small, 0.5, t)
    ratio = jnp.where(small, 1 - t / 2 + t**2 / 3 - t**3 / 4, jnp.log1p(safe) / safe)
    return inside * ratio + (u - inside) / (1 + t)


def stretched(kernel: Kernel, u: Float[Array, "n width"]) -> Float[Array, "n width"]:
    """Points in the space where the correlation is isotropic with unit length."""
    width = u.shape[1]
    bend = kernel.terms(width).bend
    rate = (jnp.exp(kernel.theta / 2) * kernel.active)[None, :width]
    return jnp.hstack([_bent(u[:, : len(bend)], bend), u[:, len(bend) :]]) * rate


@jax.jit
def covariance(kernel: Kernel, a: Float[Array, "n width"], b: Float[Array, "m width"]) -> Float[Array, "n m"]:
    """The prior covariance, without noise."""
    terms = kernel.terms(a.shape[1])
    squared = kernels.squared_distance(stretched(kernel, a), stretched(kernel, b))
    smooth = terms.amplitude * kernels.correlation(squared, kernel.matern > 0)
    return smooth + kernels.linear(a, b, terms.slope[None]) + terms.constant


def plain_covariance(kernel: Kernel, a: Float[Array, "n width"], b: Float[Array, "m width"]) -> Float[Array, "n m"]:
    """The same, in less time, for a kernel known to be a squared exponential alone."""
    squared = kernels.squared_distance(stretched(kernel, a), stretched(kernel, b))
    return kernel.terms(a.shape[1]).amplitude * jnp.exp(-squared / 2)


def variance(kernel: Kernel, u: Float[Array, "n width"]) -> Float[Array, " n"]:
    """The diagonal of `covariance`."""
    terms = kernel.terms(u.shape[1])
    return terms.amplitude + jnp.sum(u**2 * terms.slope[None], axis=1) + terms.constant


def nugget(kernel: Kernel, u: Float[Array, "n width"], runs: int, dtype: Any = None) -> Float[Array, " n"]:
    """The learned noise plus the jitter for a training set of this size, by default in the points' precision."""
    return kernel.terms(u.shape[1]).noise + jitter(dtype or u.dtype, runs) * variance(kernel, u)


def prior_loss(theta: Float[Array, " p"], problem: Problem) -> Float[Array, ""]:
    """The negative log prior, up to a constant."""
    return jnp.sum(problem.prior_precision * (theta - problem.prior_mean) ** 2) / 2


def evaluate(kernel: Kernel, problem: Problem) -> Evaluation:
    """The loss, its closed-form gradient ½ tr((K⁻¹ − ααᵀ) ∂K), and its average-information curvature ½ Vᵀ K⁻¹ V.

    No ∂K is formed: each is `rate ∘ Δp Δs` or has rank one, so matrix products give both contractions.
    The loss is infinite where the factorisation fails.
    """
    u, live, (runs, width) = problem.points, problem.live, problem.points.shape
    terms, inputs = kernel.terms(width), len(kernel.theta) - 2 * width - 3
    along_bend = jnp.zeros_like(kernel.theta).at[width : width + inputs].set(1)
    a, by_bend = jax.jvp(lambda theta: stretched(kernel._replace(theta=theta), u), (kernel.theta,), (along_bend,))
    squared = kernels.squared_distance(a, a)
    smooth = terms.amplitude * kernels.correlation(squared, kernel.matern > 0) * jnp.outer(live, live)
    trend = jnp.hstack([u * jnp.sqrt(terms.slope)[None], jnp.full((runs, 1), jnp.sqrt(terms.constant))]) * live[:, None]
    noise = (nugget(kernel, u, runs) + problem.known_noise) * live
    identity = jnp.eye(runs, dtype=u.dtype)
    factor = factorise(smooth + dot(trend, trend.T) + identity * (noise + 1 - live)[None])
    whiten = invert(factor)
    # By substitution. Products with the inverse would miss the runs by many times the noise, and bias predictions.
    white = solve_triangular(factor, problem.targets, lower=True)
    alpha = solve_triangular(factor, white, lower=True, trans="T")
    log_volume = jnp.log(jnp.diag(factor)).sum() + live.sum() * jnp.log(2 * jnp.pi) / 2
    loss = jnp.sum(white**2) / 2 + problem.count * log_volume + prior_loss(kernel.theta, problem)
    precision = precision_from(whiten)
    # No run is more certain than its noise, unless rounding has left the matrix nearly singular. The determinant
    # would reward that, and the predictions suffer.
    too_certain = jnp.maximum(jnp.diag(precision) * noise, 1)
    loss += problem.count * jnp.log(too_certain).sum()

    rate = smooth * kernels.correlation_slope(squared, kernel.matern > 0) * (1 - identity)
    p, s = jnp.hstack([a, a[:, :inputs]]), jnp.hstack([a, 2 * by_bend[:, :inputs]])
    weight = problem.count * precision - dot(alpha, alpha.T)
    by_noise = jnp.diag(weight) * live
    weight = weight * (1 + jitter(u.dtype, runs) * identity)
    weighted = weight * rate
    by_trend = jnp.sum(trend * dot(weight, trend), axis=0)
    by_shape = 2 * jnp.sum(p * (s * weighted.sum(1)[:, None] - dot(weighted, s)), axis=0)
    parts = [by_shape, by_trend[:-1], jnp.sum(weight * smooth), by_trend[-1], terms.noise * by_noise.sum()]
    gradient = jnp.hstack(parts) / 2 + problem.prior_precision * (kernel.theta - problem.prior_mean)

    # Sums of independent columns have the same expected curvature, at a fraction of the cost.
    pooled = alpha.reshape(runs, -1, min(CURVATURE_COLUMNS, alpha.shape[1])).sum(1)[:, :, None]
    p, s, trend = p[:, None], s[:, None], trend[:, None]
    stacked = jnp.concatenate([s * pooled, p * pooled, p * s * pooled, pooled], axis=2)
    moved = dot(rate, stacked.reshape(runs, -1)).reshape(stacked.shape)
    k = p.shape[2]
    v_shape = p * s * moved[..., -1:] - p * moved[..., :k] - s * moved[..., k : 2 * k] + moved[..., 2 * k : -1]
    v_trend = trend * jnp.sum(trend * pooled, axis=0, keepdims=True)
    v_amplitude = dot(smooth, pooled[..., 0])[..., None] + jitter(u.dtype, runs) * terms.amplitude * pooled
    v = jnp.concatenate([v_shape, v_trend[..., :-1], v_amplitude, v_trend[..., -1:], terms.noise * pooled], axis=2)
    v = dot(whiten, v.reshape(runs, -1)).reshape(-1, len(gradient))
    curvature = dot(v.T, v) / 2 + jnp.diag(problem.prior_precision)

    sound = jnp.isfinite(loss + gradient.sum() + jnp.trace(curvature))
    gradient, curvature = jnp.where(sound, gradient, 0), jnp.where(sound, curvature, 0)
    return Evaluation(kernel.theta, jnp.where(sound, loss, jnp.inf), gradient, curvature, whiten, noise, alpha)


def worthwhile_gain(problem: Problem) -> Float[Any, "*batch"]:
    """The least fall in the loss that is worth another step."""
    return NEWTON_TOLERANCE * problem.count * problem.live.sum(-1)


def _newton_step(
    best: Evaluation, damping: Array, stretch: Array, problem: Problem
) -> tuple[Float[Array, " p"], Float[Array, ""]]:
    """The next point within the bounds, and the fall in the loss that the quadratic model promises."""
    held = jnp.where(best.gradient > 0, best.theta <= problem.lower, best.theta >= problem.upper)
    free = (~held).astype(best.theta.dtype)
    ridge = damping * (1 + 1e-3 * jnp.diag(best.curvature))
    step = -cho_solve((factorise(best.curvature * jnp.outer(free, free) + jnp.diag(ridge)), True), best.gradient * free)
    promise = -jnp.sum(step * best.gradient) / 2
    step *= jnp.minimum(stretch, LONGEST_STEP / jnp.abs(step).max())
    # A failed factorisation has no gradient to follow, but more noise mends it.
    step = jnp.where(jnp.isfinite(best.loss), step, jnp.zeros_like(step).at[-1].set(2 * LONGEST_STEP))
    promise = jnp.where(jnp.isfinite(best.loss), promise, jnp.inf)
    return jnp.clip(best.theta + step, problem.lower, problem.upper), promise


def descend(kernel: Kernel, problem: Problem, steps: int | Array) -> Evaluation:
    """Up to `steps` damped Newton steps. With none it only evaluates, in the same compiled program."""
    runs, size, dtype = len(problem.live), len(kernel.theta), kernel.theta.dtype

    def unfinished(state: tuple) -> Array:
        taken, _, _, damping, _, promise = state
        return (taken <= steps) & (promise > worthwhile_gain(problem)) & (damping < 1e4)

    def attempt(state: tuple) -> tuple:
        taken, theta, best, damping, stretch, _ = state
        trial = evaluate(kernel._replace(theta=theta), problem)
        better = trial.loss <= best.loss
        moved = theta - best.theta
        short = (taken > 0) & (jnp.sum(trial.gradient * moved) < STILL_STEEP * jnp.sum(best.gradient * moved))
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        damping = jnp.where(better, jnp.maximum(damping / 3, 0.01), jnp.where(stretch > 1, damping, damping * 6 + 0.3))
        stretch = jnp.where(better, jnp.clip(jnp.where(short, 2 * stretch, stretch / 2), 1, MOST_STRETCH), 1)
        theta, promise = _newton_step(best, damping, stretch, problem)
        return taken + 1, theta, best, damping, stretch, promise

    shapes = [(size,), (), (size,), (size, size), (runs, runs), (runs,), problem.targets.shape]
    worst = Evaluation(*(jnp.full(shape, jnp.inf, dtype) for shape in shapes))
    damping, stretch = jnp.asarray(3, dtype), jnp.asarray(1, dtype)
    start = (0, jnp.clip(kernel.theta, problem.lower, problem.upper), worst, damping, stretch, worst.loss)
    return jax.lax.while_loop(unfinished, attempt, start)[2]
