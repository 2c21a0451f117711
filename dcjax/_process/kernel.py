"""What a latent process has beside its kernel: noise, and hyperparameters as one vector."""

from dataclasses import field
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._runtime.arrays import namespace
from dcjax._runtime.trees import pytree
from dcjax.kernels import Kernel


@pytree
class DerivativeError:
    """How far given derivatives are off, as logarithms of variances."""

    log_noise: Float[Any, "*batch"]
    log_relative_noise: Float[Any, "*batch"]
    """In units of a derivative's own square."""
    log_bias: Float[Any, "*batch"]
    """Of a smooth error, in units of the kernel. An adjoint that neglects a term errs alike in near runs."""


@pytree
class NoisyKernel:
    """All the hyperparameters of a process. In a stack of processes, each leaf has one more axis in front."""

    kernel: Kernel
    derivative_error: DerivativeError | None = field(default=None, kw_only=True)
    log_noise: Float[Any, "*batch"]

    def __call__(self, a: Float[Array, "n width"], b: Float[Array, "m width"]) -> Float[Array, "n m"]:
        """The prior covariance, without noise."""
        with jax.disable_jit():  # Each nested `jit` would be transformed by itself, which is slow to trace.
            return self.kernel(a, b)

    def nugget(self, u: Float[Array, "n width"], runs: int, dtype: Any = None) -> Float[Array, " n"]:
        """The learned noise plus the jitter for a training set of this size, by default in the points' precision."""
        return jnp.exp(self.log_noise) + jitter(dtype or u.dtype, runs) * prior_variance(self, u)

    @property
    def bias(self) -> Float[Array, ""]:
        """The variance of the smooth error in given derivatives, as a share of theirs."""
        return jnp.exp(-jnp.inf if self.derivative_error is None else self.derivative_error.log_bias)

    @property
    def theta(self) -> Float[Any, "*batch p"]:
        """The leaves, end to end. The noise comes last."""
        leaves, batch = jax.tree.leaves(self), self.log_noise.shape
        return namespace(self).concatenate([leaf.reshape(*batch, -1) for leaf in leaves], axis=-1)

    def at(self, theta: Float[Any, "*batch p"]) -> "NoisyKernel":
        """The same kernel with these hyperparameters."""
        leaves, structure = jax.tree.flatten(self)
        shapes = [leaf.shape[self.log_noise.ndim :] for leaf in leaves]
        parts = namespace(theta).split(theta, np.cumsum([prod(shape) for shape in shapes[:-1]]), axis=-1)
        leaves = [part.reshape(theta.shape[:-1] + shape) for part, shape in zip(parts, shapes, strict=True)]
        return jax.tree.unflatten(structure, leaves)


def prior_variance(kernel: Kernel, u: Float[Array, "n width"]) -> Float[Array, " n"]:
    """The diagonal of a kernel's matrix."""
    return jax.vmap(lambda point: kernel(point[None], point[None])[0, 0])(u)


def jitter(dtype: Any, runs: int) -> float:
    """The share of the diagonal that keeps a kernel matrix of this size positive definite."""
    eps = float(np.finfo(dtype).eps)
    # Double precision can afford a margin that also keeps the likelihood smooth. Single precision cannot.
    return eps * max(runs, 64) * (16 if eps < 1e-10 else 0.25)
