"""The posterior of one level's latents at given points."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._process.derivatives import Tangents, between, observed
from dcjax._process.kernel import NoisyKernel, jitter, prior_variance
from dcjax._process.priors import Prior
from dcjax._runtime.arrays import namespace, root
from dcjax._runtime.loops import in_batches
from dcjax._runtime.trees import length_of, pytree, rows_of, static
from dcjax.gp import conditional_variance


@pytree
class Posterior:
    """The conditioned processes of one level. Each latent is a weighted mixture of candidates."""

    points: Float[Any, "n width"]
    kernels: tuple[NoisyKernel, ...]
    """Stacks of those that have one structure. The kernels are numbered through them."""
    priors: tuple[Prior, ...]
    """Of each stack, for training it again in another precision."""
    whitener: Float[Any, "kernels n n"]
    """The posterior variance is the prior's less |whitener @ k|²."""
    noise: Float[Any, "kernels n"]
    variances: Float[Any, "kernels n"]
    """The prior's at the points, with the noise."""
    inducing_std: Float[Any, "kernels n"]
    """The uncertainty left at inducing points, in whitened form; zero for an exact process."""
    targets: Float[Any, "candidates rank n"]
    """The latents at the points: as observed, or the posterior mean at inducing points."""
    alpha: Float[Any, "candidates rank n"]
    variance_scale: Float[Any, "candidates rank"]
    """Takes a kernel's variance to a latent's."""
    local_scales: Float[Any, " n"]
    """A further factor on the variance near each point; zero in the padding."""
    weights: Float[Any, "candidates rank"]
    freedom: Float[Any, " kernels"]
    """The effective number of each kernel's hyperparameters."""
    candidates: tuple[str, ...] = static()
    kernel_index: tuple[tuple[int, ...], ...] = static()
    """The kernel of each candidate's latents."""
    double: bool = static()
    """Whether it was conditioned in float64, so that `alpha` and `whitener` do not survive rounding."""
    tangents: Tangents = None
    """Of the rows that are derivatives, which follow the values."""

    @property
    def rank(self) -> int:
        """The number of latents."""
        return len(self.kernel_index[0])


def stacked_by_structure(trees: Sequence[Any]) -> list[Any]:
    """Neighbours that have one structure and one set of shapes, stacked along a new first axis."""
    alike = groupby(trees, lambda tree: (jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]))
    return [jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *group) for _, group in alike]


def unstacked(stacks: Sequence[Any]) -> list[Any]:
    """The inverse of `stacked_by_structure`."""
    return [rows_of(stack, row) for stack in stacks for row in range(length_of(stack))]


def without_weightless(posterior: Posterior) -> Posterior:
    """Without the candidates that have no weight. Its arrays must be NumPy's."""
    kept = np.flatnonzero(posterior.weights.any(1))
    index = np.array(posterior.kernel_index)[kept]
    used, pairs = np.unique(index), unstacked(list(zip(posterior.kernels, posterior.priors, strict=True)))
    kernels, priors = zip(*stacked_by_structure([pairs[kernel] for kernel in used]), strict=True)
    arrays = {
        name: getattr(posterior, name)[used] for name in ("whitener", "noise", "variances", "inducing_std", "freedom")
    }
    arrays |= {name: getattr(posterior, name)[kept] for name in ("targets", "alpha", "variance_scale", "weights")}
    return replace(
        posterior,
        kernels=kernels,
        priors=priors,
        candidates=tuple(posterior.candidates[candidate] for candidate in kept),
        kernel_index=tuple(map(tuple, np.searchsorted(used, index).tolist())),
        **arrays,
    )


def kernels_alone(posterior: Posterior) -> Posterior:
    """Without what depends on the rank, for a program that need not compile again when that grows."""
    by_latent: Any = dict.fromkeys(("targets", "alpha", "variance_scale", "weights"))
    return replace(posterior, kernel_index=(), **by_latent)


def each_kernel(posterior: Posterior, function: Callable[[NoisyKernel], Array]) -> Float[Array, "kernels ..."]:
    """A function of each kernel."""
    return jnp.concatenate([jax.vmap(function)(stack) for stack in posterior.kernels])


def cross_covariance(posterior: Posterior, u: Float[Array, "m width"]) -> Float[Array, "kernels m n"]:
    """Between the points and the posterior's own, for each kernel."""
    # The many points lie along the rows, which is faster.
    return each_kernel(posterior, lambda kernel: between(kernel, (posterior.points, posterior.tangents), (u, None)).T)


def prior_variances(posterior: Posterior, u: Float[Array, "m width"]) -> Float[Array, "kernels m"]:
    """Of each kernel."""
    return each_kernel(posterior, lambda kernel: prior_variance(kernel, u))


def whitened(posterior: Posterior, cross: Float[Array, "kernels m n"]) -> Float[Array, "kernels m n"]:
    """Vectors whose inner products are the covariance that the data explains."""
    return cross @ posterior.whitener.mT


def posterior_covariance(
    posterior: Posterior, a: Float[Array, "i width"], b: Float[Array, "j width"]
) -> Float[Array, "kernels i j"]:
    """Between two sets of points, without the nugget."""
    prior = each_kernel(posterior, lambda kernel: kernel(a, b))
    left, right = (whitened(posterior, cross_covariance(posterior, u)) for u in (a, b))
    return prior - left @ right.mT


def nuggets(posterior: Posterior, u: Float[Array, "m width"], together: int = 0) -> Float[Array, "kernels m"]:
    """The variation that each kernel treats as noise. A simulator repeats it, so predictions include it.

    `together` counts further points that will be factorised with the posterior's own.
    """
    return _nuggets(posterior, prior_variances(posterior, u), together)


def _nuggets(posterior: Posterior, prior: Float[Array, "kernels m"], together: int = 0) -> Float[Array, "kernels m"]:
    # A float32 fit was smoothed by float32's jitter, and is no more certain for being evaluated in float64.
    share = jitter(prior.dtype if posterior.double else np.float32, len(posterior.points) + together)
    return jnp.exp(jnp.concatenate([stack.log_noise for stack in posterior.kernels]))[:, None] + share * prior


def by_kernel(
    posterior: Posterior, features: Float[Array, "kernels m n"], weights: Float[Array, "c rank n"]
) -> Float[Array, "c rank m"]:
    """Each latent's weights applied to its own kernel's features."""
    kernel_index = np.asarray(posterior.kernel_index).ravel()
    members = [np.flatnonzero(kernel_index == kernel) for kernel in range(len(features))]
    most = max(map(len, members))
    # One padded product for each kernel is much faster than a gathered copy of the features for each latent.
    table = np.stack([np.resize(group, most) for group in members])
    slot = np.array([kernel * most + np.searchsorted(members[kernel], i) for i, kernel in enumerate(kernel_index)])
    values = weights.reshape(len(kernel_index), -1)[table] @ features.mT
    return values.reshape(table.size, -1)[slot].reshape(*weights.shape[:2], -1)


def blend(weights: Float[Any, "candidates rank"], values: Float[Any, "candidates rank m"]) -> Float[Any, "rank m"]:
    """The weighted mean over candidates."""
    # Written out, since XLA reduces along a short leading axis many times more slowly.
    return reduce(operator.add, (weights[c][:, None] * values[c] for c in range(len(weights))))


def mixture(
    weights: Float[Any, "candidates rank"], means: Float[Any, "candidates rank m"], variances: Float[Any, "..."]
) -> tuple[Float[Any, "m rank"], Float[Any, "m rank"]]:
    """The mean and variance of a mixture of candidates. The variance includes their disagreement."""
    mean = blend(weights, means)
    return mean.T, blend(weights, variances + (means - mean[None]) ** 2).T


def mixed_variogram(
    weights: Float[Any, "candidates rank"], kernel_index: Any, variograms: Float[Any, "kernels m n"]
) -> Float[Any, "m n"]:
    """That of the first latent, over the candidates: how far apart two points are for the field."""
    first = np.asarray(kernel_index)[:, 0]
    return reduce(operator.add, (weights[c, 0] * variograms[kernel] for c, kernel in enumerate(first)))


def closeness(variogram: Float[Any, "m n"]) -> Float[Any, "m n"]:
    """The weights of Shepard's (1968) mean, before they are made to sum to one."""
    return variogram.clip(min=np.finfo(variogram.dtype).eps) ** -2


def local_scale(
    posterior: Posterior, prior: Float[Array, "kernels m"], cross: Float[Array, "kernels m n"]
) -> Float[Array, " m"]:
    """The factor on the variance at some points, from their `prior_variances` and `cross_covariance`."""
    variograms = prior[..., None] + posterior.variances[:, None] - 2 * cross
    near = closeness(mixed_variogram(posterior.weights, posterior.kernel_index, variograms))
    sums = near @ jnp.stack([posterior.local_scales, posterior.local_scales > 0], axis=1)
    return sums[:, 0] / sums[:, 1]


@jax.jit
def moments(posterior: Posterior, u: Float[Array, "m width"]) -> tuple[Float[Array, "m rank"], Float[Array, "m rank"]]:
    """The mean and variance of each latent."""
    cross = cross_covariance(posterior, u)
    means = by_kernel(posterior, cross, posterior.alpha)
    prior = prior_variances(posterior, u)
    left = conditional_variance(prior, whitened(posterior, cross)) + _nuggets(posterior, prior)
    left *= local_scale(posterior, prior, cross)[None]
    variances = left[np.asarray(posterior.kernel_index)] * posterior.variance_scale[..., None]
    return mixture(posterior.weights, means, variances)


def derivative_moments(
    posterior: Posterior, u: Float[Array, "m width"], tangents: Float[Array, "m width"]
) -> tuple[Float[Array, "m rank"], Float[Array, "m rank"]]:
    """The mean and variance of each latent's derivative along a tangent."""

    def of_some(rows: tuple[Array, Array]) -> tuple[Array, Array]:
        cross, each = observed(partial(cross_covariance, posterior), *rows), (rows[0][:, None], rows[1][:, None])
        prior = each_kernel(posterior, lambda kernel: jax.vmap(partial(between, kernel))(each, each)[:, 0, 0])
        left = conditional_variance(prior, whitened(posterior, cross))
        variances = left[np.asarray(posterior.kernel_index)] * posterior.variance_scale[..., None]
        return mixture(posterior.weights, by_kernel(posterior, cross, posterior.alpha), variances)

    return in_batches(of_some, (u, tangents), posterior.noise.size)


def mixed_draw(
    posterior: Posterior, means: Array, deviations: Array, disagreement: Float[Array, "candidates rank"]
) -> Float[Array, "m rank"]:
    """A draw with the mixture's mean and variance, from each candidate's mean and a draw of its kernel's deviation."""
    mean = blend(posterior.weights, means)
    apart = jnp.sqrt(posterior.variance_scale)[..., None] * deviations + disagreement[..., None] * (means - mean[None])
    return (mean + jnp.sum(root(posterior.weights)[..., None] * apart, axis=0)).T
