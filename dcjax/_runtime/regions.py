"""Boxes of cells, and lists of them."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

Region = tuple[slice, ...]
Cells = Region | Int[np.ndarray, " cells"]
"""A region, or flat indices."""
ELONGATION = 8


def extent(cells: Cells) -> tuple[int, ...]:
    """The shape of the values at these cells."""
    return tuple(part.stop - part.start for part in cells) if isinstance(cells, tuple) else cells.shape


def whole(shape: tuple[int, ...]) -> Region:
    """The region that covers an array."""
    return tuple(slice(0, size) for size in shape)


def split(region: Region, cells: int) -> Iterator[Region]:
    """Slabs of at most this many cells, in row-major order."""
    shape = extent(region)
    if prod(shape) <= cells:
        yield region
        return
    step = max(1, cells // prod(shape[1:]))
    for start in range(region[0].start, region[0].stop, step):
        for rest in split(region[1:], cells):
            yield (slice(start, min(start + step, region[0].stop)), *rest)


def tiles(region: Region, cells: int) -> Iterator[Region]:
    """Boxes of at most this many cells, with few neighbours outside. They are long along the contiguous axis."""
    shape = extent(region)
    if prod(shape) <= cells:
        yield region
        return
    axis = int(np.argmax([*shape[:-1], shape[-1] / ELONGATION]))
    middle = region[axis].start + shape[axis] // 2
    for half in slice(region[axis].start, middle), slice(middle, region[axis].stop):
        yield from tiles((*region[:axis], half, *region[axis + 1 :]), cells)


def flat(cells: Cells, shape: tuple[int, ...]) -> Int[np.ndarray, " cells"]:
    """The cells' indices in the flattened field."""
    if not isinstance(cells, tuple):
        return cells
    if not shape:
        return np.zeros(1, int)
    return np.ravel(np.ravel_multi_index(np.ix_(*(range(part.start, part.stop) for part in cells)), shape))


def contains(region: Region, cells: Int[np.ndarray, "*batch"], shape: tuple[int, ...]) -> Bool[np.ndarray, "*batch"]:
    """Whether these flat indices lie in the region."""
    axes = zip(np.unravel_index(cells, shape), region, strict=True)
    return np.all([(index >= part.start) & (index < part.stop) for index, part in axes], axis=0)


def relative(region: Region, within: Region) -> Region:
    """A region, counted from the corner of a larger one."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, within, strict=True))


def held_by(shard: Any, shape: tuple[int, ...]) -> Region:
    """The region that a shard holds, of an array of this shape."""
    return tuple(slice(*part.indices(size)[:2]) for part, size in zip(shard.index, shape, strict=True))
