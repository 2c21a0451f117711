"""Covariance functions with one length scale, or one variance, for each input (ARD)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

__all__ = ["linear", "matern52", "product", "squared_exponential"]

# The families of correlation functions. Saved models hold these numbers.
SQUARED_EXPONENTIAL, MATERN52, MATERN32 = 0, 1, 2
# A distance is summed over this many inputs in one pass. Further ones take a loop, so the program does not grow.
UNROLLED_INPUTS = 24


def squared_distance(a: Float[Array, "n d"], b: Float[Array, "m d"]) -> Float[Array, "n m"]:
    """From differences: the expanded square loses the digits that a nearly singular kernel matrix needs."""
    if a.ndim != 2 or b.ndim != 2 or a.shape[1] != b.shape[1]:
        raise ValueError(f"The points have shapes {a.shape} and {b.shape}; pass (n, inputs) and (m, inputs).")
    return _summed_squares(*(points.astype(jnp.result_type(a, b, float)) for points in (a, b)))


@jax.custom_jvp
def _summed_squares(a: Float[Array, "n d"], b: Float[Array, "m d"]) -> Float[Array, "n m"]:
    def add(total: Array, columns: tuple[Array, Array]) -> tuple[Array, None]:
        return total + (columns[0][:, None] - columns[1][None]) ** 2, None

    zero = jnp.zeros((a.shape[0], b.shape[0]), a.dtype)
    if a.shape[1] > UNROLLED_INPUTS:
        return jax.lax.scan(add, zero, (a.T, b.T), unroll=UNROLLED_INPUTS)[0]
    return sum(((a[:, j, None] - b[None, :, j]) ** 2 for j in range(a.shape[1])), zero)


@partial(_summed_squares.defjvp, symbolic_zeros=True)
def _summed_squares_jvp(points: tuple[Array, Array], changes: tuple[Any, Any]) -> tuple[Array, Array]:
    """As matrix products. Differentiating the sum would take a pass over the matrix for each input."""
    # The expanded product keeps its digits only about an origin among the points: the first, if there is one.
    origin = jax.lax.stop_gradient(points[1][:1].sum(0, keepdims=True))
    a, b = (side - origin for side in points)

    def half_change(moved: Array, others: Array, change: Any) -> Any:
        if isinstance(change, SymbolicZero):
            return jnp.zeros((), moved.dtype)
        return jnp.sum(moved * change, axis=1, keepdims=True) - jnp.matmul(change, others.T, precision="highest")

    return _summed_squares(*points), 2 * (half_change(a, b, changes[0]) + half_change(b, a, changes[1]).T)


def correlation(squared: Float[Any, "*shape"], family: Array | int) -> Float[Any, "*shape"]:
    """A polynomial times an exponential. The family may be data, so that one compiled program serves them all."""
    xp, smoother = squared.__array_namespace__(), family == MATERN52
    if isinstance(family, int) and family == SQUARED_EXPONENTIAL:
        return xp.exp(-squared / 2)
    # The floor keeps the square root's gradient finite at distance zero.
    r = xp.sqrt(xp.maximum(xp.where(smoother, 5 * squared, 3 * squared), xp.finfo(squared.dtype).eps ** 2))
    matern = family != SQUARED_EXPONENTIAL
    return xp.where(matern, 1 + r + xp.where(smoother, r**2 / 3, 0), 1) * xp.exp(xp.where(matern, -r, -squared / 2))


def correlation_derivative(squared: Float[Array, "*shape"], family: Array | int) -> Float[Array, "*shape"]:
    """The derivative of the logarithm of `correlation` by the squared distance."""
    smoother = family == MATERN52
    r = jnp.sqrt(jnp.where(smoother, 5 * squared, 3 * squared))
    matern = -jnp.where(smoother, 5 / 6 * (1 + r), 3 / 2) / (1 + r + jnp.where(smoother, r**2 / 3, 0))
    return jnp.where(family == SQUARED_EXPONENTIAL, -0.5, matern)


def stationary(
    a: Float[Array, "n d"], b: Float[Array, "m d"], variance: float | Array, family: Array | int
) -> Float[Array, "n m"]:
    """A kernel for points that are in units of the length scales. Every latent process is built on it."""
    return variance * correlation(squared_distance(a, b), family)


@jax.jit
def squared_exponential(
    a: Float[Array, "n d"], b: Float[Array, "m d"], lengths: Float[Array, " d"], variance: float | Array = 1.0
) -> Float[Array, "n m"]:
    """variance · exp(−r²/2), where r is the distance in units of `lengths`."""
    return stationary(a / lengths, b / lengths, variance, SQUARED_EXPONENTIAL)


@jax.jit
def matern52(
    a: Float[Array, "n d"], b: Float[Array, "m d"], lengths: Float[Array, " d"], variance: float | Array = 1.0
) -> Float[Array, "n m"]:
    """variance · (1 + √5 r + 5r²/3) exp(−√5 r), where r is the distance in units of `lengths`."""
    return stationary(a / lengths, b / lengths, variance, MATERN52)


@jax.jit
def linear(a: Float[Array, "n d"], b: Float[Array, "m d"], variances: Float[Array, " d"]) -> Float[Array, "n m"]:
    """Σ variancesⱼ aⱼ bⱼ."""
    return jnp.matmul(a * variances, b.T, precision="highest")


@jax.jit
def product(
    a: tuple[Float[Array, "n d"], Float[Array, "n r"]],
    b: tuple[Float[Array, "m d"], Float[Array, "m r"]],
    lengths: tuple[Float[Array, " d"], Float[Array, " r"]],
    variance: float | Array = 1.0,
) -> Float[Array, "n m"]:
    """The paper's kernel k(x, x′) · k(z, z′), both squared exponential.

    `a`, `b` and `lengths` are each a pair: first for the input x, then for the lower level's latents z.
    """
    # The exponents add, so it is one squared exponential on the points [x, z]. That is the form that `fit` trains.
    left, right = (jnp.hstack([x / lengths[0], z / lengths[1]]) for x, z in (a, b))
    return stationary(left, right, variance, SQUARED_EXPONENTIAL)
