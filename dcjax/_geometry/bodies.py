"""A body as simplices: segments, triangles or tetrahedra. Its values lie on its nodes or on its cells."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dcjax._labels.matching import Points
from dcjax._runtime.arrays import namespace
from dcjax._runtime.sparse import Sparse

Simplices = Int[np.ndarray, "simplices corners"]


def faces_of(simplices: Simplices) -> Int[np.ndarray, "simplices corners corners-1"]:
    """The face opposite each corner, with its nodes in rising order."""
    corners = simplices.shape[1]
    others = [[other for other in range(corners) if other != corner] for corner in range(corners)]
    return np.sort(simplices[:, others], axis=2)


def row_keys(rows: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, " rows"]:
    """One integer for each row, which equal rows share."""
    keys, base = np.zeros(len(rows), np.int64), int(rows.max(initial=0)) + 1
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def twin_faces(simplices: Simplices) -> Int[np.ndarray, "simplices corners"]:
    """For each face, the flat index of the same face in another simplex, or −1 unless exactly two share it."""
    keys = row_keys(faces_of(simplices).reshape(simplices.size, -1))
    order = np.argsort(keys)
    as_next = np.r_[False, np.diff(keys[order]) == 0, False]
    first = np.flatnonzero(as_next[1:-1] & ~as_next[:-2] & ~as_next[2:])
    twins = np.full(simplices.size, -1)
    twins[order[first]], twins[order[first + 1]] = order[first + 1], order[first]
    return twins.reshape(simplices.shape)


def boundary_of(simplices: Simplices, twins: Int[np.ndarray, "simplices corners"]) -> tuple[Simplices, np.ndarray]:
    """The faces that have no twin, and the simplex that holds each."""
    holders, corners = np.nonzero(twins < 0)
    return faces_of(simplices[holders])[np.arange(len(holders)), corners], holders


def segments_along(nodes: Int[np.ndarray, " nodes"]) -> Simplices:
    """From each node of a path to the next."""
    return np.c_[nodes[:-1], nodes[1:]]


def summed_at_nodes(simplices: Simplices, values: Float[np.ndarray, " simplices"], nodes: int = 0) -> np.ndarray:
    """Over the simplices around each node, for at least this many."""
    return np.bincount(simplices.ravel(), np.repeat(values, simplices.shape[1]), nodes)


def in_three_dimensions(points: Points) -> Points:
    """With zeros in the columns that they lack."""
    return np.ascontiguousarray(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))


def edges_of(points: Points, simplices: Simplices) -> Float[np.ndarray, "simplices corners-1 dimensions"]:
    """The ways from each simplex's first corner to its others."""
    return points[simplices[:, 1:]] - points[simplices[:, :1]]


def oriented_measures(points: Points, simplices: Simplices) -> Float[np.ndarray, "components simplices"]:
    """The exterior product of each one's edges: a signed area or volume, or else a tangent or a normal."""
    first = points.T[:, simplices[:, 0]]
    edges = [points.T[:, corner] - first for corner in simplices.T[1:]]
    if len(edges) == 1:
        return edges[0]
    (a, b), pairs = edges[:2], [(0, 1)] if len(first) == 2 else [(1, 2), (2, 0), (0, 1)]
    normals = np.array([a[i] * b[j] - a[j] * b[i] for i, j in pairs])
    return normals if len(edges) == 2 else (normals * edges[2]).sum(0, keepdims=True)


def measures_of(points: Points, simplices: Simplices) -> Float[np.ndarray, " simplices"]:
    """Their lengths, areas or volumes, up to a common factor."""
    return np.linalg.norm(oriented_measures(points, simplices), axis=0)


def padded_rows(rows: Int[np.ndarray, " n"], values: np.ndarray, filler: np.ndarray) -> np.ndarray:
    """A table of the values that belong to each of some sorted rows. Short rows end in their filler."""
    counts = np.bincount(rows, minlength=len(filler))
    table = np.repeat(filler[:, None], max(counts.max(), 1), axis=1)
    table[rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]] = values
    return table


@dataclass(frozen=True, eq=False, repr=False)
class Body:
    """A static part of a model. Two are equal if their contents are."""

    points: Points
    simplices: Simplices
    owners: Int[np.ndarray, " simplices"]
    """The cell that each simplex is a part of."""
    cells: tuple[Int[np.ndarray, "_ _"], ...] = ()
    """As the user gave them, if they are known."""
    on_cells: bool = False

    @cached_property
    def digest(self) -> bytes:
        """A hash of the contents."""
        digest = hashlib.blake2b(repr((self.points.shape, self.simplices.shape, self.on_cells)).encode())
        for array in (self.points, self.simplices.astype(np.int64), self.owners.astype(np.int64)):
            digest.update(array.tobytes())
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Body) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def dimension(self) -> int:
        """Of its simplices. Its points may have more."""
        return self.simplices.shape[1] - 1

    @property
    def cell_count(self) -> int:
        """Before they were split."""
        return int(self.owners.max()) + 1

    @cached_property
    def _centring(self) -> Sparse:
        pairs = np.unique(self.owners.astype(np.int64)[:, None] * len(self.points) + self.simplices)
        cells, nodes = np.divmod(pairs, len(self.points))
        return Sparse(cells, nodes, 1 / np.bincount(cells)[cells], (self.cell_count, len(self.points)))

    def sites_for(self, nodes: Float[Any, "nodes *rest"]) -> Float[Any, "sites *rest"]:
        """What its nodes have, where its values lie: at the nodes, or averaged over each cell."""
        return (self._centring @ nodes).astype(nodes.dtype) if self.on_cells else namespace(nodes).asarray(nodes)

    @cached_property
    def sites(self) -> Points:
        """Where its values lie."""
        return self.sites_for(self.points)

    @cached_property
    def sizes(self) -> Float[np.ndarray, " sites"]:
        """The length, area or volume that each value stands for, up to a common factor."""
        measures = measures_of(self.points, self.simplices)
        if self.on_cells:
            return np.bincount(self.owners, measures)
        return summed_at_nodes(self.simplices, measures, len(self.points))

    @cached_property
    def stencils(self) -> Int[np.ndarray, "simplices taps"]:
        """The sites around each simplex: its corners and then those beyond its faces, or its cell and those beside."""
        twins = twin_faces(self.simplices)
        if not self.on_cells:
            return np.c_[self.simplices, np.where(twins < 0, self.simplices, self.simplices.flat[twins])]
        own, count = self.owners.astype(np.int64)[:, None], self.cell_count
        beside = self.owners[twins // twins.shape[1]]
        cells, others = np.divmod(np.unique((own * count + beside)[(twins >= 0) & (beside != own)]), count)
        return np.c_[np.arange(count), padded_rows(cells, others, np.arange(count))][self.owners]
