"""Registering a reduced copy of the runs, and whether the maps promise anything."""

from collections.abc import Iterator, Sequence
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
from dcjax._plan.screening import LEAST_RUNS, relevant_inputs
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
    alone: bool
    """Whether the top level was registered without the others."""
    promise: float
    """A quick regression's error through the top level's maps, over its runs' spread."""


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


def _quick_errors(copy: Runs, shifts: Float[np.ndarray, "runs passes *knots"], chart: Chart) -> tuple[float, float]:
    """Of a quick regression through the maps, and of one without them, over the runs' spread."""
    (inputs, fields, grid), left_out = copy, left_out_predictor(copy.inputs)
    shapes = left_out(aligned(fields, shifts, grid, grid, chart.axes))
    places = np.stack(np.meshgrid(*(line.points for line in grid), indexing="ij")).reshape(len(grid), -1)
    through_maps = carried(shapes, left_out(shifts), places, grid, chart).reshape(fields.shape)
    spread = float(np.linalg.norm(fields - fields.mean(0))) or 1
    errors = [float(np.linalg.norm(predicted - fields)) / spread for predicted in (through_maps, left_out(fields))]
    return errors[0] if len(inputs) > 2 else np.inf, errors[1]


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


def registrations(plain: Fitted, ys: Sequence[Any]) -> Iterator[Registered]:
    """Of all levels together, then of the top one alone. Each is given only if some level seems to gain from it."""
    rows, top = _registered_rows(plain), len(ys) - 1
    if (chart := _chart(plain.task.schema.meshes, ys, rows)) is None:
        return
    copies = [_reduced_copy(plain, chart, f, y, rows[f]) for f, y in enumerate(ys)]
    shifts = register(copies, chart.axes)
    errors = [_quick_errors(copy, own, chart) for copy, own in zip(copies, shifts, strict=True)]
    if any(with_maps < PROMISING * without for with_maps, without in errors):
        yield Registered(chart, rows, shifts, False, errors[-1][0])
    if top and len(rows[top]) >= LEAST_RUNS:
        copy = copies[top]._replace(inputs=relevant_inputs(plain, top, rows[top], alone=True))
        (own,) = register([copy], chart.axes)
        with_maps, without = _quick_errors(copy, own, chart)
        if with_maps < PROMISING * without:
            yield Registered(chart, rows, [*shifts[:top], own], True, with_maps)
