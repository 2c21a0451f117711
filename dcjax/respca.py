"""Principal components of each fidelity's difference from the one below.

`fit` calls `respca` for each level, with the lower fields scaled by ρ. It passes short vectors that have the inner
products of the fields.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcjax.gp import dot

__all__ = ["Components", "pca", "respca"]


class Components(NamedTuple):
    """A level's residual is about `mean + scores @ basis`. The rows of `basis` are orthonormal."""

    mean: Float[Array, "*field"]
    basis: Float[Array, "rank *field"]
    scores: Float[Array, "runs rank"]
    dropped: Float[Array, "*field"]
    """The mean square, over the runs, of what the basis leaves out."""


Decomposition = tuple[Float[Any, "runs k"], Float[Any, " k"], Float[Any, "k outputs"]]


def residual(y: Float[Any, "runs *field"], lower: Sequence[Any], rho: Any) -> Float[Any, "runs *field"]:
    """y − Σ ρ · lower, where the lower fields are at the same inputs. The paper has one of them, and ρ = 1."""
    return y - sum(scale * below for scale, below in zip(rho, lower, strict=True))


def centre(y: Float[Any, "runs *field"]) -> tuple[Float[Any, "*field"], Float[Any, "runs *field"]]:
    """The mean run, and the runs less it. Through the first run, so that a constant of any size leaves exact zeros."""
    first = y[0].astype(float)
    centred = (y - first[None]).astype(first.dtype, copy=False)
    shift = centred.mean(0)
    centred -= shift[None]
    return first + shift, centred


def decompose(centred: Float[Any, "runs outputs"]) -> Decomposition:
    """The thin SVD, with signs fixed by the runs so that they do not depend on the outputs' order or rotation."""
    return _signed_svd(centred) if isinstance(centred, np.ndarray) else _differentiable_svd(centred)


def _signed_svd(centred: Float[Any, "runs outputs"]) -> Decomposition:
    xp = centred.__array_namespace__()
    left, sizes, right = xp.linalg.svd(centred, full_matrices=False)
    signs = xp.where(xp.sum(left**3, axis=0) < 0, -1, 1)
    return left * signs[None], sizes, right * signs[:, None]


_differentiable_svd = jax.custom_jvp(_signed_svd)


@_differentiable_svd.defjvp
def _decompose_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Decomposition, Decomposition]:
    """The usual derivative (Townsend, 2016), except that vectors do not turn toward those of an equal singular value.

    Any turn within their common subspace is as good as another, and the usual formula divides by zero there.
    """
    (centred,), (change,) = primals, tangents
    left, sizes, right = decompose(centred)
    unit = jax.lax.stop_gradient(jnp.where(sizes[0] > 0, sizes[0], 1))
    s, change = sizes / unit, change / unit
    rounding = 4 * np.sqrt(max(centred.shape)) * jnp.finfo(s.dtype).eps

    def reciprocal(values: Array, resolved: Array) -> Array:
        return resolved / jnp.where(resolved, values, 1)

    difference, total = s[None] - s[:, None], s[None] + s[:, None]
    gaps, inverse = reciprocal(difference * total, abs(difference) > rounding), reciprocal(s, s > rounding)
    by_right, by_left = dot(change, right.T), dot(left.T, change)
    inner = dot(left.T, by_right)
    left_turn, right_turn = inner * s[None], inner * s[:, None]
    d_left = dot(left, gaps * (left_turn + left_turn.T)) + (by_right - dot(left, inner)) * inverse[None]
    d_right = dot((gaps * (right_turn + right_turn.T)).T, right) + (by_left - dot(inner, right)) * inverse[:, None]
    return (left, sizes, right), (d_left, unit * jnp.diag(inner), d_right)


@partial(jax.jit, static_argnames="rank")
def pca(y: Float[Array, "runs *field"], rank: int) -> Components:
    """The leading `rank` principal components, or as many as the runs and outputs support."""
    if rank < 1:
        raise ValueError(f"rank is {rank}; ask for at least 1 component.")
    mean, centred = centre(y)
    centred = centred.reshape(len(y), -1)
    rank = max(1, min(rank, len(y) - 1, centred.shape[1]))
    left, sizes, right = decompose(centred)
    basis = right[:rank]
    # As projections, the scores have the right derivative even where the basis could turn freely. Their values come
    # from the decomposition, which keeps the smallest ones orthogonal.
    projections = dot(centred, basis.T)
    change = projections - jax.lax.stop_gradient(projections)
    scores = jax.lax.stop_gradient(left[:, :rank] * sizes[None, :rank]) + change
    dropped = jnp.mean((centred - dot(scores, basis)) ** 2, axis=0)
    return Components(mean, basis.reshape(rank, *mean.shape), scores, dropped.reshape(mean.shape))


@partial(jax.jit, static_argnames="ranks")
def respca(
    ys: Sequence[Float[Array, "_ *field"]], pairs: Sequence[Int[Array, " _"]], ranks: tuple[int, ...]
) -> list[Components]:
    """The paper's ResPCA.

    Args:
        ys: The fields of each level, cheapest first, all of one shape.
        pairs: For each level above the first, the row in the level below that has each run's input.
        ranks: The number of components at each level.
    """
    if not len(ys) == len(pairs) + 1 == len(ranks):
        raise ValueError(f"{len(ys)} levels need {len(ys) - 1} arrays of pairs and {len(ys)} ranks.")
    residuals = [ys[0], *(residual(y, [below[rows]], [1]) for y, below, rows in zip(ys[1:], ys, pairs, strict=False))]
    return [pca(one, rank) for one, rank in zip(residuals, ranks, strict=True)]
