"""A process with many runs, through inducing points (Titsias, 2009)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from dcjax._process.kernel import NoisyKernel, jitter, prior_variance
from dcjax._process.likelihood import Process, TrainingSet
from dcjax._process.optimize import minimise_in_batches
from dcjax.gp import cholesky, conditional_variance, dot, factorise, invert, log_density, solve

# The joint run on a subset has done most of the training, so a short run of Adam is enough.
BATCH = 512
STEPS = 24
RATE = 0.15


class Conditioned(NamedTuple):
    """One process, in the form that a model stores."""

    whitener: Float[Any, "m m"]
    noise: Float[Any, " m"]
    variances: Float[Any, " m"]
    inducing_std: Float[Any, " m"]
    targets: Float[Any, "m columns"]
    alpha: Float[Any, "m columns"]
    loss: Float[Any, ""]


@partial(jax.jit, static_argnames="count")
def spread_out(x: Float[Array, "n inputs"], count: int) -> Int[Array, " count"]:
    """Rows that fill the space: each is the farthest from those before it (Gonzalez, 1985)."""

    def choose(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        row, distance = state
        distance = jnp.minimum(distance, jnp.sum((x - x[row][None]) ** 2, axis=1))
        return (distance.argmax(), distance), row

    return jax.lax.scan(choose, (jnp.asarray(0, int), jnp.full_like(x[:, 0], jnp.inf)), length=count)[1]


def _inducing_covariance(kernel: NoisyKernel, inducing: Float[Array, "m width"]) -> tuple[Array, Array]:
    added = jitter(inducing.dtype, len(inducing)) * prior_variance(kernel, inducing)
    return kernel(inducing, inducing) + jnp.diag(added), added


def _project(
    kernel: NoisyKernel, data: TrainingSet, inducing: Array, factor: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """The rows' whitened covariance with the inducing points, their noise, and the variance that is not explained."""
    u = data.points[rows]
    white = solve_triangular(factor, kernel(inducing, u), lower=True)
    noise = kernel.nugget(u, len(inducing)) + data.known_noise[rows]
    return white, noise, conditional_variance(prior_variance(kernel, u), white.T)


def bound(
    kernel: NoisyKernel, data: TrainingSet, inducing: Float[Array, "m width"], rows: Int[Array, " batch"]
) -> Float[Array, ""]:
    """An upper bound on the negative log likelihood of some rows; exact if they are all inducing points."""
    white, noise, lost = _project(kernel, data, inducing, factorise(_inducing_covariance(kernel, inducing)[0]), rows)
    factor = factorise(dot(white.T, white) + jnp.diag(noise))
    each = jax.vmap(log_density, (None, 1, None))(factor, solve(factor, data.targets[rows])[0], len(rows))
    return data.weights @ (jnp.sum(lost / noise) / 2 - each)


def minibatches(runs: int) -> Int[np.ndarray, "steps batch"]:
    """The rows of each training step."""
    rng = np.random.default_rng(0)
    return np.stack([rng.choice(runs, min(runs, BATCH), replace=False) for _ in range(STEPS)])


def train_sparse(
    process: Process, inducing: Float[Array, "m width"], batches: Int[Array, "steps batch"]
) -> Float[Array, " p"]:
    """Hyperparameters from minibatch steps on the bound."""
    kernel, data = process
    factor = cholesky(_inducing_covariance(kernel, inducing)[0])[0]
    lost = _project(kernel, data, inducing, factor, batches[0])[2].mean()
    # The bound wants at least as much noise as the inducing points lose, which small steps would take long to find.
    start = jnp.clip(kernel.theta.at[-1].max(jnp.log(lost)), data.prior.lower, data.prior.upper)

    def loss(theta: Array, rows: Array) -> Array:
        return bound(kernel.at(theta), data, inducing, rows) + data.prior.loss(theta)

    # Adam's steps suit logarithms, and can throw off a hyperparameter that is known sharply, such as a period.
    found = jnp.stack([start, minimise_in_batches(loss, start, (data.prior.lower, data.prior.upper), batches, RATE)])
    return found[jnp.nan_to_num(jax.lax.map(lambda theta: loss(theta, batches[0]), found), nan=jnp.inf).argmin()]


def condition_sparse(kernel: NoisyKernel, data: TrainingSet, inducing: Float[Array, "m width"]) -> Conditioned:
    """The optimal posterior given all rows, by a running QR factorisation: normal equations lose too many digits."""
    size, runs = len(inducing), len(data.points)
    prior, least_noise = _inducing_covariance(kernel, inducing)
    factor, added = cholesky(prior)

    def absorb(triangle: Array, rows: Array) -> tuple[Array, Array]:
        white, noise, lost = _project(kernel, data, inducing, factor, rows % runs)
        live = (rows < runs) * data.live[rows % runs]
        new = jnp.hstack([white.T, data.targets[rows % runs]]) * (live / jnp.sqrt(noise))[:, None]
        return jnp.linalg.qr(jnp.vstack([triangle, new]), mode="r"), jnp.sum(
            live * (jnp.log(2 * jnp.pi * noise) + lost / noise)
        )

    batch = min(runs, 4 * BATCH)
    rows = jnp.arange(runs + -runs % batch).reshape(-1, batch)
    start = jnp.pad(jnp.eye(size, dtype=prior.dtype), (0, data.targets.shape[1]))
    whole, volumes = jax.lax.scan(absorb, start, rows)
    triangle = whole[:size]
    _, sizes, rotation = jnp.linalg.svd(triangle[:, :size])
    inducing_std, inverse = jnp.minimum(1 / sizes, 1), invert(factor)
    alpha = solve_triangular(factor, solve_triangular(triangle[:, :size], triangle[:, size:]), lower=True, trans="T")
    whitener = jnp.sqrt(1 - inducing_std**2)[:, None] * dot(rotation, inverse)
    loss = data.weights @ ((whole[size:, size:] ** 2).sum(0) / 2 + volumes.sum() / 2 + jnp.log(sizes).sum())
    noise, loss = least_noise + added * jnp.diag(prior), loss + data.prior.loss(kernel.theta)
    return Conditioned(whitener, noise, jnp.diag(prior) + noise, inducing_std, dot(prior, alpha), alpha, loss)


def sparse_moments(
    kernel: NoisyKernel, u: Float[Array, "n width"], inducing: Float[Array, "m width"], posterior: Conditioned
) -> tuple[Float[Array, "n columns"], Float[Array, " n"]]:
    """The posterior mean and variance, noise included."""
    cross = kernel(u, inducing)
    left = conditional_variance(prior_variance(kernel, u), dot(cross, posterior.whitener.T))
    return dot(cross, posterior.alpha), left + kernel.nugget(u, len(inducing))
