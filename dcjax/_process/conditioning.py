"""One trained process, conditioned on its runs, and what it predicts for each run without it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dcjax import gp
from dcjax._process.derivatives import between
from dcjax._process.inducing import Conditioned, condition_sparse, sparse_moments
from dcjax._process.likelihood import Process, observed_covariance


class LeaveOneOut(NamedTuple):
    """Each run's latents as predicted without it."""

    mean: Float[Any, "n columns"]
    """With the lower levels' features as they really were."""
    chained: Float[Any, "n columns"]
    """With the features predicted without it too."""
    variance: Float[Any, "n #columns"]
    variogram: Float[Any, "n n"] | None = None
    """The prior variance of the difference between two runs. A sparse process has none."""


def _left_out(
    whitener: Float[Array, "rows rows"], alpha: Float[Array, "rows columns"], blocks: Int[Array, "n size"] | None
) -> tuple[Int[Array, "n size"], Float[Array, "n size columns"], Float[Array, " n"]]:
    """Each run's rows, what they are missed by without all of them, and the variance of the first one's miss."""
    if blocks is None:
        precision = (whitener**2).sum(0)
        return jnp.arange(len(alpha))[:, None], (alpha / precision[:, None])[:, None], 1 / precision

    def of_run(rows: Int[Array, " size"]) -> tuple[Array, Array]:
        columns = whitener[:, rows] * (rows >= 0)
        # QR keeps the digits that the block of the precision, columnsᵀ columns, would lose.
        root = gp.invert(jnp.linalg.qr(jnp.vstack([columns, jnp.diag(rows < 0)]), mode="r").T)
        return root.T @ (root @ (alpha[rows] * (rows >= 0)[:, None])), (root[:, 0] ** 2).sum()

    misses, variances = jax.lax.map(of_run, blocks)
    return blocks, misses, variances


def exactly(
    process: Process, moved: Float[Array, "n width"] | None = None, blocks: Int[Array, "n size"] | None = None
) -> tuple[Conditioned, LeaveOneOut]:
    """The closed form of Dubrule (1983), extended to a point that has `moved` when it is left out.

    A run leaves with its derivatives. `blocks` has the rows of each: its value's first, and −1 where it has no more.
    """
    (kernel, data), (matrix, noise) = process, observed_covariance(process)
    factor = gp.factorise(matrix)
    (white, alpha), whitener = gp.solve(factor, data.targets), gp.invert(factor)
    each = jax.vmap(gp.log_density, (None, 1, None))(factor, white, data.live.sum())
    loss = data.prior.loss(kernel.theta) - data.weights @ each
    rows, misses, variance = _left_out(whitener, alpha, blocks)
    runs, variances = len(rows), jnp.diag(matrix)
    chained = mean = data.targets[:runs] - misses[:, 0]
    if moved is not None:
        cross = between(kernel, (moved, None), (data.points, data.tangents)) * data.live
        own_weights = (whitener[:, rows] * (whitener @ cross.T)[..., None]).sum(0)
        chained = cross @ alpha - (own_weights[..., None] * misses).sum(1)
    conditioned = Conditioned(whitener * data.live, noise, variances, 0 * noise, data.targets, alpha, loss)
    variogram = variances[:runs, None] + variances[None, :runs] - 2 * matrix[:runs, :runs]
    return conditioned, LeaveOneOut(mean, chained, variance[:, None], variogram)


def sparsely(
    process: Process, moved: Float[Array, "n width"] | None, inducing: Float[Array, "m width"]
) -> tuple[Conditioned, LeaveOneOut]:
    """One run among many hardly moves a sparse process, so its fit stands in for leaving the run out."""
    conditioned = condition_sparse(*process, inducing)
    mean, variance = sparse_moments(process.kernel, process.data.points, inducing, conditioned)
    chained = mean if moved is None else sparse_moments(process.kernel, moved, inducing, conditioned)[0]
    return conditioned, LeaveOneOut(mean, chained, variance[:, None])
