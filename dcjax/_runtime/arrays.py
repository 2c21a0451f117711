"""What lets one function serve both NumPy arrays and JAX's tracers.

Small algebra on known values runs in NumPy, in float64, with nothing to compile. The same lines can be traced.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from math import prod
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

Tree = TypeVar("Tree")
LONG_ROWS = 4096
HUGE_PAGE = 2**21


def working_dtype() -> np.dtype:
    """float64 if the caller has switched it on in JAX, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_traced(tree: Any) -> bool:
    """Whether any value is unknown until a transformed function runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether a caller's `jit` or loop is being traced, so that even a function of known values gives a tracer."""
    return is_traced(jax.lax.stop_gradient(0.0))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any of these arrays is JAX's, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def as_working(tree: Tree) -> Tree:
    """Every leaf as an array in the working precision."""
    return jax.tree.map(
        lambda leaf: leaf.astype(working_dtype()) if isinstance(leaf, jax.Array) else np.asarray(leaf, working_dtype()),
        tree,
    )


def stop_gradient(tree: Tree) -> Tree:
    """`jax.lax.stop_gradient`, which leaves NumPy arrays as they are."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def possibly(condition: Bool[Any, "*shape"]) -> bool:
    """False only if the condition is known to hold nowhere, so that the work for it can be skipped."""
    return is_traced(condition) or bool(np.any(condition))


def kept(live: Bool[Any, " n"]) -> Any:
    """An index of the live entries, and always the first. Traced shapes are fixed, so there it takes them all."""
    return slice(None) if is_traced(live) else live | (np.arange(len(live)) == 0)


def ratio(numerator: Any, denominator: Any) -> Any:
    """The quotient, with a value and a gradient of zero where the denominator is zero."""
    xp, defined = namespace(numerator, denominator), denominator != 0
    return xp.where(defined, numerator, 0) / xp.where(defined, denominator, 1)


def root(squares: Any) -> Any:
    """The square root, with a value and a gradient of zero from zero down."""
    xp = namespace(squares)
    return xp.where(squares <= 0, 0, xp.sqrt(xp.where(squares <= 0, 1, squares)))


def largest(values: Float[Any, "n *shape"]) -> Float[Any, "*shape"]:
    """The maximum along the first axis, for values that are differentiated.

    The gradient of `max` looks for the largest value again, and is NaN if XLA has rounded it differently there.
    """
    return namespace(values).take_along_axis(values, values.argmax(0)[None], 0)[0]


def softmax(log_weights: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """Weights that sum to one over all axes."""
    weights = namespace(log_weights).exp(log_weights - stop_gradient(log_weights.max()))
    return weights / weights.sum()


def eliminated(
    matrices: Float[Any, "p p *batch"], right: Float[Any, "p m *batch"]
) -> tuple[Float[Any, "p m *batch"], Float[Any, "p *batch"]]:
    """The solutions of many small positive definite systems, and their pivots, by Gaussian elimination.

    XLA's batched factorisations can hang on a CPU with few cores.
    """
    xp, pivots, upper = namespace(matrices, right), [], []
    rows = xp.concatenate([matrices, right], axis=1)
    while len(rows):
        pivots.append(rows[0, 0])
        upper.append(rows[0, 1:] * ratio(1, rows[0, 0]))
        rows = rows[1:, 1:] - rows[1:, :1] * upper[-1]
    solution = upper[-1][None]
    for known, row in enumerate(upper[-2::-1], 1):
        solution = xp.concatenate([(row[known:] - (row[:known, None] * solution).sum(0))[None], solution])
    return solution, xp.stack(pivots)


def summed_products(a: Float[Any, "rows *cells"], b: Float[Any, "rows *cells"]) -> Float[Any, "*cells"]:
    """Σ aᵢ bᵢ over a few rows."""
    if prod(a.shape[1:]) < LONG_ROWS or not len(a):
        return jnp.sum(a * b, axis=0)
    # Written out, the sum is one fused pass. XLA reduces along a leading axis several times more slowly.
    return reduce(jnp.add, map(jnp.multiply, a, b))


def unit_of(rows: Float[Any, "*shape"]) -> Float[Any, ""]:
    """A size to divide by, so that squares stay in range whatever the field's unit."""
    size = stop_gradient(abs(rows).max())
    return namespace(rows).where(size > 0, size, 1)


def at_cells(where: Bool[Any, "*cells"], function: Callable, rows: Float[Any, "runs *cells"]) -> Float[Any, "*cells"]:
    """A function of each cell's runs in the chosen cells, and zero in the others, which NumPy can skip."""
    if namespace(where, rows) is jnp:
        return jnp.where(where, function(rows), 0)
    values = np.zeros(np.shape(where))
    values[where] = function(rows[:, where]) if np.any(where) else 0
    return values


def cleared(rows: Float[Any, "runs *cells"], where: Bool[Any, "*cells"]) -> Float[Any, "runs *cells"]:
    """The rows with zeros in these cells: in place for NumPy, and with their gradient intact for JAX."""
    if namespace(where, rows) is jnp:
        return rows - jnp.where(where, stop_gradient(rows), 0)
    rows[:, where] = 0
    return rows


def aligned(shape: tuple[int, ...]) -> Float[np.ndarray, "*shape"]:
    """An empty array that JAX's CPU backend can adopt without a copy."""
    size = prod(shape) * working_dtype().itemsize
    # Whole huge pages spare a large array a thousand page faults at its two ends.
    boundary = HUGE_PAGE if size >= 2 * HUGE_PAGE else 64
    raw = np.empty(size + 2 * boundary, np.uint8)
    start = -raw.ctypes.data % boundary
    return raw[start : start + size].view(working_dtype()).reshape(shape)


@contextmanager
def like_numpy() -> Iterator[None]:
    """Trace with NumPy's rules of promotion and its full precision, whatever the caller or a TPU would prefer."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):  # noqa: SIM117
        with jax.default_matmul_precision("highest"):
            yield
