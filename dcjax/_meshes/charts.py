"""A chart: coordinates in the unit cube for the cells of every level, and a uniform grid that each is lifted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from dcjax._geometry.curves import arc_lengths, curve_through, is_closed, projected
from dcjax._meshes.grids import Axis, Grid, Line, filled, shape_of
from dcjax._meshes.meshes import FieldMesh, Points, axis_interpolation
from dcjax._runtime.arrays import namespace
from dcjax._runtime.sparse import Sparse

# An axis with fewer points lists stations or components.
LEAST_POINTS = 8
# Knots along each moving axis, by the number of such axes, and the most along any other.
KNOTS = (33, 7, 4, 3)
FIXED_KNOTS = 8
MOST_KNOTS = 1200
# Points that stray less than this share of a step from even spacing are taken to be evenly spaced.
EVEN = 0.25
# A grid for uneven points has this many steps to one of theirs, while it has no more cells than the larger limit.
OVERSAMPLING = 2
MOST_GROWTH, SMALL_GRID = 2, 2**15
# A seam that looks this many times as rough as the field beside it is no seam. Nor is one where the runs hardly vary.
SEAM_ROUGHNESS, SEAM_VARIATION = 2, 0.02


@dataclass(frozen=True, eq=False)
class Chart:
    """A static part of a model. Two are equal if their contents are."""

    axes: tuple[Axis, ...]
    meshes: tuple[FieldMesh, ...]
    """Each level's cells, with the chart's coordinates as their positions."""
    grids: tuple[Grid, ...]

    @cached_property
    def _key(self) -> tuple:
        return self.axes, self.grids, *(mesh.digest for mesh in self.meshes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Chart) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def _factors(self, level: int) -> list[Points]:
        return [points for points in self.meshes[level].axes if points is not None]

    def places(self, level: int) -> Float[np.ndarray, "axes *field"]:
        """The coordinates of each cell."""
        mesh = self.meshes[level]
        factors = zip(self._factors(level), np.indices(mesh.sizes, sparse=True), strict=True)
        columns = [np.broadcast_to(column[index], mesh.sizes) for points, index in factors for column in points.T]
        return np.reshape(columns, (-1, *mesh.shape))

    @cached_property
    def _lifts(self) -> dict[int, list[Sparse | None]]:
        return {}

    def _lift(self, level: int) -> list[Sparse | None]:
        lines, found = iter(self.grids[level]), list[Sparse | None]()
        for points in self._factors(level):
            own = np.meshgrid(*(next(lines).points for _ in points.T), indexing="ij")
            nodes = np.stack(own, axis=-1).reshape(-1, points.shape[1])
            if nodes.shape == points.shape and np.allclose(nodes, points, 0, 1e-12):
                found.append(None)
            else:
                matrix = axis_interpolation(points, nodes).tocoo()
                found.append(Sparse(matrix.row, matrix.col, matrix.data, matrix.shape))
        return found

    def lifted(self, level: int, fields: Float[Any, "runs *field"]) -> Float[Any, "runs *grid"]:
        """Fields on a level's grid, continued into its masked cells and gaps."""
        if level not in self._lifts:
            self._lifts[level] = self._lift(level)
        xp, fields = namespace(fields), fields.reshape(len(fields), *self.meshes[level].sizes)
        for axis, lift in enumerate(self._lifts[level], 1):
            if lift is not None:
                lift = replace(lift, values=lift.values.astype(fields.dtype))
                fields = xp.moveaxis(lift @ xp.moveaxis(fields, axis, 0), 0, axis)
        return filled(fields.reshape(len(fields), *shape_of(self.grids[level])))


class _Direction(NamedTuple):
    """One axis of a chart, at every level."""

    coordinates: list[Float[np.ndarray, " _"]]
    lines: list[Line]
    moves: bool = True
    periodic: bool = False


def _line_through(coordinates: Float[np.ndarray, " points"], periodic: bool) -> tuple[np.ndarray, Line]:
    """The coordinates and their own line if they are evenly spaced, and otherwise a finer one."""
    values, rank = np.unique(coordinates, return_inverse=True)
    extent, steps = float(np.ptp(values)) or 1.0, max(len(values) - 1, 1)
    step = 1 / max(round(steps / extent), 1) if periodic else extent / steps
    if abs(values[0] + step * rank - coordinates).max() <= EVEN * step:
        coordinates = values[0] + step * rank
    else:
        step /= OVERSAMPLING
    return coordinates, Line(
        float(values[0]), step, round(1 / step) if periodic else round(extent / step) + len(values[1:2])
    )


def _along_line(positions: Sequence[Float[np.ndarray, " _"]], seam: int | None) -> _Direction:
    """A coordinate in which the top level's points are about evenly spaced, so that a grid resolves what they do."""
    top = np.unique(positions[-1])
    steps = np.diff(top)
    even = np.r_[0, np.cumsum(steps / gaussian_filter1d(steps, 2, mode="nearest"))]
    even = np.arange(len(top), dtype=float) if abs(even - np.arange(len(top))).max() < 1 and _is_graded(steps) else even
    # A lower level may reach farther, and is continued at the ends' spacing.
    far = 1e6
    top, even = np.r_[top[0] - far * steps[0], top, top[-1] + far * steps[-1]], np.r_[-far, even, even[-1] + far]
    found = [_line_through(np.interp(own, top, even) / (even[-2] + (seam or 0)), seam is not None) for own in positions]
    return _Direction([one[0] for one in found], [one[1] for one in found], True, seam is not None)


def _is_graded(steps: Float[np.ndarray, " steps"]) -> bool:
    """Whether the spacing changes smoothly."""
    return bool(np.quantile(abs(np.diff(np.log(steps), 2)), 0.9) < EVEN)


def _by_index(sizes: Sequence[int], moves: bool, seam: int | None) -> _Direction:
    """An axis without positions is taken to be evenly spaced over the same range at every level."""
    found = [_line_through(np.linspace(0, 1, size, endpoint=not seam), seam is not None) for size in sizes]
    return _Direction([one[0] for one in found], [one[1] for one in found], moves, seam is not None)


def _scattered(levels: Sequence[Points]) -> list[_Direction]:
    """The top level's bounding box, with a grid that is finer than most of each level's cells."""
    low, extent, lines = levels[-1].min(0), np.ptp(levels[-1], axis=0), []
    for points in levels:
        nearest = KDTree(points).query(points[:: max(1, len(points) // 1024)], [points.shape[1] + 1])[0]
        least_step = (prod(extent) / max(MOST_GROWTH * len(points), SMALL_GRID)) ** (1 / len(extent))
        steps = np.ceil(extent / max(np.quantile(nearest, 0.25) / OVERSAMPLING, least_step)).clip(LEAST_POINTS)
        lines.append([Line(0.0, 1 / int(count), int(count) + 1) for count in steps])
    return [
        _Direction([(points[:, k] - low[k]) / extent[k] for points in levels], [own[k] for own in lines])
        for k in range(len(extent))
    ]


def _in_own_space(levels: Sequence[Points]) -> list[Points]:
    """Without the directions in which the top level has no extent, as a plane mesh that is stored in three."""
    centre = levels[-1].mean(0)
    kept = np.ptp(levels[-1], axis=0) > 1e-6 * np.ptp(levels[-1], axis=0).max()
    levels = [(points - centre)[:, kept] for points in levels]
    scale = np.ptp(levels[-1], axis=0)
    widths, directions = np.linalg.svd(levels[-1] / scale, full_matrices=False)[1:]
    flat = widths < 1e-5 * widths.max(initial=0)
    return [points / scale @ directions[~flat].T for points in levels] if flat.any() else levels


def _rounded(points: Points) -> Points:
    """So that the rows of a grid share their positions exactly."""
    unit = 2.0 ** np.floor(np.log2(np.ptp(points, axis=0) + 1e-300) - 30)
    return np.round(points / unit) * unit


def _directions(levels: Sequence[Points], seams: Sequence[int | None]) -> list[_Direction]:
    """For points along a line, in the rows of a grid, along a curve, or scattered."""
    top = _rounded(levels[-1])
    counts = [len(np.unique(column)) for column in top.T]
    if prod(counts) <= MOST_GROWTH * len(top) and min(counts) >= LEAST_POINTS / 2:
        columns = [_rounded(points).T for points in levels]
        found = [_along_line([own[k] for own in columns], seams[k]) for k in range(len(counts))]
        sizes = np.prod([[line.size for line in one.lines] for one in found], axis=0)
        if all(
            size <= max(2 ** len(counts) * MOST_GROWTH * len(points), SMALL_GRID)
            for size, points in zip(sizes, levels, strict=True)
        ):
            return found
    if (order := curve_through(levels[-1])) is None:
        return _scattered(levels)
    path = levels[-1][order]
    positions = [*(projected(points, path) for points in levels[:-1]), arc_lengths(path)[np.argsort(order)]]
    return [_along_line(positions, 1 if is_closed(path) else None)]


def dimensions_of(mesh: FieldMesh) -> list[int]:
    """How many of a chart's axes each axis of one of its meshes has become."""
    return [1 if points is None else points.shape[1] for points in mesh.axes]


def holds_quantities(mesh: FieldMesh) -> list[bool]:
    """For each of the mesh's axes, whether the quantity changes along it."""
    if not mesh.quantities.any():
        return [False] * len(mesh.sizes)
    labels = mesh.labels.reshape(mesh.sizes)
    return [bool(np.ptp(labels, axis=a).any()) for a in range(labels.ndim)]


def _positions(meshes: Sequence[FieldMesh], a: int) -> list[Points] | None:
    """Along one axis, if every level has them or has the size of one that does."""
    given = {mesh.sizes[a]: points for mesh in meshes if (points := mesh.axes[a]) is not None}
    found = [given.get(mesh.sizes[a]) if mesh.axes[a] is None else mesh.axes[a] for mesh in meshes]
    known = [points for points in found if points is not None]
    if len(known) < len(found) or any(len(np.unique(points[:4096], axis=0)) < LEAST_POINTS / 2 for points in known):
        return None
    return _in_own_space(known)


def chart_for(meshes: Sequence[FieldMesh], seams: Mapping[int, int] | None = None) -> Chart | None:
    """A chart, if the levels' axes correspond and something can travel along one.

    `seams` has the periodic axes, each with the number of steps from its last point to its first.
    """
    if len({len(mesh.sizes) for mesh in meshes}) > 1:
        return None
    factors: list[list[_Direction]] = []
    for a, labelled in enumerate(np.any([holds_quantities(mesh) for mesh in meshes], axis=0)):
        sizes, first = [mesh.sizes[a] for mesh in meshes], sum(map(len, factors))
        moves = not labelled and sizes[-1] >= LEAST_POINTS and min(sizes) >= LEAST_POINTS / 2
        positions = _positions(meshes, a) if moves else None
        own = [(seams or {}).get(first + k) for k in range(positions[-1].shape[1] if positions else 1)]
        factors.append(_directions(positions, own) if positions else [_by_index(sizes, moves, own[0])])
    directions = [one for factor in factors for one in factor]
    count = sum(one.moves for one in directions)
    if not 0 < count <= len(KNOTS):
        return None
    knots = [KNOTS[count - 1] if one.moves else min(one.lines[-1].size, FIXED_KNOTS) for one in directions]
    if count * prod(knots) > MOST_KNOTS:  # The stations then share a map.
        knots = [own if one.moves else 1 for own, one in zip(knots, directions, strict=True)]
    return Chart(
        axes=tuple(Axis(own, one.moves, one.periodic) for own, one in zip(knots, directions, strict=True)),
        meshes=tuple(
            replace(mesh, axes=tuple(np.stack([one.coordinates[f] for one in factor], axis=1) for factor in factors))
            for f, mesh in enumerate(meshes)
        ),
        grids=tuple(tuple(one.lines[f] for one in directions) for f in range(len(meshes))),
    )


def seams_of(fields: Float[np.ndarray, "runs *grid"], axes: Sequence[Axis]) -> dict[int, int]:
    """The open axes along which the runs join up smoothly, as `chart_for` takes them."""
    anomalies, found = fields - fields.mean(0), {}
    for k in (k for k, axis in enumerate(axes) if axis.moves and not axis.periodic):
        start, end = np.moveaxis(anomalies, k + 1, 0)[:4], np.moveaxis(anomalies, k + 1, 0)[-4:]
        if np.mean(start[0] ** 2) <= SEAM_VARIATION * np.mean(anomalies**2):
            continue
        beside = np.mean(np.diff([start, end], 2, axis=1) ** 2)
        # Joined with the last point as the first again, or as a step before it.
        joined = np.r_[end[-2:-1], start[:2]], np.r_[end[-2:], start[:2]]
        roughness = [np.mean(np.diff(rows, 2, axis=0) ** 2) for rows in joined]
        roughness[0] += np.mean((start[0] - end[-1]) ** 2)
        if min(roughness) < SEAM_ROUGHNESS**2 * beside:
            found[k] = int(np.argmin(roughness))
    return found
