"""The one kernel that every latent process uses.

A process sees points `u`: the standardised inputs, then features of the lower levels. Its kernel is

    amplitude · correlation(Σ precisionⱼ (w(u)ⱼ − w(u′)ⱼ)²) + Σ slopeⱼ uⱼ u′ⱼ + constant,

where `w` bends the input axes. Terms are switched off by data, so every model shares the compiled programs.
With the first term alone, unbent and squared exponential, it is the paper's `kernels.product`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from dcjax import kernels
from dcjax._runtime.arrays import namespace
from dcjax._runtime.compiling import jit_unless_numpy, through_xla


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
        xp = namespace(self)
        bend = xp.tanh(unpack(self.theta * self.active, width).bend)
        return unpack(xp.exp(self.theta) * self.active, width)._replace(bend=bend)


class Embedding(NamedTuple):
    """Points as one kernel sees them. Making it is small algebra, which leaves little to compile for a matrix."""

    points: Float[Any, "*batch n width"]
    """Bent and scaled, so that the correlation is isotropic with unit length."""
    trend: Float[Any, "*batch n width+1"]
    """The points as they were, and a one."""
    trend_variances: Float[Any, "*batch 1 width+1"]
    """The slopes and the constant."""
    amplitude: Float[Any, "*batch"]
    family: Any


def jitter(dtype: Any, runs: int) -> float:
    """The share of the diagonal that keeps a kernel matrix of this size positive definite."""
    eps = float(np.finfo(dtype).eps)
    # Double precision can afford a margin that also keeps the likelihood smooth. Single precision cannot.
    return eps * max(runs, 64) * (16 if eps < 1e-10 else 0.25)


def _curved_part(u: Float[Any, "... n d"], bend: Float[Any, "... 1 d"], reach: Any) -> Float[Any, "... n d"]:
    """`u`, up to where 1 + bend u has left its range over [−1, 1] by a factor of `reach`."""
    xp = namespace(u, bend)
    least, most = (1 - abs(bend)) / reach - 1, (1 + abs(bend)) * reach - 1
    straight = ((bend * u < least) | (bend * u > most)) & (abs(u) > 1)
    return xp.where(straight, xp.clip(bend * u, least, most) / xp.where(straight, bend, 1), u)


def _near_zero(t: Float[Any, "*shape"]) -> tuple[Any, Float[Any, "*shape"]]:
    """Where log(1 + t) / t needs its series, and a `t` that is safe to divide by."""
    small = abs(t) < float(np.finfo(t.dtype).eps) ** 0.25
    return small, namespace(t).where(small, 0.5, t)


def _bent(u: Float[Any, "... n d"], bend: Float[Any, "... 1 d"], reach: Any) -> Float[Any, "... n d"]:
    """log(1 + bend u) / bend, which is the identity at a `bend` of zero. Past the curved part it goes on straight."""
    xp, inside = namespace(u, bend), _curved_part(u, bend, reach)
    t = bend * inside
    small, safe = _near_zero(t)
    ratio = xp.where(small, 1 - t / 2 + t**2 / 3 - t**2 * t / 4, xp.log1p(safe) / safe)
    return inside * ratio + (u - inside) / (1 + t)


def _for_points(kernel: Kernel) -> Kernel:
    """With an axis for the points, so that its terms broadcast against them."""
    theta, active, family, reach = kernel
    return Kernel(theta[..., None, :], active[..., None, :], family, reach[..., None, None])


def bend_derivative(kernel: Kernel, u: Float[Any, "*batch n width"]) -> Float[Any, "*batch n inputs"]:
    """Of the embedded points, by the stored bend of their own axis."""
    xp, kernel, width = namespace(kernel, u), _for_points(kernel), u.shape[-1]
    precision, bend, *_ = kernel.terms(width)
    u, precision = u[..., : bend.shape[-1]], precision[..., : bend.shape[-1]]
    inside = _curved_part(u, bend, kernel.reach)
    t = bend * inside
    small, safe = _near_zero(t)
    ratio_by_t = xp.where(small, 2 * t / 3 - 3 * t**2 / 4 - 0.5, (1 / (1 + safe) - xp.log1p(safe) / safe) / safe)
    # The point at which it turns straight moves too.
    end_by_bend = xp.sign(bend) * xp.where(t > 0, kernel.reach, -1 / kernel.reach)
    by_bend = inside**2 * ratio_by_t - (u - inside) * end_by_bend / (1 + t) ** 2
    return by_bend * ((1 - bend**2) * unpack(kernel.active, width).bend * xp.sqrt(precision))


def embed(kernel: Kernel, u: Float[Any, "*batch n width"]) -> Embedding:
    """What `covariance` needs of some points."""
    xp, kernel, width = namespace(kernel, u), _for_points(kernel), u.shape[-1]
    terms, rates = kernel.terms(width), (xp.exp(kernel.theta / 2) * kernel.active)[..., :width]
    inputs, features = u[..., : terms.bend.shape[-1]], u[..., terms.bend.shape[-1] :]
    bent = xp.concatenate([_bent(inputs, terms.bend, kernel.reach), features], axis=-1)
    trend = xp.concatenate([u, xp.ones_like(u[..., :1])], axis=-1)
    trend_variances = xp.concatenate([terms.slope, terms.constant[..., None]], axis=-1)
    return Embedding(bent * rates, trend, trend_variances, terms.amplitude[..., 0], kernel.family)


def stationary_part(a: Embedding, b: Embedding) -> Float[Array, "n m"]:
    """The first term."""
    return kernels.stationary(a.points, b.points, a.amplitude, a.family)


def all_terms(a: Embedding, b: Embedding) -> Float[Array, "n m"]:
    """The kernel between embedded points."""
    return stationary_part(a, b) + kernels.linear(a.trend, b.trend, a.trend_variances)


@jit_unless_numpy
def covariance(kernel: Kernel, a: Float[Any, "n width"], b: Float[Any, "m width"]) -> Float[Any, "n m"]:
    """The prior covariance, without noise."""
    return through_xla(all_terms, embed(kernel, a), embed(kernel, b))


def prior_variance(kernel: Kernel, u: Float[Any, "*batch n width"]) -> Float[Any, "*batch n"]:
    """The diagonal of `covariance`."""
    terms = _for_points(kernel).terms(u.shape[-1])
    return terms.amplitude + (u**2 * terms.slope).sum(-1) + terms.constant


def nugget(kernel: Kernel, u: Float[Any, "*batch n width"], runs: int, dtype: Any = None) -> Float[Any, "*batch n"]:
    """The learned noise plus the jitter for a training set of this size, by default in the points' precision."""
    return _for_points(kernel).terms(u.shape[-1]).noise + jitter(dtype or u.dtype, runs) * prior_variance(kernel, u)
