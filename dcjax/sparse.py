"""A process with many runs, through inducing points (Titsias, 2009)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from dcjax import process
from dcjax.gp import cholesky, dot, factorise, invert
from dcjax.optimize import minimise_in_batches
from dcjax.process import Kernel, Problem

BATCH = 512
STEPS = 24
RATE = 0.15


class Conditioned(NamedTuple):
    """A posterior in the form that a bank stores."""

    whiten: Float[Any, "m m"]
    noise: Float[Any, " m"]
    slack: Float[Any, " m"]
    targets: Float[Any, "m columns"]
    alpha: Float[Any, "m columns"]
    loss: Float[Any, ""]


def spread_out(points: Float[np.ndarray, "n width"], count: int) -> Int[np.ndarray, " count"]:
    """Rows that fill the space: each is the farthest from those before it."""
    distance, chosen = np.full(len(points), np.inf), [0]
    for _ in range(min(count, len(points)) - 1):
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(1))
        chosen.append(int(distance.argmax()))
    return np.array(chosen)


def _inducing_covariance(kernel: Kernel, inducing: Float[Array, "m width"]) -> tuple[Array, Array]:
    jitter = process.jitter(inducing.dtype, len(inducing)) * process.variance(kernel, inducing)
    return process.covariance(kernel, inducing, inducing) + jnp.diag(jitter), jitter


def _project(
    kernel: Kernel, problem: Problem, inducing: Array, factor: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """The rows' whitened covariance with the inducing points, their noise, and the variance that is not explained."""
    u = problem.points[rows]
    white = solve_triangular(factor, process.covariance(kernel, inducing, u), lower=True)
    noise = process.nugget(kernel, u, len(inducing)) + problem.known_noise[rows]
    return white, noise, jnp.maximum(process.variance(kernel, u) - jnp.sum(white**2, axis=0), 0)


def bound(
    kernel: Kernel, problem: Problem, inducing: Float[Array, "m width"], rows: Int[Array, " batch"]
) -> Float[Array, ""]:
    """An upper bound on the negative log likelihood of some rows; exact if they are all inducing points."""
    white, noise, lost = _project(kernel, problem, inducing, factorise(_inducing_covariance(kernel, inducing)[0]), rows)
    factor = factorise(dot(white.T, white) + jnp.diag(noise))
    fit = jnp.sum(solve_triangular(factor, problem.targets[rows], lower=True) ** 2)
    volume = 2 * jnp.log(jnp.diag(factor)).sum() + len(rows) * jnp.log(2 * jnp.pi)
    return (fit + problem.count * (volume + jnp.sum(lost / noise))) / 2


@jax.jit
def train(
    kernel: Kernel, problem: Problem, inducing: Float[Array, "m width"], batches: Int[Array, "steps batch"]
) -> Array:
    """Hyperparameters from minibatch steps on the bound."""
    factor = cholesky(_inducing_covariance(kernel, inducing)[0])[0]
    lost = _project(kernel, problem, inducing, factor, batches[0])[2].mean()
    # The bound wants at least as much noise as the inducing points lose, which small steps would take long to find.
    start = jnp.clip(kernel.theta.at[-1].max(jnp.log(lost)), problem.lower, problem.upper)

    def loss(theta: Array, rows: Array) -> Array:
        return bound(kernel._replace(theta=theta), problem, inducing, rows) + process.prior_loss(theta, problem)

    return minimise_in_batches(loss, start, (problem.lower, problem.upper), batches, RATE)


@jax.jit
def condition(kernel: Kernel, problem: Problem, inducing: Float[Array, "m width"]) -> Conditioned:
    """The optimal posterior given all rows, by a running QR factorisation: normal equations lose too many digits."""
    size, runs = len(inducing), len(problem.points)
    prior, jitter = _inducing_covariance(kernel, inducing)
    factor, added = cholesky(prior)

    def absorb(triangle: Array, rows: Array) -> tuple[Array, Array]:
        white, noise, lost = _project(kernel, problem, inducing, factor, rows % runs)
        live = (rows < runs) * problem.live[rows % runs]
        new = jnp.hstack([white.T, problem.targets[rows % runs]]) * (live / jnp.sqrt(noise))[:, None]
        return jnp.linalg.qr(jnp.vstack([triangle, new]), mode="r"), jnp.sum(
            live * (jnp.log(2 * jnp.pi * noise) + lost / noise)
        )

    batch = min(runs, 4 * BATCH)
    rows = jnp.arange(runs + -runs % batch).reshape(-1, batch)
    start = jnp.pad(jnp.eye(size, dtype=prior.dtype), (0, problem.targets.shape[1]))
    whole, volumes = jax.lax.scan(absorb, start, rows)
    triangle = whole[:size]
    _, sizes, rotation = jnp.linalg.svd(triangle[:, :size])
    slack, inverse = jnp.minimum(1 / sizes, 1), invert(factor)
    alpha = solve_triangular(factor, solve_triangular(triangle[:, :size], triangle[:, size:]), lower=True, trans="T")
    whiten = jnp.sqrt(1 - slack**2)[:, None] * dot(rotation, inverse)
    loss = jnp.sum(whole[size:] ** 2) / 2 + problem.count * (volumes.sum() / 2 + jnp.log(sizes).sum())
    noise, loss = jitter + added * jnp.diag(prior), loss + process.prior_loss(kernel.theta, problem)
    return Conditioned(whiten, noise, slack, dot(prior, alpha), alpha, loss)


@jax.jit
def fitted(
    kernel: Kernel, u: Float[Array, "n width"], inducing: Float[Array, "m width"], posterior: Conditioned
) -> tuple[Float[Array, "n columns"], Float[Array, " n"]]:
    """The posterior mean and variance, noise included."""
    cross = process.covariance(kernel, u, inducing)
    left = jnp.maximum(process.variance(kernel, u) - jnp.sum(dot(cross, posterior.whiten.T) ** 2, axis=1), 0)
    return dot(cross, posterior.alpha), left + process.nugget(kernel, u, len(inducing))
