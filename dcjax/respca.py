"""Principal components of each fidelity's difference from the one below."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

__all__ = ["Components", "pca", "respca"]


class Components(NamedTuple):
    """A level's residual is about `mean + scores @ basis`. The rows of `basis` are orthonormal."""

    mean: Float[Array, "*field"]
    basis: Float[Array, "rank *field"]
    scores: Float[Array, "runs rank"]
    dropped: Float[Array, "*field"]
    """The mean square, over the runs, of what the basis leaves out."""


@jax.jit
def decompose(
    centred: Float[Array, "runs outputs"],
) -> tuple[Float[Array, "runs k"], Float[Array, " k"], Float[Array, "k outputs"]]:
    """The thin SVD, with signs fixed by the runs so that they do not depend on the outputs' order or rotation."""
    left, sizes, right = jnp.linalg.svd(centred, full_matrices=False)
    signs = jnp.where(jnp.sum(left**3, axis=0) < 0, -1, 1)
    return left * signs[None], sizes, right * signs[:, None]


@partial(jax.jit, static_argnames="rank")
def pca(y: Float[Array, "runs *field"], rank: int) -> Components:
    """The leading `rank` principal components, or as many as the runs and outputs support."""
    if rank < 1:
        raise ValueError(f"rank is {rank}; ask for at least 1 component.")
    mean = y.mean(0)
    centred = (y - mean[None]).reshape(len(y), -1)
    rank = max(1, min(rank, len(y) - 1, centred.shape[1]))
    left, sizes, right = decompose(centred)
    scores = left[:, :rank] * sizes[None, :rank]
    dropped = jnp.mean((centred - jnp.matmul(scores, right[:rank], precision="highest")) ** 2, axis=0)
    return Components(mean, right[:rank].reshape(rank, *mean.shape), scores, dropped.reshape(mean.shape))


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
    residuals = [ys[0], *(y - below[rows] for y, below, rows in zip(ys[1:], ys, pairs, strict=False))]
    return [pca(residual, rank) for residual, rank in zip(residuals, ranks, strict=True)]
