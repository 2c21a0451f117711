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
from dcjax._meshes.meshes import FieldMesh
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


def _chart(meshes: Sequence[FieldMesh], level: int, y: Any, rows: Int[np.ndarray, " rows"]) -> Chart | None:
    """With the axes periodic along which this level's runs join up."""
    if (chart := chart_for(meshes)) is None:
        return None
    few = rows[some_rows(len(rows), FEW_RUNS)]
    seams = seams_of(np.concatenate([chart.lifted(level, fields) for _, fields in batches(y, few)]), chart.axes)
    return chart_for(meshes, seams) if seams else chart


def _reduced_copy(plain: Fitted, chart: Chart, level: int, y: Any, rows: Int[np.ndarray, " rows"]) -> Runs:
    grid, weights = reduced_grid(chart.grids[level], chart.axes, len(rows)), plain.cell_weights(level)
    lifted = (chart.lifted(level, part * weights) for _, part in batches(y, rows))
    fields = np.concatenate([averaged(part, chart.grids[level], grid, chart.axes) for part in lifted])
    return Runs(relevant_inputs(plain, level, rows), fields / (np.ptp(fields) or 1), grid)


def _is_promising(copy: Runs, shifts: Float[np.ndarray, "runs passes *knots"], chart: Chart) -> bool:
    """By the error of a quick regression through the maps, beside that of one without them."""
    (inputs, fields, grid), left_out = copy, left_out_predictor(copy.inputs)
    shapes = left_out(aligned(fields, shifts, grid, grid, chart.axes))
    places = np.stack(np.meshgrid(*(line.points for line in grid), indexing="ij")).reshape(len(grid), -1)
    through_maps = carried(shapes, left_out(shifts), places, grid, chart).reshape(fields.shape)
    with_maps, without = (np.linalg.norm(predicted - fields) for predicted in (through_maps, left_out(fields)))
    return len(inputs) > 2 and bool(with_maps < PROMISING * without)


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


def _registered(plain: Fitted, ys: Sequence[Any], rows: list[np.ndarray], alone: bool) -> Registered | None:
    """None unless some level seems to gain from it. A top level that is `alone` owes nothing to the others."""
    top = len(ys) - 1
    leader = top if alone else int(np.argmax([len(own) for own in rows]))
    if (chart := _chart(plain.task.schema.meshes, leader, ys[leader], rows[leader])) is None:
        return None
    first = top if alone else 0
    copies = [_reduced_copy(plain, chart, f, ys[f], rows[f]) for f in range(first, top + 1)]
    if alone:
        copies = [copies[0]._replace(inputs=relevant_inputs(plain, top, rows[top], alone=True))]
    shifts = register(copies, chart.axes)
    if not any(_is_promising(copy, own, chart) for copy, own in zip(copies, shifts, strict=True)):
        return None
    lower_copies = [_reduced_copy(plain, chart, f, ys[f], rows[f]) for f in range(first)]
    lower_shifts = register(lower_copies, chart.axes) if alone else []
    return Registered(chart, rows, [*lower_shifts, *shifts], alone)


def registrations(plain: Fitted, ys: Sequence[Any]) -> Iterator[Registered]:
    """Those that are promising: of all levels together, then of the top one alone."""
    rows = _registered_rows(plain)
    for alone in (False, True) if len(ys) > 1 and len(rows[-1]) >= LEAST_RUNS else (False,):
        if (found := _registered(plain, ys, rows, alone)) is not None:
            yield found
