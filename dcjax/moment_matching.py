"""The latents of all levels as one Gaussian, matched level by level (Girard et al., 2003)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax.bank import cross_covariance, moments, nuggets, whitened
from dcjax.gp import dot
from dcjax.latents import Belief, Givens, outside_basis, points_for
from dcjax.model import Bank, Model


class Matched(NamedTuple):
    """A level's latents under Gaussian features."""

    mean: Float[Array, " rank"]
    of_means: Float[Array, "rank rank"]
    variance: Float[Array, " rank"]
    slope: Float[Array, "features rank"]
    """The expected gradient of the mean, which gives the covariance with lower latents by Stein's lemma."""


def _closed_form(bank: Bank, point: Float[Array, " width"], spread: Float[Array, "features features"]) -> Matched:
    """Exact for squared exponential kernels.

    E[kᵢkⱼ] − E[kᵢ]E[kⱼ] is formed through expm1, since the weights are too large to take that difference afterwards.
    """
    owner, width, first = np.asarray(bank.owner[0]), len(point), len(point) - len(spread)
    terms = bank.kernels.terms(width)
    precision, identity = terms.precision[:, first:], jnp.eye(len(spread), dtype=point.dtype)
    pull = precision[:, None] * (bank.points[:, first:] - point[None, first:])[None]
    at_mean = cross_covariance(bank, point[None])[:, 0]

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
        a, b = jnp.asarray(owner)[pair]
        return dot(bank.alpha[0, pair[0]], dot(kernel_covariance(a, b), bank.alpha[0, pair[1]]))

    def explained(a: Array) -> Array:
        return jnp.sum(dot(bank.whiten[a], kernel_covariance(a, a)) * bank.whiten[a])

    rows, columns = np.triu_indices(len(owner))
    pairs = jax.lax.map(of_pair, np.c_[rows, columns])
    of_means = jnp.zeros((len(owner),) * 2, point.dtype).at[rows, columns].set(pairs).at[columns, rows].set(pairs)
    known = jnp.sum(whitened(bank, expected[:, None])[:, 0] ** 2, axis=1) + jax.lax.map(explained, np.arange(len(pull)))
    variance = jnp.maximum(terms.amplitude - known, 0) + nuggets(bank, point[None])[:, 0]
    weights = bank.alpha[0] * expected[owner]
    gradients = pull - precision[:, None] * dot(pull, shrunk)
    slope = jnp.einsum("rn,rnc->cr", weights, gradients[owner], precision="highest")
    return Matched(weights.sum(1), of_means, variance[owner] * bank.spread[0], slope)


def _cubature(bank: Bank, point: Float[Array, " width"], spread: Float[Array, "features features"]) -> Matched:
    """The same integrals by the third-degree spherical rule, for kernels that have no closed form."""
    count, eps = len(spread), jnp.finfo(point.dtype).eps
    root = jnp.linalg.cholesky(spread + (100 * eps * jnp.trace(spread) + eps**2) * jnp.eye(count, dtype=point.dtype))
    steps = jnp.pad(jnp.sqrt(count) * root.T, ((0, 0), (len(point) - count, 0)))
    mean, variance = moments(bank, point[None] + jnp.vstack([steps, -steps]))
    centred = mean - mean.mean(0, keepdims=True)
    slope = jax.scipy.linalg.solve_triangular(root.T, (mean[:count] - mean[count:]) / (2 * jnp.sqrt(count)))
    return Matched(mean.mean(0), dot(centred.T, centred) / (2 * count), variance.mean(0), slope)


def moment_matching(model: Model, u: Float[Array, "m inputs"], top: int, givens: Givens) -> Belief:
    """Each level sees the latents below it as the Gaussian with their mean and covariance."""

    def one_input(row: tuple[Array, dict[int, Array]]) -> Belief:
        u, direct = row
        mean, covariance, outside = u[:0], jnp.zeros((0, 0), u.dtype), []
        for f, level in enumerate(model.levels[: top + 1]):
            feed = -givens[f].overlap if f in givens else level.feed
            point, spread = points_for(level, u[None], mean[None])[0], dot(feed.T, dot(covariance, feed))
            if f in givens:
                own = Matched(
                    direct[f] + dot(mean, feed), spread, jnp.zeros_like(direct[f]), jnp.eye(len(spread), dtype=u.dtype)
                )
            elif len(spread):
                own = (_closed_form if level.bank.plain else _cubature)(level.bank, point, spread)
            else:
                value, variance = (part[0] for part in moments(level.bank, point[None]))
                own = Matched(
                    value, jnp.zeros((len(value),) * 2, u.dtype), variance, jnp.zeros((0, len(value)), u.dtype)
                )
            cross = dot(dot(covariance, feed), own.slope)
            covariance = jnp.block([[covariance, cross], [cross.T, own.of_means + jnp.diag(own.variance)]])
            mean = jnp.hstack([mean, own.mean])
            outside.append(outside_basis(level, own.variance[None])[0])
        return Belief(mean, covariance, jnp.stack(outside))

    return jax.lax.map(one_input, (u, {f: given.direct for f, given in givens.items()}))
