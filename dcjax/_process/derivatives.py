"""Derivatives as observations. They are linear in a process, so their covariance is the derivative of its kernel.

A row of the data is a point and a tangent. It observes the derivative along the tangent, or the value where that is
zero. Data without derivatives has None for its tangents.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dcjax.kernels import Kernel

# Derivatives soon come in thousands, and this many rows settle the hyperparameters.
TRAINING_ROWS = 520
Points = Float[Array, "n width"]
Tangents = Float[Any, "n width"] | None


def are_derivatives(tangents: Float[Any, "*rows width"]) -> Bool[Any, "*rows"]:
    """Which rows are not values."""
    return (tangents != 0).any(-1)


def observed(function: Callable[[Points], Array], points: Points, tangents: Tangents) -> Float[Array, "*batch n k"]:
    """What the rows see of a function that gives a row for each point."""
    if tangents is None:
        return function(points)
    values, derivatives = jax.jvp(function, (points,), (tangents.astype(points.dtype),))
    return jnp.where(are_derivatives(tangents)[:, None], derivatives, values)


def between(kernel: Kernel, a: tuple[Points, Tangents], b: tuple[Points, Tangents]) -> Float[Array, "n m"]:
    """The prior covariance of two sets of rows."""
    return observed(lambda left: observed(lambda right: kernel(left, right).T, *b).T, *a)
