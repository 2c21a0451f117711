"""The grids that go with a chart: a coarser one to register on, and a wider one for the aligned fields."""

from collections.abc import Sequence
from math import ceil, lcm, prod

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from dcjax._meshes.charts import OVERSAMPLING, Chart, dimensions_of, holds_quantities
from dcjax._meshes.grids import Axis, Grid, Line, shape_of, taps
from dcjax._meshes.maps import moving
from dcjax._meshes.meshes import FieldMesh

# A level's reduced copy has about this many values, and each run between a least and a most.
REDUCED_VALUES = 2**18
REDUCED_CELLS = (1024, 8192)
# An aligned grid is finer than its level's, to lose less in resampling, as far as it stays below this size.
FINE_GRID = 2**16
# Margins are multiples of this share of an axis, so that a refit seldom changes the grid.
MARGIN = 1 / 8
# One axis is always a multiple of this, so that the usual numbers of devices give the same model.
USUAL_SHARDS = 8


def _resampled(line: Line, axis: Axis, factor: float) -> Line:
    """The same range, with about this many steps to each of the line's."""
    steps = line.size - (not axis.periodic)
    new = max(round(steps * factor), min(steps, 4))
    return Line(line.start, line.step * steps / new, new + (not axis.periodic)) if axis.moves else line


def reduced_grid(grid: Grid, axes: Sequence[Axis], runs: int) -> Grid:
    """A grid of bounded size. The longest axes give way first."""
    cells, sizes = np.clip(REDUCED_VALUES // runs, *REDUCED_CELLS), np.array(shape_of(grid), float)
    free = np.array([axis.moves for axis in axes])
    while sizes[free].prod() * min(sizes[~free].prod(), 4) > cells:
        sizes[np.argmax(sizes * free)] *= 0.9
    return tuple(_resampled(line, axis, size / line.size) for line, axis, size in zip(grid, axes, sizes, strict=True))


def _averaging(old: Line, new: Line, axis: Axis) -> csr_array:
    """Means over about a step to each side of the new points. It is sparse, since an axis can have a million points."""
    index, weights = map(np.concatenate, zip(*taps(old.points, new, axis, cubic=False), strict=True))
    columns = np.arange(len(index)) % old.size
    return csr_array((weights / np.bincount(index, weights)[index], (index, columns)), (new.size, old.size))


def averaged(
    fields: Float[np.ndarray, "runs *old"], old: Grid, new: Grid, axes: Sequence[Axis]
) -> Float[np.ndarray, "runs *new"]:
    """Fields on a coarser grid."""
    for k in moving(axes):
        lines = np.moveaxis(fields, k + 1, 0)
        means = _averaging(old[k], new[k], axes[k]) @ lines.reshape(len(lines), -1)
        fields = np.moveaxis(means.reshape(-1, *lines.shape[1:]), 0, k + 1)
    return fields


def aligned_grid(chart: Chart, level: int, shifts: Sequence[Float[np.ndarray, "_ passes *knots"]], shards: int) -> Grid:
    """A grid that reaches as far as any run's map carries the chart's edges, and that splits evenly into shards."""
    cells, lifted = prod(chart.meshes[level].shape), prod(shape_of(chart.grids[level]))
    finest = min(FINE_GRID, cells * OVERSAMPLING ** len(moving(chart.axes)))
    factor = max(finest / lifted, 1) ** (1 / len(moving(chart.axes)))
    grid = [_resampled(line, axis, factor) for line, axis in zip(chart.grids[level], chart.axes, strict=True)]
    multiple = lcm(USUAL_SHARDS, shards)
    for own, k in enumerate(moving(chart.axes)):
        if not chart.axes[k].periodic:
            along, line = np.concatenate(shifts)[:, own], grid[k]
            reach = along.take(0, k + 1).max(), -along.take(-1, k + 1).min()
            before, after = (round(MARGIN * ceil(np.clip(one, 0, 1) / MARGIN) / line.step) for one in reach)
            size = line.size + before + after
            grid[k], multiple = Line(line.start - before * line.step, line.step, size + -size % multiple), 1
    return tuple(grid)


def aligned_mesh(chart: Chart, level: int, grid: Grid) -> FieldMesh:
    """The grid as a mesh, with the level's quantities along the axes that do not move."""
    mesh, labelled = chart.meshes[level], holds_quantities(chart.meshes[level])
    labels = mesh.labels.reshape(mesh.sizes)[tuple(slice(None if own else 1) for own in labelled)]
    shape = np.repeat(labels.shape, dimensions_of(mesh))
    return FieldMesh(
        shape_of(grid), shape_of(grid), tuple(line.points[:, None] for line in grid), labels.reshape(shape)
    )
