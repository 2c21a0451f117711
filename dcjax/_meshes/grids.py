"""Uniform grids, and reading them between their points."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcjax._runtime.arrays import namespace

# With more moving axes than this, a cubic stencil is too large and a linear one is used.
MOST_CUBIC = 2


class Axis(NamedTuple):
    """One direction of a chart. It runs from zero to one."""

    knots: int
    """How many a map has along it."""
    moves: bool
    """False for an axis that lists quantities or a few stations, between which nothing travels."""
    periodic: bool


class Line(NamedTuple):
    """Evenly spaced points along an axis. Along a periodic one, they make one whole turn."""

    start: float
    step: float
    size: int

    @property
    def points(self) -> Float[np.ndarray, " size"]:
        """Their coordinates."""
        return self.start + self.step * np.arange(self.size)


Grid = tuple[Line, ...]


def shape_of(grid: Grid) -> tuple[int, ...]:
    """The shape of a field on the grid."""
    return tuple(line.size for line in grid)


def located(position: Float[Any, "*shape"], line: Line, axis: Axis) -> tuple[Int[Any, "*shape"], Float[Any, "*shape"]]:
    """The point below each position, and the share of a step beyond it. Past an open end, a field stays as it is."""
    xp, steps = namespace(position), (position - line.start) / line.step
    steps = steps if axis.periodic else xp.clip(steps, 0, line.size - 1)
    below = xp.floor(steps)
    return below.astype(np.int32), steps - below


def on_line(index: Int[Any, "*shape"], line: Line, axis: Axis) -> Int[Any, "*shape"]:
    """An index that has passed an end: wrapped around, or held there."""
    return index % line.size if axis.periodic else namespace(index).clip(index, 0, line.size - 1)


def taps(position: Float[Any, "*shape"], line: Line, axis: Axis, cubic: bool = True) -> list[tuple[Any, Any]]:
    """The indices and weights that interpolate at each position, by the cubic of Keys (1981) or linearly."""
    below, t = located(position, line, axis)
    if not axis.moves:
        return [(below + (t > 0.5).astype(np.int32), namespace(t).ones_like(t))]
    weights = {0: 1 - t, 1: t}
    if cubic:
        before, after = -t * (1 - t) ** 2 / 2, -(t**2) * (1 - t) / 2
        # At an open end, the missing point is continued in a straight line, which adds nothing to these two.
        if not axis.periodic:
            before, after = before * (below > 0), after * (below < line.size - 2)
        weights = {-1: before, 0: 1 - t - 2 * before + after, 1: t + before - 2 * after, 2: after}
    return [(on_line(below + offset, line, axis), weight) for offset, weight in weights.items()]


def product(outer: Sequence[tuple[Any, Any]], inner: Sequence[tuple[Any, Any]], size: int) -> list[tuple[Any, Any]]:
    """The taps on some axes, extended to a further one of this size."""
    return [(start * size + index, share * weight) for start, share in outer for index, weight in inner]


def stencil(places: Sequence[Float[Any, "*shape"]], grid: Grid, axes: Sequence[Axis]) -> list[tuple[Any, Any]]:
    """The flat indices and the weights that interpolate a grid at these coordinates."""
    cubic = sum(axis.moves for axis in axes) <= MOST_CUBIC
    found = taps(places[0], grid[0], axes[0], cubic)
    for place, line, axis in zip(places[1:], grid[1:], axes[1:], strict=True):
        found = product(found, taps(place, line, axis, cubic), line.size)
    return found


def interpolate(table: Float[Any, "cells columns"], around: Sequence[tuple[Any, Any]]) -> Float[Any, "*shape columns"]:
    """Several flattened fields, through a stencil."""
    return reduce(namespace(table).add, (table[index] * weight[..., None] for index, weight in around))


def filled(fields: Float[Any, "runs *grid"]) -> Float[Any, "runs *grid"]:
    """The fields with each masked or missing cell taken from the nearest one along an axis, the last axis first."""
    xp = namespace(fields)
    running_maximum = np.maximum.accumulate if xp is np else jax.lax.cummax
    for axis in range(fields.ndim - 1, 0, -1):
        if xp is np and not np.isnan(fields).any():
            break
        size, known = fields.shape[axis], ~xp.isnan(fields)
        index = np.arange(size).reshape(-1, *[1] * (fields.ndim - 1 - axis))
        before = running_maximum(xp.where(known, index, -size), axis)
        after = -xp.flip(running_maximum(xp.flip(xp.where(known, -index, -2 * size), axis), axis), axis)
        nearest = xp.where(index - before <= after - index, before, after).clip(0, size - 1)
        fields = xp.take_along_axis(fields, nearest, axis)
    return fields
