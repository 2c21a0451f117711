"""Leave-one-out errors on the user's own mesh and in the user's units, by which different models can be compared."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcjax._fields.runs import values_at
from dcjax._model.model import Model, with_plain
from dcjax._plan.linear import Fitted, left_out_fields
from dcjax._runtime.arrays import as_working
from dcjax._runtime.padding import some_rows

# A trial builds whole fields: as many as have this many values, between a least and a most.
TRIAL_VALUES = 2**23
TRIAL_RUNS = (12, 256)
TRIAL_CELLS = 8192


class Trial(NamedTuple):
    """Some runs of a level, at some of its cells."""

    level: int
    rows: Int[np.ndarray, " rows"]
    cells: Int[np.ndarray, " cells"]
    truth: Float[np.ndarray, "rows cells"]
    weights: Float[np.ndarray, " cells"]

    def misses(self, fitted: Fitted) -> Float[np.ndarray, "rows cells"]:
        """Of a model of the same cells."""
        predicted = values_at(left_out_fields(fitted, self.level, self.rows), np.arange(len(self.rows)), self.cells)
        return fitted.model.plan.transform.backward(predicted) - self.truth

    def rmse(self, misses: Float[np.ndarray, "rows cells"]) -> float:
        """Over the values that are known, with every quantity at about the same spread."""
        return float(np.sqrt(np.nanmean((misses * self.weights) ** 2)))


def trial_for(fitted: Fitted, level: int, rows: Int[np.ndarray, " rows"]) -> Trial:
    """A trial on as many of these rows as are affordable."""
    mesh = fitted.task.schema.meshes[level]
    size = prod(mesh.shape)
    rows = rows[some_rows(len(rows), int(np.clip(TRIAL_VALUES // size, *TRIAL_RUNS)))]
    cells = np.sort(np.random.default_rng(0).choice(size, min(size, TRIAL_CELLS), False))
    truth = values_at(fitted.fields(level), rows, cells)
    weights = np.broadcast_to(fitted.cell_weights(level), mesh.shape).flat[cells]
    return Trial(level, rows, cells, truth, weights)


def reporting(model: Model, errors: Sequence[float]) -> Model:
    """The model with these as its levels' leave-one-out errors."""
    levels = (
        replace(level, diagnostics=replace(level.diagnostics, loo_rmse=as_working(error)))
        for level, error in zip(model.levels, errors, strict=True)
    )
    return with_plain(model, levels=tuple(levels))
