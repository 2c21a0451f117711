"""Fitting an aligned model: one emulator of the maps, and one of the runs that they align."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcjax._fields.runs import batches
from dcjax._fields.transform import IDENTITY
from dcjax._inputs.names import NO_NAMES, Arrangement, Names
from dcjax._labels.checks import Data
from dcjax._meshes.charts import Chart
from dcjax._meshes.frames import aligned_grid, aligned_mesh
from dcjax._meshes.grids import Grid, shape_of
from dcjax._meshes.maps import aligned
from dcjax._meshes.meshes import FieldMesh, plain_mesh
from dcjax._meshes.schema import Schema
from dcjax._model.composing import basis_of, part_alone
from dcjax._model.model import Model
from dcjax._plan.judging import Trial
from dcjax._plan.linear import Fitted, Task, distinct_rows, fit_linear, left_out_fields
from dcjax._plan.registering import Registered, carried
from dcjax._plan.roots import with_best_root
from dcjax._predict.prediction import predict_mean
from dcjax._runtime.arrays import working_dtype
from dcjax._runtime.compiling import where_arrays_lie
from dcjax._runtime.devices import in_numpy_if_local, shards_of
from dcjax._runtime.processes import on_host
from dcjax._runtime.reporting import progress
from dcjax._runtime.stored import scratch_array

MOTION_RANK = 8
# An aligned value that is interpolated from gaps by more than this share is a gap too.
GAP_SHARE = 0.05
# More aligned values than this are written to a temporary file.
MOST_IN_MEMORY = 2**24


def _subtask(task: Task, xs: Sequence, ys: Sequence, meshes: Sequence[FieldMesh], earlier: Model | None) -> Task:
    data = Data(list(xs), list(ys), task.data.inputs, [NO_NAMES] * len(ys), [Arrangement()] * len(ys), [None] * len(ys))
    one_mesh = all(mesh.same_as(meshes[-1]) for mesh in meshes)
    schema = Schema(Names(kinds=data.inputs.kinds), tuple(data.fields), tuple(meshes), tuple(data.legends), one_mesh)
    return task._replace(data=data, schema=schema, earlier=earlier, train=task.train or earlier is None, gradients=())


def _fit_motion(task: Task, found: Registered, earlier: Model | None) -> Fitted:
    xs = [x[rows] for x, rows in zip(task.data.xs, found.rows, strict=True)]
    meshes = [plain_mesh(shifts.shape[1:]) for shifts in found.shifts]
    config = replace(task.config, rank=MOTION_RANK, without=[*task.config.without, "local", "root", "alignment"])
    return fit_linear(_subtask(task, xs, found.shifts, meshes, earlier)._replace(config=config), IDENTITY)


def _aligned_runs(
    y: Any, masked: np.ndarray, shifts: np.ndarray, chart: Chart, level: int, grid: Grid
) -> Float[np.ndarray, "runs *grid"] | None:
    """Gaps move with their runs. None if they then hide a point of the grid in every run."""
    shape, seen = (len(shifts), *shape_of(grid)), np.zeros(shape_of(grid), bool)
    runs = scratch_array(shape, working_dtype()) if prod(shape) > MOST_IN_MEMORY else np.empty(shape)
    if runs is None:
        raise ValueError(
            f"Aligning level {level} needs {prod(shape) * working_dtype().itemsize / 2**30:,.1f} GiB of temporary "
            "disk space; set TMPDIR to a larger folder, or fit with Config(without=['alignment'])."
        )
    for part, fields in progress(batches(y, np.arange(len(shifts))), "aligning runs"):
        move = partial(aligned, shifts=shifts[part], old=chart.grids[level], new=grid, axes=chart.axes)
        moved, gaps = move(chart.lifted(level, fields)), np.isnan(fields) & ~masked
        if gaps.any():
            moved[abs(move(chart.lifted(level, gaps.astype(float)))) > GAP_SHARE] = np.nan
        runs[part], seen = moved, seen | ~np.isnan(moved).all(0)
    return runs if seen.all() else None


class Misses(NamedTuple):
    """Of an aligned model, on the user's mesh."""

    whole: Float[np.ndarray, "rows cells"]
    """With the run left out of the shapes and of the maps."""
    of_shapes: Float[np.ndarray, "rows cells"]
    """With the run left out of the shapes only."""


class AlignedFit(NamedTuple):
    """An aligned model that has yet to be weighed."""

    shapes: Fitted
    motion: Fitted
    found: Registered
    grids: tuple[Grid, ...]
    held: Sequence[Float[np.ndarray, "*field"]]
    shifts: Sequence[Float[np.ndarray, "runs passes *knots"]]
    """The predicted maps of each level's runs, by which they were aligned."""

    def rows(self, plain: Fitted, level: int) -> Int[np.ndarray, " rows"]:
        """Those that all three models can leave out."""
        rows, moved = self.found.rows[level], self.motion.runs.designs[level].group >= 0
        return rows[np.isin(rows, distinct_rows([plain, self.shapes], level)) & moved]

    def misses(self, trial: Trial) -> Misses:
        """Those of the left-out shapes."""
        level, chart, transform = trial.level, self.found.chart, self.shapes.model.plan.transform
        shapes = np.asarray(left_out_fields(self.shapes, level, trial.rows))
        places = chart.places(level).reshape(len(chart.axes), -1)[:, trial.cells]

        def carried_by(shifts: Float[np.ndarray, "rows passes *knots"]) -> Float[np.ndarray, "rows cells"]:
            predicted = transform.backward(carried(shapes, shifts, places, self.grids[level], chart))
            return (predicted - trial.truth) * (1 - self.held[level].flat[trial.cells])

        among_registered = (trial.rows[:, None] == self.found.rows[level]).argmax(1)
        left_out_maps = np.asarray(left_out_fields(self.motion, level, among_registered), float)
        return Misses(carried_by(left_out_maps), carried_by(self.shifts[level][trial.rows]))


def _held(plain: Model, chart: Chart, level: int) -> Float[Any, "*field"]:
    """The cells on the chart's edge that no run has moved. Inside it, a feature may merely not have come yet."""
    basis, places = basis_of(plain).at_level(level), chart.places(level)
    frame = jax.tree.map(in_numpy_if_local, basis.frame)
    moved = on_host(_any_nonzero(frame.vectors[: basis.latents], frame.irreducible_std[: level + 1]))
    open_ = [place for place, axis in zip(places, chart.axes, strict=True) if axis.moves and not axis.periodic]
    return ~moved & np.any([(place == place.min()) | (place == place.max()) for place in open_], axis=0)


@where_arrays_lie
def _any_nonzero(*stacks: Any) -> Any:
    return sum((stack != 0).any(0) for stack in stacks) > 0


def fit_aligned(plain: Fitted, ys: Sequence[Any], found: Registered, settled: bool) -> AlignedFit | None:
    """The models of the maps and of the shapes. If the choices are `settled`, the shapes keep their earlier root."""
    task, levels, chart = plain.task._replace(alone=found.alone), range(len(ys)), found.chart
    earlier = task.earlier if was_aligned_alone(task.earlier) == found.alone else None
    earlier_shapes, earlier_motion = (earlier and part_alone(earlier, name) for name in ("shapes", "motion"))
    motion = _fit_motion(task, found, earlier_motion)
    # The runs are aligned by their predicted maps, so the shapes make up for what those miss.
    shifts = [np.asarray(predict_mean(motion.model, task.data.xs[f], level=f), float) for f in levels]
    grids = tuple(aligned_grid(chart, f, shifts, shards_of(ys[-1])) for f in levels)
    masks = [np.isnan(on_host(layer.offset)) for layer in basis_of(plain.model).layers]
    runs = [_aligned_runs(ys[f], masks[f], shifts[f], chart, f, grids[f]) for f in levels]
    if any(own is None for own in runs):
        return None
    meshes = [aligned_mesh(chart, f, grids[f]) for f in levels]
    transform = (earlier_shapes if earlier_shapes and settled else plain.model).plan.transform
    transform = transform if settled else transform._replace(power=1, origin=0.0)
    shapes = fit_linear(_subtask(task, task.data.xs, runs, meshes, earlier_shapes), transform)
    shapes = shapes if settled else with_best_root(shapes)
    return AlignedFit(shapes, motion, found, grids, tuple(_held(plain.model, chart, f) for f in levels), shifts)


def was_aligned_alone(earlier: Model | None) -> bool:
    """Whether it has an alignment whose top level does without lower ones."""
    if earlier is None or "motion" not in earlier.parts or len(earlier.levels) == 1:
        return False
    return not any(earlier.parts["motion"].plan.parents[-1] + earlier.parts["shapes"].plan.parents[-1])
