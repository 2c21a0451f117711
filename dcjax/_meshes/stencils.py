"""Each cell's neighbours: the few cells around it that hold the same quantity."""

from functools import cached_property
from math import prod

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from dcjax._meshes.meshes import FieldMesh

# Steps to each side, shared among the dimensions: four on a line, two in a plane, and one in space.
REACH = 4


class Stencils:
    """The neighbours on a mesh, along each of its axes in turn."""

    def __init__(self, mesh: FieldMesh) -> None:
        self.mesh = mesh
        spanned = [1 if axis is None else axis.shape[1] for axis in mesh.axes]
        dimensions = [count * (size > 1) for count, size in zip(spanned, mesh.sizes, strict=True)]
        reach = max(1, REACH // max(1, sum(dimensions)))
        self.counts = [min(size - 1, 2 * reach * count) for count, size in zip(dimensions, mesh.sizes, strict=True)]
        self.size = 1 + sum(self.counts)

    @cached_property
    def _trees(self) -> list[KDTree | None]:
        return [None if axis is None else KDTree(axis) for axis in self.mesh.axes]

    def _along(self, axis: int, index: Int[np.ndarray, " cells"]) -> Int[np.ndarray, "cells neighbours"]:
        count, tree = self.counts[axis], self._trees[axis]
        if tree is not None and count:
            distinct, place = np.unique(index, return_inverse=True)
            return tree.query(tree.data[distinct], np.arange(2, count + 2))[1][place]
        # Near an end, the window slides inward.
        window = (index - count // 2).clip(0, self.mesh.sizes[axis] - count - 1)[:, None] + np.arange(count)
        return window + (window >= index[:, None])

    def around(self, cells: Int[np.ndarray, " cells"]) -> Int[np.ndarray, "cells stencil"]:
        """Flat indices: of each cell, then of its neighbours. It stands in for any that holds another quantity."""
        sizes, found = self.mesh.sizes, [cells[:, None]]
        for axis, size in enumerate(sizes):
            stride = prod(sizes[axis + 1 :])
            index = cells // stride % size
            found.append(cells[:, None] + stride * (self._along(axis, index) - index[:, None]))
        table = np.hstack(found)
        if not self.mesh.quantities.any():
            return table
        labels = self.mesh.labels.flat[table]
        return np.where(labels == labels[:, :1], table, table[:, :1])
