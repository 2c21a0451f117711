"""Covariance functions with one length scale, or one variance, for each input (ARD), and their sums and products.

A kernel is any pytree that is called with two sets of points and gives the matrix between them. Its float leaves are
its hyperparameters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

__all__ = ["Product", "Sum", "linear", "matern", "matern52", "product", "squared_exponential"]

Kernel = Callable[[Float[Array, "n d"], Float[Array, "m d"]], Float[Array, "n m"]]


def squared_distance(a: Float[Array, "n d"], b: Float[Array, "m d"]) -> Float[Array, "n m"]:
    """From differences: the expanded square loses the digits that a nearly singular kernel matrix needs."""
    if a.ndim != 2 or b.ndim != 2 or a.shape[1] != b.shape[1]:
        raise ValueError(f"The points have shapes {a.shape} and {b.shape}; pass (n, inputs) and (m, inputs).")
    return _summed_squares(*(points.astype(jnp.result_type(a, b, float)) for points in (a, b)))


@jax.custom_jvp
def _summed_squares(a: Float[Array, "n d"], b: Float[Array, "m d"]) -> Float[Array, "n m"]:
    return ((a[:, None] - b[None]) ** 2).sum(2)


def _expanded_square(a: Float[Array, "n d"], b: Float[Array, "m d"]) -> Float[Array, "n m"]:
    # It keeps its digits only about an origin among the points: the first, if there is one.
    origin = jax.lax.stop_gradient(b[:1].sum(0, keepdims=True))
    a, b = a - origin, b - origin
    return (a * a).sum(1)[:, None] + (b * b).sum(1)[None] - 2 * jnp.matmul(a, b.T, precision="highest")


@partial(_summed_squares.defjvp, symbolic_zeros=True)
def _summed_squares_jvp(points: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX differentiates the expanded square, a matrix product. The sum would keep an array for each input."""
    # Points that stay put are left out: on a CPU, jaxlib 0.10.2 reads unset memory when it sums a product with zeros.
    moving = {side: change for side, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

    def expanded(moved: dict[int, Array]) -> Array:
        return _expanded_square(*(moved.get(side, own) for side, own in enumerate(points)))

    return _summed_squares(*points), jax.jvp(expanded, ({side: points[side] for side in moving},), (moving,))[1]


def _scaled_distance(a: Float[Array, "n d"], b: Float[Array, "m d"], lengths: Float[Array, " d"]) -> Array:
    scaled = a / lengths
    return squared_distance(scaled, scaled if b is a else b / lengths)


def correlation(squared: Float[Any, "*shape"], smoothness: float | Array) -> Float[Any, "*shape"]:
    """Matérn's, at squared distances. The smoothness may be traced, so that one program serves all three."""
    xp, finite = squared.__array_namespace__(), smoothness < 3
    rate, eps = xp.where(smoothness < 2, 3 * squared, 5 * squared), xp.finfo(squared.dtype).eps
    r = xp.sqrt(xp.maximum(rate, eps))
    polynomial = 1 + r + xp.where(smoothness < 2, 0, r**2 / 3)
    value = xp.where(finite, polynomial, 1) * xp.exp(xp.where(finite, -r, -squared / 2))
    # The square root has no derivative at distance zero, but the kernel has two, and so has the start of its series.
    return xp.where(finite & (rate <= eps), 1 - xp.where(smoothness < 2, rate / 2, rate / 6), value)


@jax.jit
def squared_exponential(
    a: Float[Array, "n d"], b: Float[Array, "m d"], lengths: Float[Array, " d"], variance: float | Array = 1.0
) -> Float[Array, "n m"]:
    """variance · exp(−r²/2), where r is the distance in units of `lengths`."""
    return variance * jnp.exp(-_scaled_distance(a, b, lengths) / 2)


@jax.jit
def matern(
    a: Float[Array, "n d"],
    b: Float[Array, "m d"],
    lengths: Float[Array, " d"],
    variance: float | Array = 1.0,
    smoothness: float | Array = 2.5,
) -> Float[Array, "n m"]:
    """The Matérn kernel. A smoothness below 2 is taken as 3/2, one below 3 as 5/2, and any other as infinite.

    The last is the squared exponential.
    """
    return variance * correlation(_scaled_distance(a, b, lengths), smoothness)


@jax.jit
def matern52(
    a: Float[Array, "n d"], b: Float[Array, "m d"], lengths: Float[Array, " d"], variance: float | Array = 1.0
) -> Float[Array, "n m"]:
    """variance · (1 + √5 r + 5r²/3) exp(−√5 r), where r is the distance in units of `lengths`."""
    return matern(a, b, lengths, variance, 2.5)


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
    # The exponents add, so it is one squared exponential on the points [x, z].
    return squared_exponential(jnp.hstack(a), jnp.hstack(b), jnp.hstack(lengths), variance)


class Sum(NamedTuple):
    """The sum of two kernels, which is a kernel."""

    first: Kernel
    second: Kernel

    def __call__(self, a: Float[Array, "n d"], b: Float[Array, "m d"]) -> Float[Array, "n m"]:
        return self.first(a, b) + self.second(a, b)


class Product(NamedTuple):
    """The product of two kernels, which is a kernel."""

    first: Kernel
    second: Kernel

    def __call__(self, a: Float[Array, "n d"], b: Float[Array, "m d"]) -> Float[Array, "n m"]:
        return self.first(a, b) * self.second(a, b)
