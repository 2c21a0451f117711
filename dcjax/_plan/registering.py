"""Registering a reduced copy of the runs, and whether the maps promise anything."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcjax._fields.runs import batches
from dcjax._meshes.charts import Chart, chart_for, seams_of
from dcjax._meshes.frames import averaged, reduced_grid
from dcjax._meshes.grids import Grid, interpolate, stencil
from dcjax._meshes.maps import aligned, origins
from dcjax._meshes.meshes import Mesh
from dcjax._meshes.registration import Runs, register
from dcjax._plan.linear import Fitted, distinct_rows
from dcjax._plan.screening import relevant_inputs
from dcjax._process.kriging import left_out_predictor
from dcjax._runtime.padding import some_rows

# The runs of a level that are registered. The others get their maps from the emulator of these.
REGISTERED_RUNS = 256
# In a quick regression, the aligned runs must have no more than this share of the others' error.
PROMISING = 1.15
# The runs that show whether an axis is periodic, and what is lost on the way to the aligned grid and back.
FEW_RUNS = 8


class Registered(NamedTuple):
    """Some rows of each level, and their maps."""

    chart: Chart
    rows: list[Int[np.ndarray, " _"]]
    shifts: list[Float[np.ndarray, "_ passes *knots"]]


def _registered_rows(plain: Fitted) -> list[Int[np.ndarray, " _"]]:
    """For each level, the partners of the rows chosen above it, and others up to the limit."""
    designs, chosen = plain.runs.designs, list[np.ndarray]()
    for f in reversed(range(len(designs))):
        rows = distinct_rows([plain], f)
        partners = [above.pairs[f][above.group[own]] for above, own in zip(designs[f + 1 :], chosen, strict=True)]
        wanted = np.isin(designs[f].group[rows], np.concatenate([[], *partners]))
        wanted[some_rows(len(rows), REGISTERED_RUNS)] = True
        chosen.insert(0, rows[wanted])
    return chosen


def _chart(meshes: Sequence[Mesh], ys: Sequence[Any], rows: Sequence[np.ndarray]) -> Chart | None:
    if (chart := chart_for(meshes)) is None:
        return None
    level = int(np.argmax([len(own) for own in rows]))
    few = rows[level][some_rows(len(rows[level]), FEW_RUNS)]
    seams = seams_of(np.concatenate([chart.lifted(level, fields) for _, fields in batches(ys[level], few)]), chart.axes)
    return chart_for(meshes, seams) if seams else chart


def _reduced_copy(plain: Fitted, chart: Chart, level: int, y: Any, rows: Int[np.ndarray, " rows"]) -> Runs:
    grid, weights = reduced_grid(chart.grids[level], chart.axes, len(rows)), plain.cell_weights(level)
    lifted = (chart.lifted(level, part * weights) for _, part in batches(y, rows))
    fields = np.concatenate([averaged(part, chart.grids[level], grid, chart.axes) for part in lifted])
    return Runs(relevant_inputs(plain, level, rows), fields / (np.ptp(fields) or 1), grid)


def _is_promising(copy: Runs, shifts: Float[np.ndarray, "runs passes *knots"], chart: Chart) -> bool:
    """Whether a quick regression does about as well through the maps as without them."""
    (inputs, fields, grid), left_out = copy, left_out_predictor(copy.inputs)
    shapes = left_out(aligned(fields, shifts, grid, grid, chart.axes))
    places = np.stack(np.meshgrid(*(line.points for line in grid), indexing="ij")).reshape(len(grid), -1)
    misses = carried(shapes, left_out(shifts), places, grid, chart).reshape(fields.shape) - fields
    return len(inputs) > 2 and bool(np.linalg.norm(misses) < PROMISING * np.linalg.norm(left_out(fields) - fields))


def carried(
    shapes: Float[np.ndarray, "runs *grid"],
    shifts: Float[np.ndarray, "runs passes *knots"],
    places: Float[np.ndarray, "axes cells"],
    grid: Grid,
    chart: Chart,
) -> Float[np.ndarray, "runs cells"]:
    """Aligned fields at some places of the chart, each through its own map."""
    around = (stencil(origins(own[None], places, chart.axes), grid, chart.axes) for own in shifts)
    return np.array([interpolate(shape.reshape(-1, 1), own).ravel() for shape, own in zip(shapes, around, strict=True)])


def registered(plain: Fitted, ys: Sequence[Any]) -> Registered | None:
    """None if the meshes have no chart, or if no level seems to gain from its maps."""
    rows = _registered_rows(plain)
    if (chart := _chart(plain.task.schema.meshes, ys, rows)) is None:
        return None
    copies = [_reduced_copy(plain, chart, f, y, rows[f]) for f, y in enumerate(ys)]
    shifts = register(copies, chart.axes)
    promising = any(_is_promising(copy, own, chart) for copy, own in zip(copies, shifts, strict=True))
    return Registered(chart, rows, shifts) if promising else None
