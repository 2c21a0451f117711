"""Shapes that a map carries to their places. At one input the field has a component for each draw of the map."""

from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._decode.basis import Basis
from dcjax._decode.beliefs import Beliefs, Gaussian, Given, Infer, KnownFields
from dcjax._decode.branches import Branch, Branches, tables
from dcjax._decode.cubature import marginal_shifts
from dcjax._decode.decoder import Cells, Decoder
from dcjax._decode.locating import locate
from dcjax._decode.products import combine
from dcjax._meshes.charts import Chart
from dcjax._meshes.grids import Grid, interpolate, shape_of, stencil
from dcjax._meshes.maps import origins
from dcjax._runtime.compiling import once
from dcjax._runtime.trees import pytree, static


@pytree
class Warp(Decoder):
    """Its tuples have an entry for each level."""

    shapes: Basis
    """Of the aligned fields, on `grids`."""
    motion: Basis
    """Of the map's shifts."""
    places: tuple[Float[Array, "axes *field"], ...]
    """The chart's coordinates of the cells."""
    held: tuple[Float[Array, "*field"], ...]
    """One where a boundary condition fixes the value."""
    offsets: tuple[Float[Array, "*field"], ...]
    """Those values, and NaN in masked cells."""
    chart: Chart = static()
    grids: tuple[Grid, ...] = static()
    cubature: bool = static(default=True)
    """Whether moments come from `marginal_shifts`. A model of format version 2 takes them from draws, as it did."""

    @property
    def like(self) -> Float[Array, "*field"]:
        return self.offsets[-1]

    @property
    def cell_weights(self) -> Float[Array, "*field"]:
        return jnp.ones_like(self.like)

    @property
    def normals_needed(self) -> int:
        return self.motion.factor_count

    def _points_read(self, maps: int) -> int:
        """Of the aligned grid, with repeats."""
        taps = len(stencil([np.zeros(1)] * len(self.chart.axes), self.grids[-1], self.chart.axes))
        return maps * self.like.size * taps

    def values_each(self, components: int = 1) -> int:
        points = self._points_read(components)
        return points + (self.like.size + min(points, prod(shape_of(self.grids[-1])))) * self.shapes.latents

    def describe(self) -> list[str]:
        return ["Moving features are aligned."]

    def at_level(self, level: int) -> "Warp":
        lower = {name: getattr(self, name)[: level + 1] for name in ("places", "held", "offsets", "grids")}
        return replace(self, shapes=self.shapes.at_level(level), motion=self.motion.at_level(level), **lower)

    def at_cells(self, cells: Cells, all_levels: bool) -> "Warp":
        first = 0 if all_levels else -1
        places, held, offsets = (
            (*own[:first], *(one[(..., *cells)] for one in own[first:]))
            for own in (self.places, self.held, self.offsets)
        )
        return replace(self, places=places, held=held, offsets=offsets)

    def beliefs(self, infer: Infer, known: KnownFields) -> Beliefs:
        aligned, located = locate(self.shapes, self.motion, self.chart, self.grids, infer, known)
        motion = self.motion.beliefs(infer, {})[self.motion.part]
        if known:  # A search for the features can fail, so the map moves but stays as uncertain as it was.
            moved = infer(self.motion.part, len(self.grids) - 1, located, plug_in=True)
            motion = motion._replace(latents=moved.latents)
        return {**self.shapes.beliefs(infer, aligned), self.motion.part: motion}

    def _maps(self, motion: Gaussian, given: Given) -> tuple[Float[Array, "maps passes *knots"], int | None]:
        """The shifts of each component, and `Branch.marginal`."""
        if given.normals is None:
            return motion.mean[None], None
        drawn = motion.mean + combine(given.normals[:, : self.normals_needed], motion.factors)
        if not (self.cubature and given.moments_only):
            return drawn, None
        few = motion.mean + marginal_shifts(motion.factors, len(drawn))
        return (jnp.concatenate([few, drawn]) if given.correlated else few), len(few)

    def branches(self, given: Given) -> Branches:
        grid, axes = self.grids[-1], self.chart.axes
        motion = self.motion.gaussian(given._replace(correlated=True, summed=True))
        shifts, marginal = self._maps(motion, given)
        # A probe evaluates only the shapes that its stencils read.
        few = given.beliefs[self.shapes.part].beyond is None and self._points_read(len(shifts)) < prod(shape_of(grid))
        whole = None if few else tables(self.shapes.gaussian(given))

        def interpolated(found: list[Float[Array, "maps cells"]], which: int) -> Float[Array, "maps cells columns"]:
            around = stencil(found, grid, axes)
            if whole is not None:
                return interpolate(whole[which], around)
            index, weights = (jnp.stack(part) for part in zip(*around, strict=True))
            needed = self.shapes.at_cells(jnp.unravel_index(index.ravel(), shape_of(grid)), all_levels=False)
            table = tables(needed.gaussian(given._replace(correlated=True)))[which]
            return jnp.sum(table.reshape(*index.shape, table.shape[1]) * weights[..., None], axis=0)

        def table_at(shifts: Float[Array, "maps passes *knots"], places: Array, which: int) -> Array:
            found = once(partial(origins, axes=axes), shifts, places.T)
            return once(partial(interpolated, which=which), found)

        def read(block: Any) -> list[Branch]:
            places, held, offset = block
            moments = table_at(shifts, places, 0)
            mean = jnp.where(held > 0, offset, moments[..., 0])
            variance = jnp.where(held > 0, 0, jnp.maximum(moments[..., 1], 0))
            loadings = table_at(shifts.mean(0, keepdims=True), places, 1)[0] if given.correlated else None
            return [Branch(mean, variance, loadings, marginal=marginal)]

        places = self.places[-1].reshape(-1, self.like.size).T
        return Branches((places, self.held[-1].ravel(), jnp.nan_to_num(self.like).ravel()), read)
