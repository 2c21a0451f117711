"""The points or the cells of one mesh: where they lie, how large they are, and which are hidden or repeated."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyvista
from jaxtyping import Bool, Float, Int, Shaped
from scipy.spatial import KDTree

from dcjax._adapters.vtk_files import GHOSTS, UNMASKED, VALID, Place, Step, arrays_on, unstructured
from dcjax._runtime.reporting import warn

# The bits of VTK's ghost array. A hidden cell is one that is blanked, or covered by finer cells.
DUPLICATE, HIDDEN = 1, {"point": 2, "cell": 32 | 8}


class Sites(NamedTuple):
    """The distinct positions among some places."""

    first: Int[np.ndarray, " sites"]
    """The first place at each site."""
    of: Int[np.ndarray, " places"]
    """The site of each place."""

    @property
    def copies(self) -> Int[np.ndarray, " places"]:
        """How many places lie at each one's site."""
        return np.bincount(self.of)[self.of]


def _sites(earliest: Int[np.ndarray, " places"]) -> Sites:
    return Sites(*np.unique(earliest, return_inverse=True))


def sites_of(positions: Float[np.ndarray, "places 3"]) -> Sites:
    """Copies may differ by round-off, as where each block of a grid counts from its own origin."""
    pairs = KDTree(positions).query_pairs(1e-9 * np.ptp(positions, axis=0).max(), output_type="ndarray")
    earliest = np.arange(len(positions))
    np.minimum.at(earliest, pairs[:, 1], pairs[:, 0])
    return _sites(earliest)


def agree(
    arrays: Iterable[Shaped[np.ndarray, "places ..."]], some: Int[np.ndarray, " n"], others: Int[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """Whether pairs of places have the same values in every array, but for round-off."""
    same = np.ones(len(some), bool)
    for values in arrays:
        rtol = atol = 0.0
        if values.dtype.kind == "f" and (finite := values[np.isfinite(values)]).size:
            rtol, atol = 4 * float(np.finfo(values.dtype).eps), 1e-6 * float(np.ptp(finite))
        close = np.isclose(values[some], values[others], rtol, atol, equal_nan=True)
        same &= close.all(tuple(range(1, close.ndim)))
    return same


def split_by_values(sites: Sites, arrays: Sequence[Shaped[np.ndarray, "places ..."]]) -> Sites:
    """The groups of places that share both their site and their values."""
    earliest, left = np.arange(len(sites.of)), np.flatnonzero(sites.copies > 1)
    while len(left):
        _, first, site = np.unique(sites.of[left], return_index=True, return_inverse=True)
        earliest[left] = left[first][site]
        left = left[~agree(arrays, left, earliest[left])]
    return _sites(earliest)


def averaged(
    values: Shaped[np.ndarray, "places *components"], groups: Int[np.ndarray, " places"], name: str
) -> Shaped[np.ndarray, "places *components"]:
    """With the mean for the copies of one point, which `groups` numbers by the first. Hidden ones do not count."""
    copies = np.flatnonzero(groups != np.arange(len(groups)))
    if not len(copies) or agree([values], copies, groups[copies]).all():
        return values
    is_known, totals, counts = np.isfinite(values), np.zeros(values.shape), np.zeros(values.shape)
    np.add.at(totals, groups, np.where(is_known, values, 0))
    np.add.at(counts, groups, is_known)
    means = np.where(counts[groups] > 0, (totals / np.maximum(counts, 1))[groups], values)
    if is_known.any() and abs(means - values)[is_known].max() > 1e-3 * np.ptp(values[is_known].astype(float)):
        warn(
            f"Partitions give {name!r} different values at points that they share, by over 0.1% of its range. They are "
            "averaged, since other runs have one point there. To avoid it, read cell data, or join the partitions."
        )
    return means.astype(values.dtype if values.dtype.kind == "f" else float)


class Places:
    """The points or the cells of a step. All but `everywhere`, `rows` and `owners` leave out its ghosts."""

    def __init__(self, step: Step, place: Place) -> None:
        self.step, self.place = step, place
        self.partitioned = step.partitioned or bool(self._flagged(place, DUPLICATE).any())
        self.partitioned |= bool(self._flagged("cell", DUPLICATE).any())

    def _flagged(self, place: Place, bits: int) -> Bool[np.ndarray, " all"]:
        mesh = self.step.mesh
        unflagged = np.zeros(mesh.n_points if place == "point" else mesh.n_cells, np.uint8)
        return np.asarray(arrays_on(mesh, place).get(GHOSTS, unflagged)).astype(np.uint8) & bits > 0

    @cached_property
    def grid(self) -> pyvista.UnstructuredGrid:
        """The mesh with explicit cells."""
        return unstructured([self.step.mesh])

    @cached_property
    def links(self) -> Int[np.ndarray, "2 corners"]:
        """The point and the cell of each corner of each cell."""
        counts = np.diff(pyvista.convert_array(self.grid.GetCells().GetOffsetsArray())) if self.grid.n_cells else 0
        points = self.grid.cell_connectivity if self.grid.n_cells else np.zeros(0, int)
        return np.stack([points, np.repeat(np.arange(self.grid.n_cells), counts)])

    @cached_property
    def _centres(self) -> Float[np.ndarray, "cells 3"]:
        centres = np.full((self.grid.n_cells, 3), np.nan)
        centres[self.grid.celltypes != pyvista.CellType.EMPTY_CELL] = self.grid.cell_centers(vertex=False).points
        return centres

    @cached_property
    def everywhere(self) -> Float[np.ndarray, "all 3"]:
        """The positions of all the mesh's places. An empty cell has NaN."""
        return np.array(self.step.mesh.points, float) if self.place == "point" else self._centres

    @cached_property
    def _real_links(self) -> Int[np.ndarray, "2 corners"]:
        return self.links[:, ~self._flagged("cell", DUPLICATE)[self.links[1]]]

    def _among(self, points: Int[np.ndarray, " some"]) -> Bool[np.ndarray, " points"]:
        return np.bincount(points, minlength=self.step.mesh.n_points) > 0

    @cached_property
    def owners(self) -> Int[np.ndarray, " all"]:
        """Each place itself or, since a ghost's values may be stale, the one that it is a ghost of."""
        owners, is_ghost = np.arange(len(self.everywhere)), self._flagged(self.place, DUPLICATE)
        if self.place == "point" and self._flagged("cell", DUPLICATE).any():
            is_ghost |= self._among(self.links[0]) & ~self._among(self._real_links[0])
        if is_ghost.any():
            sites = sites_of(np.nan_to_num(self.everywhere))
            real = np.full(len(sites.first), -1)
            real[sites.of[~is_ghost]] = owners[~is_ghost]
            is_owned = is_ghost & (real[sites.of] >= 0)
            if self.place == "point":  # One that a real cell uses, where several could own it, may lie on a crack.
                rivals = np.bincount(sites.of, ~is_ghost)[sites.of]
                is_owned &= (rivals == 1) | ~self._among(self._real_links[0])
            owners[is_owned] = real[sites.of[is_owned]]
        return owners

    @cached_property
    def rows(self) -> Int[np.ndarray, " places"]:
        """Those that count. A ghost point stays as long as a real cell needs it."""
        is_ghost = self._flagged(self.place, DUPLICATE)
        if self.place == "point" and self.partitioned:
            is_ghost |= self.owners != np.arange(len(is_ghost))
            is_ghost &= ~self._among(self._real_links[0]) if is_ghost.any() else False
        return np.flatnonzero(~is_ghost & np.isfinite(self.everywhere).all(1))

    @cached_property
    def positions(self) -> Float[np.ndarray, "places 3"]:
        """In the type in which the points were stored."""
        return self.everywhere[self.rows].astype(self.step.dtype)

    @cached_property
    def sites(self) -> Sites:
        """The distinct positions."""
        return sites_of(self.everywhere[self.rows])

    @cached_property
    def has_seams(self) -> bool:
        """Whether points that share a site may be one that partitions repeat. Parts that coincide are other bodies."""
        if self.place == "cell" or not self.step.partitioned:
            return False
        cells = Places(self.step, "cell")
        return not len(cells.rows) or len(cells.sites.first) == len(cells.rows)

    @cached_property
    def joined(self) -> Int[np.ndarray, " places"]:
        """For each place, the first of those that other runs have shown to be the same point."""
        return np.arange(len(self.rows))

    @cached_property
    def corners(self) -> tuple[Int[np.ndarray, " corners"], Float[np.ndarray, "corners 3"]]:
        """Each point, once for each of its cells, with the way to that cell's centre. This tells a crack's faces apart.

        A cell, and a point without cells, is listed once with zeros.
        """
        points, cells = self._real_links if self.place == "point" else np.zeros((2, 0), int)
        lone = np.flatnonzero(np.bincount(points, minlength=len(self.everywhere))[self.rows] == 0)
        ways = np.concatenate([self._centres[cells] - self.everywhere[points], np.zeros((len(lone), 3))])
        return np.concatenate([np.searchsorted(self.rows, points), lone]), ways

    def sides(self, groups: Int[np.ndarray, " places"]) -> Float[np.ndarray, "groups 3"]:
        """For each group of places, the mean way to its cells."""
        places, ways = self.corners
        totals = np.stack([np.bincount(groups[places], way) for way in ways.T], axis=1)
        return totals / np.bincount(groups[places])[:, None]

    def values(self, name: str) -> Shaped[np.ndarray, "places *components"]:
        """An array of numbers, with NaN where the mesh hides it."""
        arrays, is_hidden = arrays_on(self.step.mesh, self.place), self._flagged(self.place, HIDDEN[self.place])
        is_hidden |= np.asarray(arrays.get(VALID, 1)) < 1
        if self.place == "cell" and (hidden_points := self._flagged("point", HIDDEN["point"])).any():
            is_hidden[self.links[1, hidden_points[self.links[0]]]] = True
        values = np.array(arrays[name])
        if is_hidden.any() and name not in UNMASKED:
            values = values if values.dtype.kind == "f" else values.astype(float)
            values[is_hidden] = np.nan
        return values[self.owners[self.rows] if self.place == "point" else self.rows]

    def sizes(self) -> tuple[str, Float[np.ndarray, " places"]] | None:
        """The measure of the mesh's highest dimension, and each cell's size or each point's share of its cells'."""
        cells = Places(self.step, "cell")
        if not len(cells.rows):
            return None
        found = self.grid.compute_cell_sizes().cell_data
        measure = next((one for one in ("Volume", "Area", "Length") if found[one][cells.rows].any()), None)
        if measure is None:
            return None
        sizes = np.array(abs(found[measure]))  # A cell whose corners run the other way has a negative volume.
        if self.place == "cell":
            return measure.lower(), sizes[self.rows]
        if self.partitioned:  # Parts may overlap without marking their ghosts.
            sizes[cells.rows] /= cells.sites.copies
        points, cell = self._real_links
        shares = np.bincount(points, sizes[cell] / np.bincount(cell)[cell], len(self.everywhere))
        return measure.lower(), shares[self.rows]
