"""The one kernel that every latent process uses.

A process sees points `u`: the standardised inputs, then features of the lower levels. Its kernel is

    amplitude · correlation(Σ precisionⱼ (w(u)ⱼ − w(u′)ⱼ)²) + Σ slopeⱼ uⱼ u′ⱼ + constant,

where `w` bends the input axes. Terms are switched off by data, so every model shares the compiled programs.
With the first term alone, unbent and squared exponential, it is the paper's `kernels.product`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax import kernels


class Terms(NamedTuple):
    """The parts of a hyperparameter vector, in its order. Stored as logarithms, and `bend` as an inverse tanh."""

    precision: Any
    bend: Any
    slope: Any
    amplitude: Any
    constant: Any
    noise: Any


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
    """Hyperparameters, which of them are switched on, and the family of the correlation."""

    theta: Float[Any, "*batch p"]
    active: Float[Any, "*batch p"]
    family: Float[Any, "*batch"]
    reach: Float[Any, "*batch"]
    """How far beyond the box a bend goes on: see `_bent`."""

    def terms(self, width: int) -> Terms:
        """The hyperparameters in their natural units."""
        bend = jnp.tanh(unpack(self.theta * self.active, width).bend)
        return unpack(jnp.exp(self.theta) * self.active, width)._replace(bend=bend)


def jitter(dtype: Any, runs: int) -> float:
    """The share of the diagonal that keeps a kernel matrix of this size positive definite."""
    eps = float(np.finfo(dtype).eps)
    # Double precision can afford a margin that also keeps the likelihood smooth. Single precision cannot.
    return eps * max(runs, 64) * (16 if eps < 1e-10 else 0.25)


def _bent(u: Float[Array, "n d"], bend: Float[Array, " d"], reach: Float[Array, ""]) -> Float[Array, "n d"]:
    """log(1 + bend u) / bend, which tends to the identity as `bend` tends to zero.

    It goes on straight where the logarithm's argument has left its range over [−1, 1] by a factor of `reach`.
    """
    bend = bend[None]
    least, most = (1 - abs(bend)) / reach - 1, (1 + abs(bend)) * reach - 1
    straight = ((bend * u < least) | (bend * u > most)) & (abs(u) > 1)
    inside = jnp.where(straight, jnp.clip(bend * u, least, most) / jnp.where(straight, bend, 1), u)
    t = bend * inside
    small = jnp.abs(t) < jnp.finfo(u.dtype).eps ** 0.25
    safe = jnp.where(small, 0.5, t)
    ratio = jnp.where(small, 1 - t / 2 + t**2 / 3 - t**3 / 4, jnp.log1p(safe) / safe)
    return inside * ratio + (u - inside) / (1 + t)


def stretched(kernel: Kernel, u: Float[Array, "n width"]) -> Float[Array, "n width"]:
    """Points in the space where the correlation is isotropic with unit length."""
    width = u.shape[1]
    bend = kernel.terms(width).bend
    rate = (jnp.exp(kernel.theta / 2) * kernel.active)[None, :width]
    return jnp.hstack([_bent(u[:, : len(bend)], bend, kernel.reach), u[:, len(bend) :]]) * rate


def stationary_part(kernel: Kernel, a: Float[Array, "n width"], b: Float[Array, "m width"]) -> Float[Array, "n m"]:
    """The first term."""
    amplitude = kernel.terms(a.shape[1]).amplitude
    return kernels.stationary(stretched(kernel, a), stretched(kernel, b), amplitude, kernel.family)


@jax.jit
def covariance(kernel: Kernel, a: Float[Array, "n width"], b: Float[Array, "m width"]) -> Float[Array, "n m"]:
    """The prior covariance, without noise."""
    terms = kernel.terms(a.shape[1])
    return stationary_part(kernel, a, b) + kernels.linear(a, b, terms.slope[None]) + terms.constant


def prior_variance(kernel: Kernel, u: Float[Array, "n width"]) -> Float[Array, " n"]:
    """The diagonal of `covariance`."""
    terms = kernel.terms(u.shape[1])
    return terms.amplitude + jnp.sum(u**2 * terms.slope[None], axis=1) + terms.constant


def nugget(kernel: Kernel, u: Float[Array, "n width"], runs: int, dtype: Any = None) -> Float[Array, " n"]:
    """The learned noise plus the jitter for a training set of this size, by default in the points' precision."""
    return kernel.terms(u.shape[1]).noise + jitter(dtype or u.dtype, runs) * prior_variance(kernel, u)
