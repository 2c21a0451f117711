"""The posterior of one level's latents at given points."""

import operator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Float

from dcjax._process.kernel import Kernel, covariance, embed, nugget, prior_variance, stationary_part
from dcjax._runtime.arrays import contract
from dcjax._runtime.compiling import jit_unless_numpy, through_xla
from dcjax._runtime.loops import vectorised
from dcjax.gp import conditional_variance
from dcjax.kernels import SQUARED_EXPONENTIAL


@register_dataclass
@dataclass(frozen=True)
class Posterior:
    """The conditioned processes of one level. Each latent is a weighted mixture of candidates."""

    points: Float[Any, "n width"]
    kernels: Kernel
    whitener: Float[Any, "kernels n n"]
    """The posterior variance is the prior's less |whitener @ k|²."""
    noise: Float[Any, "kernels n"]
    inducing_std: Float[Any, "kernels n"]
    """The uncertainty left at inducing points, in whitened form; zero for an exact process."""
    targets: Float[Any, "candidates rank n"]
    """The latents at the points: as observed, or the posterior mean at inducing points."""
    alpha: Float[Any, "candidates rank n"]
    variance_scale: Float[Any, "candidates rank"]
    """Takes a kernel's variance to a latent's."""
    weights: Float[Any, "candidates rank"]
    kernel_index: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    """The kernel of each candidate's latents."""
    plain: bool = field(metadata={"static": True})
    """Whether there is one candidate, with squared exponential kernels alone."""
    double: bool = field(metadata={"static": True})
    """Whether it was conditioned in float64, so that `alpha` and `whitener` do not survive rounding."""

    @property
    def rank(self) -> int:
        """The number of latents."""
        return len(self.kernel_index[0])


def cross_covariance(posterior: Posterior, u: Float[Array, "m width"]) -> Float[Array, "kernels m n"]:
    """Between the points and the posterior's own, for each kernel."""

    def of_kernel(kernel: Kernel) -> Float[Array, "m n"]:
        if posterior.plain:  # The compiler need not keep terms that are known to be off.
            smooth = kernel._replace(family=SQUARED_EXPONENTIAL)
            return through_xla(stationary_part, embed(smooth, u), embed(smooth, posterior.points))
        return covariance(kernel, posterior.points, u).T  # The many points lie along the rows, which is faster.

    return vectorised(of_kernel, posterior.kernels, u)


def whitened(posterior: Posterior, cross: Float[Array, "kernels m n"]) -> Float[Array, "kernels m n"]:
    """Vectors whose inner products are the covariance that the data explains."""
    return contract("gij,gmj->gmi", posterior.whitener, cross)


def posterior_covariance(
    posterior: Posterior, a: Float[Array, "i width"], b: Float[Array, "j width"]
) -> Float[Array, "kernels i j"]:
    """Between two sets of points, without the nugget."""
    prior = jax.vmap(covariance, (0, None, None))(posterior.kernels, a, b)
    left, right = (whitened(posterior, cross_covariance(posterior, u)) for u in (a, b))
    return prior - contract("gin,gjn->gij", left, right)


def nuggets(posterior: Posterior, u: Float[Array, "m width"], together: int = 0) -> Float[Array, "kernels m"]:
    """The variation that each kernel treats as noise. A simulator repeats it, so predictions include it.

    `together` counts further points that will be factorised with the posterior's own.
    """
    # A float32 fit was smoothed by float32's jitter, and is no more certain for being evaluated in float64.
    dtype = u.dtype if posterior.double else np.float32
    return vectorised(lambda kernel: nugget(kernel, u, len(posterior.points) + together, dtype), posterior.kernels, u)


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
    values = contract("gqn,gmn->gqm", weights.reshape(len(kernel_index), -1)[table], features)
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


@jit_unless_numpy
def moments(posterior: Posterior, u: Float[Array, "m width"]) -> tuple[Float[Array, "m rank"], Float[Array, "m rank"]]:
    """The mean and variance of each latent."""
    cross = cross_covariance(posterior, u)
    means = by_kernel(posterior, cross, posterior.alpha)
    prior = vectorised(lambda kernel: prior_variance(kernel, u), posterior.kernels, u)
    left = conditional_variance(prior, whitened(posterior, cross)) + nuggets(posterior, u)
    variances = left[np.asarray(posterior.kernel_index)] * posterior.variance_scale[..., None]
    return mixture(posterior.weights, means, variances)
