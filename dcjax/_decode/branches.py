"""The field at one input as a mixture, a block of cells at a time: its moments, its quantiles and its draws.

Each component is a Gaussian in every cell, followed by increasing functions. Moments through those are Gauss–Hermite
sums.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float
from numpy.polynomial.hermite_e import hermegauss

from dcjax._decode.beliefs import Gaussian
from dcjax._runtime.arrays import ratio, root
from dcjax._runtime.trees import length_of

NODES, NODE_WEIGHTS = hermegauss(16)
# Pairs of a cell and a component that are held at once.
BLOCK_POINTS = 2**18
# They narrow the range of the components' own quantiles, which holds the mixture's.
BISECTIONS = 12
# Beyond this many deviations, a component has no say in where a quantile moves.
FAR = 12


class Branch(NamedTuple):
    """Equally likely components, in a block of cells. The moments are the Gaussian's, before `through`."""

    mean: Float[Array, "components cells"]
    variance: Float[Array, "components cells"]
    loadings: Float[Array, "cells factors"] | None
    """The correlation of each cell with the factors of its Gaussian field, if that was asked for."""
    weight: Any = 1.0
    through: tuple[Any, ...] = ()
    """The `Pointwise` decoders that follow, innermost first."""
    marginal: int | None = None
    """If given, this many components come first that are right only for each cell alone. They give the mean, and the
    others the covariance between cells."""

    def decode(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """From the Gaussian's units to the field's."""
        for step in self.through:
            values = step.decode(values)
        return values

    def encode(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The way back."""
        for step in reversed(self.through):
            values = step.encode(values)
        return values


class Branches(NamedTuple):
    """A mixture that has yet to be worked out."""

    rows: Any
    """A pytree with a row for each cell."""
    read: Callable[[Any], list[Branch]]
    """From some of those rows to the mixture in their cells."""


def tables(field: Gaussian) -> tuple[Float[Array, "cells 2"], Float[Array, "cells factors"]]:
    """The mean and variance of each cell, and its loadings. A mask and a failed fit are marked again later."""
    moments = jnp.nan_to_num(jnp.stack([field.mean.ravel(), field.variance.ravel()], axis=1), posinf=0)
    factors = jnp.nan_to_num(field.factors).reshape(len(field.factors), len(moments))
    return moments, ratio(factors.T, root(moments[:, 1:]))


def as_branches(field: Gaussian, correlated: bool) -> Branches:
    """A mixture of one."""

    def read(rows: tuple[Array, Array]) -> list[Branch]:
        moments, loadings = rows
        return [Branch(moments[None, :, 0], moments[None, :, 1], loadings if correlated else None)]

    return Branches(tables(field), read)


def over_blocks(branches: Branches, components: int, summarise: Callable[[list[Branch], Any], Any], extras: Any) -> Any:
    """A summary of each block of cells, stacked. `extras` have a row for each cell, and zeros in the padding."""
    cells = length_of(branches.rows)
    blocks = -(-cells * components // BLOCK_POINTS)
    size = -(-cells // blocks)

    def in_blocks(leaf: Array) -> Array:
        padding = [(0, blocks * size - cells)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding).reshape(blocks, size, *leaf.shape[1:])

    rows = jax.tree.map(in_blocks, (branches.rows, extras))
    return jax.lax.map(lambda block: summarise(branches.read(block[0]), block[1]), rows)


def as_fields(blocks: Float[Array, "blocks ... cells"], like: Float[Array, "*field"]) -> Float[Array, "..."]:
    """The blocks joined, with NaN where the other field has it."""
    rows = blocks.shape[1:-1]
    fields = jnp.moveaxis(blocks, 0, -2).reshape(*rows, blocks.shape[0] * blocks.shape[-1])[..., : like.size]
    return jnp.where(jnp.isnan(like), jnp.nan, fields.reshape(*rows, *like.shape))


def _decoded_moments(branch: Branch) -> tuple[Array, Array]:
    if not branch.through:
        return branch.mean, branch.variance
    centre, deviation = branch.decode(branch.mean), root(branch.variance)
    nodes = zip(NODES.tolist(), (NODE_WEIGHTS / NODE_WEIGHTS.sum()).tolist(), strict=True)
    # About the central value, so that a large field keeps the digits of a small variance.
    changes = [(branch.decode(branch.mean + node * deviation) - centre, weight) for node, weight in nodes]
    bias = sum(weight * change for change, weight in changes)
    return centre + bias, jnp.asarray(sum(weight * (change - bias) ** 2 for change, weight in changes))


def _average(rows: Float[Array, "components cells"]) -> Float[Array, " cells"]:
    """As a product, since XLA reduces along a leading axis several times more slowly."""
    return jnp.full(len(rows), 1 / len(rows), rows.dtype) @ rows


def moments_of(branches: list[Branch]) -> Gaussian:
    """The law of total variance. The components' means are factors, as are those within each branch."""
    found = [_decoded_moments(branch) for branch in branches]
    first = found[0][0][0]
    pairs = list(zip(branches, found, strict=True))
    mean = first + sum(branch.weight * _average(means[: branch.marginal] - first) for branch, (means, _) in pairs)
    independent, factors = jnp.zeros_like(mean), [mean[None][:0]]
    for branch, (means, variances) in pairs:
        if branch.loadings is None:
            independent += branch.weight * _average(variances + (means - mean) ** 2)
            continue
        # Interpolation can take the share that the factors explain a little above one.
        within, explained = branch.weight * _average(variances), jnp.sum(branch.loadings**2, axis=1)
        independent += within * jnp.maximum(1 - explained, 0)
        factors.append(branch.loadings.T * root(within / jnp.maximum(explained, 1)))
        joint = means[branch.marginal :]
        factors.append((joint - mean) * root(branch.weight / len(joint)))
    return Gaussian(mean, independent, jnp.concatenate(factors))


def value_of(branches: list[Branch], white: Float[Array, " cells"]) -> Float[Array, " cells"]:
    """Of a draw, whose branches have one component each. `white` draws what is independent from cell to cell."""
    return jnp.asarray(sum(one.weight * one.decode(one.mean[0] + root(one.variance[0]) * white) for one in branches))


def quantile_of(branches: list[Branch], share: Float[Array, ""]) -> Float[Array, " cells"]:
    """By bisection."""
    deviations = [root(one.variance) for one in branches]
    pairs = list(zip(branches, deviations, strict=True))
    own = jnp.concatenate([one.decode(one.mean + ndtri(share) * deviation) for one, deviation in pairs])
    weights = jnp.concatenate([jnp.full_like(one.mean, one.weight / len(one.mean)) for one in branches])
    tiny = jnp.finfo(own.dtype).tiny ** 0.5

    def scores(value: Float[Array, " cells"]) -> list[Float[Array, "components cells"]]:
        found = [(one.encode(value) - one.mean) / (deviation + tiny) for one, deviation in pairs]
        return jax.lax.stop_gradient([one.clip(-FAR, FAR) for one in found])

    def halved(_: int, ends: Float[Array, "2 cells"]) -> Float[Array, "2 cells"]:
        middle = ends.mean(0)
        below = jnp.sum(weights * ndtr(jnp.concatenate(scores(middle))), axis=0) < share
        return jax.lax.stop_gradient(jnp.where(below, jnp.stack([middle, ends[1]]), jnp.stack([ends[0], middle])))

    found = jax.lax.fori_loop(0, BISECTIONS, halved, jax.lax.stop_gradient(jnp.stack([own.min(0), own.max(0)]))).mean(0)
    # For the gradient alone: the quantile moves with each component, in proportion to its density there.
    values, log_densities = [], []
    for (one, deviation), score in zip(pairs, scores(found), strict=True):
        values.append(one.decode(one.mean + score * deviation))
        slope = jax.jvp(one.decode, (one.encode(found),), (jnp.ones_like(found),))[1]
        log_densities.append(-(score**2) / 2 - jnp.log(deviation * slope + tiny))
    pull = jax.lax.stop_gradient(jax.nn.softmax(jnp.concatenate(log_densities) + jnp.log(weights + tiny), axis=0))
    moved = jnp.sum(pull * jnp.concatenate(values), axis=0)
    return found + (moved - jax.lax.stop_gradient(moved))
