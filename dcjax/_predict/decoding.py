"""The step from the linear models' Gaussian fields to the user's cells: through the maps, a block of cells at a time.

At one input, the field is a mixture. The plain model is one component. The aligned one has a component for each draw
of the map. Each is Gaussian in its own modelled units.
"""

from collections.abc import Callable, Mapping
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._fields.transform import Transform
from dcjax._meshes.grids import interpolate, shape_of, stencil
from dcjax._meshes.maps import origins
from dcjax._model.model import Alignment, Model, parts_of, readout_of
from dcjax._predict.beliefs import Gaussian
from dcjax._predict.views import at_cells
from dcjax._runtime.arrays import ratio, root
from dcjax._runtime.compiling import once

# Pairs of a cell and a map that are held at once.
BLOCK_POINTS = 2**16
Field = Callable[[Model], Gaussian]
"""The field of a linear model, or of a view of it."""


class Branch(NamedTuple):
    """Equally likely components, in a block of cells."""

    weight: Float[Array, " cells"]
    transform: Transform
    mean: Float[Array, "components cells"]
    variance: Float[Array, "components cells"]
    loadings: Float[Array, "cells factors"] | None
    """The correlation of each cell with the factors of its Gaussian field, if that was asked for."""


def _tables(field: Gaussian) -> tuple[Float[Array, "cells 2"], Float[Array, "cells factors"]]:
    """The mean and variance of each cell, and its loadings. A mask and a failed fit are marked again later."""
    moments = jnp.nan_to_num(jnp.stack([field.mean.ravel(), field.variance.ravel()], axis=1), posinf=0)
    return moments, ratio(field.factors.reshape(len(field.factors), len(moments)).T, root(moments[:, 1:]))


def _taps(alignment: Alignment) -> int:
    return len(stencil([np.zeros(1)] * len(alignment.chart.axes), alignment.grids[0], alignment.chart.axes))


def _reads_few(model: Model, level: int, maps: int) -> bool:
    """Whether a probe's stencils hold fewer cells than the aligned grid, so that only those need be evaluated."""
    if model.alignment is None or level != len(model.levels) - 1 or not model.plan.schema.view:
        return False
    return maps * model.levels[level].offset.size * _taps(model.alignment) < prod(
        shape_of(model.alignment.grids[level])
    )


def _shape_reader(alignment: Alignment, field: Field, level: int, few: bool) -> Callable[[Array, Array, int], Array]:
    """A function from some maps and places to one of the shapes' `_tables` there, as `(maps, cells, columns)`."""
    grid, axes, always = alignment.grids[level], alignment.chart.axes, alignment.weight >= 0
    whole = None if few else _tables(field(alignment.shapes))

    def interpolated(found: list[Float[Array, "maps cells"]], which: int) -> Array:
        around = stencil(found, grid, axes)
        if whole is not None:
            return interpolate(whole[which], around)
        index, weights = zip(*around, strict=True)
        needed = jnp.stack(index)
        table = _tables(field(at_cells(alignment.shapes, jnp.unravel_index(needed.ravel(), shape_of(grid)))))[which]
        rows = table.reshape(*needed.shape, table.shape[1])
        return jnp.sum(rows * jnp.stack(weights)[..., None], axis=0)

    def read(shifts: Float[Array, "maps passes *knots"], places: Float[Array, "axes cells"], which: int) -> Array:
        return once(
            always, partial(interpolated, which=which), once(always, partial(origins, axes=axes), shifts, places)
        )

    return read


def over_cells(
    model: Model,
    level: int,
    fields: Mapping[str, Field],
    shifts: Float[Array, "maps passes *knots"] | None,
    share: Float[Array, ""] | None,
    summarise: Callable[[list[Branch], Any], Any],
    extras: Any = None,
    whole: bool = False,
    correlated: bool = False,
) -> Any:
    """A summary of the branches in each block of cells, stacked. Padding and masked cells have weights of zero.

    The aligned branch has this `share`. The `extras` have a row for each cell, and `summarise` gets the block's. With
    `whole`, the shapes cannot be evaluated on a view.
    """
    alignment, offset, transform = model.alignment, model.levels[level].offset.ravel(), model.plan.transform
    rows: dict[str, Any] = {"live": ~jnp.isnan(offset), "extras": extras}
    if "plain" in parts_of(model):
        rows["plain"] = _tables(fields["plain"](model))
    maps = 1 if shifts is None else len(shifts)
    if alignment is not None:
        rows["places"], rows["held"] = alignment.places[level].reshape(-1, len(offset)).T, alignment.held[level].ravel()
        rows["constant"] = alignment.shapes.plan.transform.forward(transform.backward(jnp.nan_to_num(offset)))
        read = _shape_reader(alignment, fields["shapes"], level, not whole and _reads_few(model, level, maps))

    def of_block(block: dict[str, Any]) -> Any:
        live, branches = block["live"].astype(offset.dtype), []
        if "plain" in block:
            (mean, variance), loadings = block["plain"][0].T, block["plain"][1] if correlated else None
            weight = live if share is None else live * (1 - share)
            branches.append(Branch(weight, transform, mean[None], variance[None], loadings))
        if alignment is not None and shifts is not None:
            moments, held = read(shifts, block["places"].T, 0), block["held"][None] > 0
            mean = jnp.where(held, block["constant"][None], moments[..., 0])
            variance = jnp.where(held, 0, jnp.maximum(moments[..., 1], 0))
            loadings = read(shifts.mean(0, keepdims=True), block["places"].T, 1)[0] if correlated else None
            branches.append(Branch(live * share, alignment.shapes.plan.transform, mean, variance, loadings))
        return summarise(branches, block["extras"])

    blocks = -(-len(offset) * maps // BLOCK_POINTS)
    size = -(-len(offset) // blocks)

    def in_blocks(leaf: Array) -> Array:
        padding = [(0, blocks * size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding).reshape(blocks, size, *leaf.shape[1:])

    return jax.lax.map(of_block, jax.tree.map(in_blocks, rows))


def as_fields(model: Model, level: int, blocks: Float[Array, "blocks ... cells"]) -> Float[Array, "..."]:
    """The blocks joined, with NaN where the level is masked."""
    offset, rows = model.levels[level].offset, blocks.shape[1:-1]
    fields = jnp.moveaxis(blocks, 0, -2).reshape(*rows, blocks.shape[0] * blocks.shape[-1])[..., : offset.size]
    return jnp.where(
        jnp.broadcast_to(jnp.isnan(offset), (*rows, *offset.shape)), jnp.nan, fields.reshape(*rows, *offset.shape)
    )


def readout_rows(model: Model, level: int) -> Float[Array, "cells sums"] | None:
    """The readout's weights, with a row for each cell."""
    readout = readout_of(model, level)
    return None if readout is None else readout.reshape(-1, model.levels[level].offset.size).T


def values_per_field(model: Model, level: int, maps: int = 1) -> int:
    """About how many values one input needs."""
    cells, latents = (
        model.levels[level].offset.size,
        sum(len(part.bases[-1].vectors) for part in parts_of(model).values()),
    )
    if model.alignment is None:
        return cells * latents
    points = maps * cells * _taps(model.alignment)
    grid = points if _reads_few(model, level, maps) else prod(shape_of(model.alignment.grids[level]))
    return points + (cells + grid) * latents
