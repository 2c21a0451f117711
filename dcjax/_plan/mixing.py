"""Weighing aligned models against the plain one, and mixing the best with it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from dcjax._estimate.rivals import LUCK, earns_its_place, stacking_weights
from dcjax._fields.runs import batches, by_runs
from dcjax._meshes.charts import Chart
from dcjax._meshes.grids import Grid, shape_of
from dcjax._meshes.maps import aligned
from dcjax._model.composing import aligned_model, basis_of, with_basis, with_irreducible_std, with_variances_scaled
from dcjax._model.model import Model
from dcjax._plan.aligning import AlignedFit, Misses, fit_aligned, was_aligned_alone
from dcjax._plan.judging import Trial, reporting, trial_for
from dcjax._plan.linear import Fitted
from dcjax._plan.registering import FEW_RUNS, carried, registrations
from dcjax._plan.selection import benefit_of_doubt
from dcjax._runtime.arrays import as_working
from dcjax._runtime.devices import shards_of, split_beside, spread_like
from dcjax._runtime.padding import some_rows

# Noisy runs can give a much larger gain by luck.
LUCK_WITH_NOISE = 1.0
# Cheap runs whose relative error is within this factor of the fine runs' place the features as well as those do.
AS_SHARP = 2
# From this weight on, the plain model is not evaluated.
WHOLE_WEIGHT = 0.9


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


class _Verdict(NamedTuple):
    """A rival, stacked with the plain model."""

    rival: AlignedFit
    weight: float
    errors: list[float]
    """The stack's leave-one-out error at each level."""
    plain_rmse: float
    spreads: list[float]
    """Of each level's runs, in the same units."""
    uncancelled: list[float]
    """The factor on the variance of each level's map."""


def _uncancelled(trial: Trial, misses: Misses) -> float:
    """The shapes make up for the registration's quirks, so part of a map's miss is cancelled by that of its shape."""
    independent = trial.rmse(misses.of_shapes) ** 2 + trial.rmse(misses.whole - misses.of_shapes) ** 2
    return min(trial.rmse(misses.whole) ** 2 / independent, 1) if independent > 0 else 1


def _weighed(plain: Fitted, rival: AlignedFit) -> _Verdict:
    trials = [trial_for(plain, f, rival.rows(plain, f)) for f in range(len(plain.fits))]
    of_rival = [rival.misses(trial) for trial in trials]
    judged = [(trial, trial.misses(plain), own.whole) for trial, own in zip(trials, of_rival, strict=True)]
    top, *misses = judged[-1]
    weight = float(stacking_weights(np.nan_to_num(np.stack(misses) * top.weights))[1])
    weight = 1.0 if weight > WHOLE_WEIGHT else weight
    errors = [trial.rmse((1 - weight) * other + weight * own) for trial, other, own in judged]
    spreads = [trial.rmse(trial.truth - np.ma.masked_invalid(trial.truth).mean(0).filled(0)) or 1 for trial in trials]
    return _Verdict(rival, weight, errors, top.rmse(misses[0]), spreads, list(map(_uncancelled, trials, of_rival)))


def _unflattered_error(together: _Verdict) -> float:
    """Runs that are registered together shape each other's maps, which flatters the error of one that is left out.

    That is so as far as the cheap runs are less sharp than the fine ones, which their own error shows.
    """
    relative = np.divide(together.errors, together.spreads) + np.finfo(float).eps
    return together.errors[-1] * max(relative[:-1].min() / relative[-1] / AS_SHARP, 1) ** 0.5


def _best_verdict(plain: Fitted, ys: Sequence[Any], settled: bool) -> _Verdict | None:
    """On all levels aligned together, or on the top level alone. Once `settled`, levels that were together stay so."""
    best, runs, was_alone = None, len(plain.runs.designs[-1].x), was_aligned_alone(plain.task.earlier)
    for found in registrations(plain, ys):
        if (rival := fit_aligned(plain, ys, found, settled)) is None:
            continue
        verdict = _weighed(plain, rival)
        if best is None or verdict.errors[-1] * benefit_of_doubt(runs) < _unflattered_error(best):
            best = verdict
        if settled and not was_alone:
            break
    return best


def with_alignment(plain: Fitted, settled: bool) -> Model:
    """The plain model, mixed with an aligned one if that lowers its leave-one-out error."""
    ys = [by_runs(plain.fields(f), f"ys[{f}]") for f in range(len(plain.fits))]
    if (verdict := _best_verdict(plain, ys, settled)) is None:
        return plain.model
    (shapes, motion, found, grids, held, shifts), weight, errors, plain_rmse, _, uncancelled = verdict
    luck = LUCK if plain.fits[-1].model.data.repeats is None else LUCK_WITH_NOISE
    if not earns_its_place(errors[-1], plain_rmse, len(plain.runs.designs[-1].x), luck):
        return plain.model
    chart, offsets = found.chart, [layer.offset for layer in basis_of(plain.model).layers]
    places = tuple(spread_like(as_working(chart.places(f)), offset) for f, offset in enumerate(offsets))
    fixed = tuple(spread_like(as_working(held[f]), offset) for f, offset in enumerate(offsets))
    return aligned_model(
        plain=reporting(plain.model, errors),
        shapes=_split_like(_with_resampling_error(shapes, ys[-1], shifts[-1], chart, grids[-1]), offsets[-1]),
        motion=with_variances_scaled(motion.model, uncancelled),
        warp={"places": places, "held": fixed, "chart": chart, "grids": grids},
        mixture={"weight": as_working(weight), "plain_rmse": as_working(plain_rmse), "alone": bool(weight == 1)},
    )
