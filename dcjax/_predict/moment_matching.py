"""The latents of all levels as one Gaussian, matched level by level (Girard et al., 2003)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._decode.beliefs import Belief
from dcjax._model.posterior import Posterior, cross_covariance, moments, nuggets, whitened
from dcjax._predict.latents import Levels, Projections, walk
from dcjax._process.terms import PaperKernel
from dcjax.gp import dot


class Matched(NamedTuple):
    """A level's latents under Gaussian features."""

    mean: Float[Array, " rank"]
    of_means: Float[Array, "rank rank"]
    variance: Float[Array, " rank"]
    slope: Float[Array, "features rank"]
    """The expected gradient of the mean, which gives the covariance with lower latents by Stein's lemma."""


def _closed_form(
    posterior: Posterior, point: Float[Array, " width"], spread: Float[Array, "features features"]
) -> Matched:
    """Exact for the paper's kernel.

    E[kᵢkⱼ] − E[kᵢ]E[kⱼ] is formed through expm1, since the weights are too large to take that difference afterwards.
    """
    kernel_index, first = np.asarray(posterior.kernel_index[0]), len(point) - len(spread)
    kernel = posterior.kernels[0].kernel
    assert isinstance(kernel, PaperKernel)
    precision, identity = jnp.exp(kernel.log_precision[:, first:]), jnp.eye(len(spread), dtype=point.dtype)
    pull = precision[:, None] * (posterior.points[:, first:] - point[None, first:])[None]
    at_mean = cross_covariance(posterior, point[None])[:, 0]

    def shrink(precision: Array) -> tuple[Array, Array]:
        system = identity + spread * precision[None]
        return jnp.linalg.solve(system, spread), jnp.linalg.slogdet(system)[1]

    def half_form(vectors: Array, matrix: Array) -> Array:
        return jnp.sum(dot(vectors, matrix) * vectors, axis=1) / 2

    shrunk, volume = jax.lax.map(shrink, precision)
    growth = jax.vmap(half_form)(pull, shrunk) - volume[:, None] / 2
    expected = at_mean * jnp.exp(jnp.minimum(growth, 80))

    def kernel_covariance(a: Array, b: Array) -> Array:
        both, both_volume = shrink(precision[a] + precision[b])
        rows, columns = half_form(pull[a], both) - growth[a], half_form(pull[b], both) - growth[b]
        excess = dot(dot(pull[a], both), pull[b].T) + rows[:, None] + columns[None] - both_volume / 2
        return jnp.outer(expected[a], expected[b]) * jnp.expm1(jnp.minimum(excess, 80))

    def of_pair(pair: Array) -> Array:
        a, b = jnp.asarray(kernel_index)[pair]
        return dot(posterior.alpha[0, pair[0]], dot(kernel_covariance(a, b), posterior.alpha[0, pair[1]]))

    def explained(a: Array) -> Array:
        return jnp.sum(dot(posterior.whitener[a], kernel_covariance(a, a)) * posterior.whitener[a])

    rows, columns = np.triu_indices(len(kernel_index))
    pairs = jax.lax.map(of_pair, np.c_[rows, columns])
    of_means = (
        jnp.zeros((len(kernel_index),) * 2, point.dtype).at[rows, columns].set(pairs).at[columns, rows].set(pairs)
    )
    known = jnp.sum(whitened(posterior, expected[:, None])[:, 0] ** 2, axis=1) + jax.lax.map(
        explained, np.arange(len(pull))
    )
    variance = jnp.maximum(jnp.exp(kernel.log_amplitude) - known, 0) + nuggets(posterior, point[None])[:, 0]
    weights = posterior.alpha[0] * expected[kernel_index]
    gradients = pull - precision[:, None] * dot(pull, shrunk)
    slope = jnp.einsum("rn,rnc->cr", weights, gradients[kernel_index], precision="highest")
    return Matched(weights.sum(1), of_means, variance[kernel_index] * posterior.variance_scale[0], slope)


def _cubature(
    posterior: Posterior, point: Float[Array, " width"], spread: Float[Array, "features features"]
) -> Matched:
    """The same integrals by the third-degree spherical rule, for kernels that have no closed form."""
    count, eps = len(spread), jnp.finfo(point.dtype).eps
    root = jnp.linalg.cholesky(spread + (100 * eps * jnp.trace(spread) + eps**2) * jnp.eye(count, dtype=point.dtype))
    steps = jnp.pad(jnp.sqrt(count) * root.T, ((0, 0), (len(point) - count, 0)))
    mean, variance = moments(posterior, point[None] + jnp.vstack([steps, -steps]))
    centred = mean - mean.mean(0, keepdims=True)
    slope = jax.scipy.linalg.solve_triangular(root.T, (mean[:count] - mean[count:]) / (2 * jnp.sqrt(count)))
    return Matched(mean.mean(0), dot(centred.T, centred) / (2 * count), variance.mean(0), slope)


def _matched(posterior: Posterior, point: Float[Array, " width"], spread: Float[Array, "features features"]) -> Matched:
    if not len(spread):
        mean, variance = (part[0] for part in moments(posterior, point[None]))
        return Matched(mean, jnp.zeros((len(mean),) * 2, mean.dtype), variance, jnp.zeros((0, len(mean)), mean.dtype))
    exact = len(posterior.candidates) == 1 and isinstance(posterior.kernels[0].kernel, PaperKernel)
    return (_closed_form if exact and posterior.tangents is None else _cubature)(posterior, point, spread)


def moment_matching(levels: Levels, u: Float[Array, "m inputs"], projections: Projections) -> Belief:
    """Each level sees the latents below it as the Gaussian with their mean and covariance."""

    def one_input(row: tuple[Array, dict[int, Array]]) -> Belief:
        (u, direct), covariance = row, jnp.zeros((0, 0), row[0].dtype)

        def step(f: int, point: Array, lower: Array) -> tuple[Array, Array]:
            nonlocal covariance
            feature_map = -projections[f].overlap if f in projections else levels[f].feature_map
            spread = feature_map.T @ covariance @ feature_map
            if f in projections:
                identity = jnp.eye(len(spread), dtype=u.dtype)
                own = Matched(direct[f] + lower @ feature_map, spread, jnp.zeros_like(direct[f]), identity)
            else:
                own = _matched(levels[f].posterior, point, spread)
            cross = covariance @ feature_map @ own.slope
            covariance = jnp.block([[covariance, cross], [cross.T, own.of_means + jnp.diag(own.variance)]])
            return own.mean, own.variance

        means, variances = walk(levels, u, step)
        return Belief(means, jnp.hstack(variances), covariance)

    return jax.lax.map(one_input, (u, {f: given.direct for f, given in projections.items()}))
