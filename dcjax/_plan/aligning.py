"""Fitting an alignment: emulate the maps and the aligned runs, and weigh the result."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcjax._estimate.rivals import LUCK, earns_its_place, weights_for
from dcjax._fields.runs import batches, by_runs
from dcjax._fields.transform import IDENTITY
from dcjax._inputs.names import NO_NAMES, Arrangement
from dcjax._labels.checks import Data
from dcjax._meshes.charts import Chart
from dcjax._meshes.frames import aligned_grid, aligned_mesh
from dcjax._meshes.grids import Grid, shape_of
from dcjax._meshes.maps import aligned
from dcjax._meshes.meshes import Mesh, plain_mesh
from dcjax._meshes.schema import Schema
from dcjax._model.composing import aligned_model, basis_of, part_alone, with_basis, with_irreducible_std
from dcjax._model.model import Model
from dcjax._plan.judging import Trial, reporting, trial_for
from dcjax._plan.linear import Fitted, Task, distinct_rows, fit_linear, left_out_fields
from dcjax._plan.registering import FEW_RUNS, Registered, carried, registered
from dcjax._plan.roots import with_best_root
from dcjax._predict.prediction import predict_mean
from dcjax._runtime.arrays import as_working, working_dtype
from dcjax._runtime.devices import shards_of, split_beside, spread_like
from dcjax._runtime.padding import some_rows
from dcjax._runtime.processes import on_host
from dcjax._runtime.reporting import progress
from dcjax._runtime.stored import scratch_array

MOTION_RANK = 8
# Noisy runs can give a much larger gain by luck.
LUCK_WITH_NOISE = 1.0
# From this weight on, the plain model is not evaluated.
ALONE = 0.99
# More aligned values than this are written to a temporary file.
MOST_IN_MEMORY = 2**24


def _subtask(task: Task, xs: Sequence, ys: Sequence, meshes: Sequence[Mesh], earlier: Model | None) -> Task:
    data = Data(list(xs), list(ys), NO_NAMES, [NO_NAMES] * len(ys), [Arrangement()] * len(ys), [None] * len(ys))
    one_mesh = all(mesh.same_as(meshes[-1]) for mesh in meshes)
    schema = Schema(NO_NAMES, tuple(data.fields), tuple(meshes), tuple(data.legends), one_mesh)
    return task._replace(data=data, schema=schema, earlier=earlier, train=task.train or earlier is None)


def _fit_motion(task: Task, found: Registered, earlier: Model | None) -> Fitted:
    xs = [x[rows] for x, rows in zip(task.data.xs, found.rows, strict=True)]
    meshes = [plain_mesh(shifts.shape[1:]) for shifts in found.shifts]
    config = replace(task.config, rank=MOTION_RANK, without=[*task.config.without, "local", "root", "alignment"])
    return fit_linear(_subtask(task, xs, found.shifts, meshes, earlier)._replace(config=config), IDENTITY)


def _aligned_runs(y: Any, shifts: np.ndarray, chart: Chart, level: int, grid: Grid) -> Float[np.ndarray, "runs *grid"]:
    shape = (len(shifts), *shape_of(grid))
    runs = scratch_array(shape, working_dtype()) if prod(shape) > MOST_IN_MEMORY else np.empty(shape)
    if runs is None:
        raise ValueError(
            f"Aligning level {level} needs {prod(shape) * working_dtype().itemsize / 2**30:,.1f} GiB of temporary "
            "disk space; set TMPDIR to a larger folder, or fit with Config(without=['alignment'])."
        )
    for part, fields in progress(batches(y, np.arange(len(shifts))), "aligning runs"):
        runs[part] = aligned(chart.lifted(level, fields), shifts[part], chart.grids[level], grid, chart.axes)
    return runs


class _Rival(NamedTuple):
    """An aligned model that has yet to be weighed."""

    shapes: Fitted
    motion: Fitted
    found: Registered
    grids: Sequence[Grid]
    held: Sequence[Float[np.ndarray, "*field"]]

    def rows(self, plain: Fitted, level: int) -> Int[np.ndarray, " rows"]:
        """Those that all three models can leave out."""
        rows, moved = self.found.rows[level], self.motion.runs.designs[level].group >= 0
        return rows[np.isin(rows, distinct_rows([plain, self.shapes], level)) & moved]

    def misses(self, trial: Trial) -> Float[np.ndarray, "rows cells"]:
        """Of the left-out shapes, carried by the left-out maps."""
        level, chart = trial.level, self.found.chart
        among_registered = (trial.rows[:, None] == self.found.rows[level]).argmax(1)
        shifts = np.asarray(left_out_fields(self.motion, level, among_registered), float)
        shapes = np.asarray(left_out_fields(self.shapes, level, trial.rows))
        places = chart.places(level).reshape(len(chart.axes), -1)[:, trial.cells]
        predicted = self.shapes.model.plan.transform.backward(carried(shapes, shifts, places, self.grids[level], chart))
        return (predicted - trial.truth) * (1 - self.held[level].flat[trial.cells])


def _held(plain: Model, chart: Chart, level: int) -> Float[Any, "*field"]:
    """The cells on the chart's edge that no run has moved. Inside it, a feature may merely not have come yet."""
    basis, places = basis_of(plain).at_level(level), chart.places(level)
    moved = on_host(_any_nonzero(basis.frame.vectors[: basis.latents], basis.frame.irreducible_std[: level + 1]))
    open_ = [place for place, axis in zip(places, chart.axes, strict=True) if axis.moves and not axis.periodic]
    return ~moved & np.any([(place == place.min()) | (place == place.max()) for place in open_], axis=0)


@jax.jit
def _any_nonzero(*stacks: Any) -> Any:
    return sum((stack != 0).any(0) for stack in stacks) > 0


def _with_resampling_error(shapes: Fitted, y: Any, shifts: np.ndarray, chart: Chart, grid: Grid) -> Model:
    """The model of the shapes, with what the way there and back does to a top-level run as an error at every input."""
    top, transform = len(shapes.fits) - 1, shapes.model.plan.transform
    rows, places = some_rows(len(shifts), FEW_RUNS), chart.places(top).reshape(len(grid), -1)
    variance = np.zeros(shape_of(grid))
    for part, fields in batches(y, rows):
        there = transform.forward(np.asarray(shapes.task.data.ys[top][rows[part]], float))
        blocks = np.array_split(places, -(-places.shape[1] // 2**16), axis=1)
        back = np.hstack([carried(there, shifts[rows[part]], block, grid, chart) for block in blocks])
        squares = chart.lifted(top, (back.reshape(fields.shape) - transform.forward(fields)) ** 2)
        variance += aligned(squares, shifts[rows[part]], chart.grids[top], grid, chart.axes).clip(0).sum(0) / len(rows)
    lost = np.array(basis_of(shapes.model).frame.irreducible_std)
    lost[-1] = np.hypot(lost[-1], np.sqrt(variance))
    return with_irreducible_std(shapes.model, as_working(lost))


def _split_like(shapes: Model, like: Any) -> Model:
    """With its fields split over the devices that hold another field."""
    if shards_of(like) == 1:
        return shapes
    basis = basis_of(shapes)

    def split(fields: Any) -> Any:
        return split_beside(np.asarray(fields), basis.like.ndim, like)

    layers = tuple(replace(layer, offset=split(layer.offset)) for layer in basis.layers)
    return with_basis(shapes, layers=layers, frames=jax.tree.map(split, basis.frames))


def _weighed(plain: Fitted, rival: _Rival) -> tuple[Any, list[float], Any]:
    """The aligned model's weight, the mixture's leave-one-out error at each level, and the plain model's at the top."""
    trials = [trial_for(plain, f, rival.rows(plain, f)) for f in range(len(plain.fits))]
    judged = [(trial, trial.misses(plain), rival.misses(trial)) for trial in trials]
    top, *misses = judged[-1]
    plain_rmse, aligned_rmse = map(top.rmse, misses)
    weight = weights_for(np.array([plain_rmse, aligned_rmse]))[1]
    weight = 1.0 if weight > ALONE else weight
    return weight, [trial.rmse((1 - weight) * other + weight * own) for trial, other, own in judged], plain_rmse


def with_alignment(plain: Fitted, settled: bool) -> Model:
    """The plain model, mixed with an aligned one if that lowers its leave-one-out error.

    If the choices are `settled`, the shapes keep the root that they had in the earlier model.
    """
    task, levels = plain.task, range(len(plain.fits))
    earlier_shapes, earlier_motion = (task.earlier and part_alone(task.earlier, name) for name in ("shapes", "motion"))
    ys = [by_runs(plain.fields(f), f"ys[{f}]") for f in levels]
    if (found := registered(plain, ys)) is None:
        return plain.model
    chart, motion = found.chart, _fit_motion(task, found, earlier_motion)
    # The runs are aligned by their predicted maps, so the shapes make up for what those miss.
    shifts = [np.asarray(predict_mean(motion.model, task.data.xs[f], level=f), float) for f in levels]
    grids = tuple(aligned_grid(chart, f, shifts, shards_of(ys[-1])) for f in levels)
    runs = [_aligned_runs(ys[f], shifts[f], chart, f, grids[f]) for f in levels]
    meshes = [aligned_mesh(chart, f, grids[f]) for f in levels]
    transform = (earlier_shapes if earlier_shapes and settled else plain.model).plan.transform
    transform = transform if settled else transform._replace(power=1, origin=0.0)
    shapes = fit_linear(_subtask(task, task.data.xs, runs, meshes, earlier_shapes), transform)
    shapes = shapes if settled else with_best_root(shapes)
    held = tuple(_held(plain.model, chart, f) for f in levels)
    weight, errors, plain_rmse = _weighed(plain, _Rival(shapes, motion, found, grids, held))
    luck = LUCK if plain.fits[-1].model.data.repeats is None else LUCK_WITH_NOISE
    if not earns_its_place(errors[-1], plain_rmse, len(plain.runs.designs[-1].x), luck):
        return plain.model
    offsets = [layer.offset for layer in basis_of(plain.model).layers]
    places = tuple(spread_like(as_working(chart.places(f)), offsets[f]) for f in levels)
    held = tuple(spread_like(as_working(held[f]), offsets[f]) for f in levels)
    return aligned_model(
        plain=reporting(plain.model, errors),
        shapes=_split_like(_with_resampling_error(shapes, ys[-1], shifts[-1], chart, grids[-1]), offsets[-1]),
        motion=motion.model,
        warp={"places": places, "held": held, "chart": chart, "grids": grids},
        mixture={"weight": as_working(weight), "plain_rmse": as_working(plain_rmse), "alone": bool(weight == 1)},
    )
