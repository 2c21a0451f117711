"""The posterior of one level's latents at given points."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax import process
from dcjax.model import Bank


def cross_covariance(bank: Bank, u: Float[Array, "m width"]) -> Float[Array, "kernels m n"]:
    """Between the points and the bank's own, for each kernel."""
    covariance = process.plain_covariance if bank.plain else process.covariance
    return jax.vmap(covariance, (0, None, None))(bank.kernels, u, bank.points)


def whitened(bank: Bank, cross: Float[Array, "kernels m n"]) -> Float[Array, "kernels m n"]:
    """Vectors whose inner products are the covariance that the data explains."""
    return jnp.einsum("gij,gmj->gmi", bank.whiten, cross, precision="highest")


def posterior_covariance(
    bank: Bank, a: Float[Array, "i width"], b: Float[Array, "j width"]
) -> Float[Array, "kernels i j"]:
    """Between two sets of points, without the nugget."""
    prior = jax.vmap(process.covariance, (0, None, None))(bank.kernels, a, b)
    left, right = (whitened(bank, cross_covariance(bank, u)) for u in (a, b))
    return prior - jnp.einsum("gin,gjn->gij", left, right, precision="highest")


def nuggets(bank: Bank, u: Float[Array, "m width"], together: int = 0) -> Float[Array, "kernels m"]:
    """The variation that each kernel treats as noise. A simulator repeats it, so predictions include it.

    `together` counts further points that will be factorised with the bank's own.
    """
    # A float32 fit was smoothed by float32's jitter, and is no more certain for being evaluated in float64.
    dtype = u.dtype if bank.double else np.float32
    return jax.vmap(lambda kernel: process.nugget(kernel, u, len(bank.points) + together, dtype))(bank.kernels)


def by_owner(
    bank: Bank, features: Float[Array, "kernels m n"], weights: Float[Array, "c rank n"]
) -> Float[Array, "c rank m"]:
    """Each latent's weights applied to its own kernel's features."""
    owner = np.asarray(bank.owner).ravel()
    members = [np.flatnonzero(owner == kernel) for kernel in range(len(features))]
    most = max(map(len, members))
    # One padded product for each kernel is much faster than a gathered copy of the features for each latent.
    table = np.stack([np.resize(group, most) for group in members])
    slot = np.array([kernel * most + np.searchsorted(members[kernel], i) for i, kernel in enumerate(owner)])
    values = jnp.einsum("gqn,gmn->gqm", weights.reshape(len(owner), -1)[table], features, precision="highest")
    return values.reshape(table.size, -1)[slot].reshape(*weights.shape[:2], -1)


def blend(bank: Bank, values: Float[Array, "candidates rank m"]) -> Float[Array, "rank m"]:
    """The weighted mean over candidates."""
    return jnp.sum(bank.weight[..., None] * values, axis=0)


@jax.jit
def moments(bank: Bank, u: Float[Array, "m width"]) -> tuple[Float[Array, "m rank"], Float[Array, "m rank"]]:
    """The mean and variance of each latent. The variance includes the candidates' disagreement."""
    cross = cross_covariance(bank, u)
    means = by_owner(bank, cross, bank.alpha)
    prior = jax.vmap(process.variance, (0, None))(bank.kernels, u)
    left = jnp.maximum(prior - jnp.sum(whitened(bank, cross) ** 2, axis=2), 0) + nuggets(bank, u)
    mean = blend(bank, means)
    variances = left[np.asarray(bank.owner)] * bank.spread[..., None]
    return mean.T, blend(bank, variances + (means - mean[None]) ** 2).T
