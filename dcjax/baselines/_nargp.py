"""NARGP (Perdikaris et al., 2017) on each principal component."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax import gp, kernels
from dcjax._predict.latents import antithetic
from dcjax._process.kernel import jitter, unpack
from dcjax._process.optimize import minimise_on_host
from dcjax._runtime.arrays import as_working
from dcjax._runtime.threads import in_parallel
from dcjax.baselines._reduction import Data, Predictor, Reduction
from dcjax.baselines._regression import PAPER, as_latents, regress, trained

DRAWS = 64
LOG_BOUNDS = (-30.0, 14.0)
TOLERANCE = 1e-4
Theta = dict[str, Array]


def _covariance(theta: Theta, a: Float[Array, "n inputs+1"], b: Float[Array, "m inputs+1"]) -> Float[Array, "n m"]:
    """k(x, x′) · k(z, z′) + k(x, x′)."""
    terms = jax.tree.map(jnp.exp, theta)
    linked = kernels.squared_exponential(a, b, terms["lengths"], terms["variance"])
    return linked + kernels.squared_exponential(a[:, :-1], b[:, :-1], terms["own_lengths"], terms["own_variance"])


def _observed(theta: Theta, points: Float[Array, "n inputs+1"]) -> Float[Array, "n n"]:
    covariance = _covariance(theta, points, points)
    noise = jnp.exp(theta["noise"]) + jitter(points.dtype, len(points)) * jnp.diag(covariance)
    return covariance + jnp.diag(noise)


@jax.jit
@jax.value_and_grad
def _loss(theta: Theta, points: Float[Array, "n inputs+1"], y: Float[Array, " n"]) -> Float[Array, ""]:
    return -gp.log_marginal_likelihood(_observed(theta, points), y)


@jax.jit
def _posterior(theta: Theta, points: Array, y: Array, new: Float[Array, "m inputs+1"]) -> tuple[Array, Array]:
    prior = jnp.full(len(new), jnp.exp(theta["variance"]) + jnp.exp(theta["own_variance"]))
    return gp.posterior(_observed(theta, points), y, _covariance(theta, new, points), prior)


def _link(points: Float[np.ndarray, "n inputs+1"], values: Float[np.ndarray, " n"]) -> Callable:
    """One level of one score. The product term alone gives the start, and L-BFGS-B adds the second."""
    centre, spread, width = values.mean(), values.std() or 1.0, points.shape[1]
    y = (values - centre) / spread
    alone = unpack(trained(as_latents(points, width - 1, y[:, None])).kernels.theta[0], width)
    points, y = as_working((points, y))
    start = {"lengths": -alone.precision / 2, "variance": alone.amplitude, "noise": alone.noise}
    start |= {"own_lengths": np.zeros(width - 1), "own_variance": min(alone.noise + 2, -2)}
    theta = as_working(jax.tree.map(lambda leaf: np.clip(leaf, *LOG_BOUNDS), start))
    lower, upper = (jax.tree.map(lambda leaf, side=side: np.full_like(leaf, side), theta) for side in LOG_BOUNDS)

    def objective(theta: Theta) -> tuple[float, Theta]:
        return jax.device_get(_loss(as_working(theta), points, y))

    if len(y) > 1:
        theta = as_working(minimise_on_host(objective, theta, (lower, upper), PAPER.max_iterations, TOLERANCE).params)

    def posterior(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = jax.device_get(_posterior(theta, points, y, as_working(new)))
        return centre + spread * mean, spread**2 * variance

    return posterior


def fit_nargp(data: Data) -> Predictor:
    """Each score is a nonlinear function of the input and of the same score one level below."""
    reduction = Reduction(data)
    scores = reduction.scores()
    first = regress(data.runs[0].x, data.runs[0].x.shape[1], scores[0])

    def chain(r: int) -> list[Callable]:
        levels = zip(data.runs[1:], scores[1:], scores, strict=False)
        return [_link(np.c_[runs.x, below[runs.pairs[-1], r]], own[:, r]) for runs, own, below in levels]

    chains = list(in_parallel(chain, range(scores[0].shape[1]), "training"))
    normals = np.asarray(antithetic(None, DRAWS, len(scores), np.float32))

    def predict_scores(u: np.ndarray) -> np.ndarray:
        means, variances = (np.tile(part, (len(normals), 1)) for part in first(u))
        tiled, noise = np.tile(u, (len(normals), 1)), np.repeat(normals, len(u), axis=0)
        for r, links in enumerate(chains):
            for f, link in enumerate(links):
                means[:, r], variances[:, r] = link(np.c_[tiled, means[:, r] + np.sqrt(variances[:, r]) * noise[:, f]])
        return means.reshape(len(normals), len(u), -1).mean(0)

    return lambda u: reduction.from_scores(predict_scores(u), scores)
