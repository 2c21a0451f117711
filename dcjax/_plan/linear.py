"""One linear model of known values. A fit makes one of the fields as they are, and perhaps rivals to it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from dcjax._estimate.estimate import estimate
from dcjax._estimate.residuals import loo_misses
from dcjax._estimate.state import LevelFit, Runs
from dcjax._fields.centring import Block
from dcjax._fields.gradients import Gradients
from dcjax._fields.span import span_of
from dcjax._fields.transform import Transform
from dcjax._inputs.box import Box
from dcjax._labels.checks import Data
from dcjax._meshes.schema import Schema
from dcjax._model.model import Model
from dcjax._plan.planning import plan_and_start
from dcjax._runtime.arrays import cleared, namespace
from dcjax._runtime.compiling import where_arrays_lie
from dcjax.config import Config


class Task(NamedTuple):
    """What is to be fitted, and how."""

    data: Data
    schema: Schema
    config: Config
    box: Box
    earlier: Model | None = None
    inherited: int = 0
    """This many of the lowest levels start from the earlier model, and stay there unless `train`."""
    train: bool = True
    optimizer: Any = None
    alone: bool = False
    """Whether the top level must do without the others."""
    gradients: Sequence[Gradients | None] = ()


class Fitted(NamedTuple):
    """A model, with what is needed to judge it."""

    task: Task
    model: Model
    runs: Runs
    fits: Sequence[LevelFit]

    def fields(self, level: int) -> Any:
        """A level's runs: the user's array, or the copy that the fit has made of it."""
        return self.runs.readers[-1].sources[level].y

    def cell_weights(self, level: int) -> Float[np.ndarray, "*#field"]:
        """Factors that give every quantity about the same spread, in the user's units."""
        weights = np.asarray(span_of(self.runs.spans, level).weights)
        return (weights / weights.max())[self.task.schema.meshes[level].quantities] ** self.model.plan.transform.power


def fit_linear(task: Task, transform: Transform) -> Fitted:
    """A model that is linear in the transformed fields."""
    given = task.data, task.box, task.schema, task.config, transform
    plan, runs, started, local = plan_and_start(
        *given, task.earlier, task.inherited, task.train, task.alone, task.gradients
    )
    model, fits = estimate(plan, runs, (), local, task.train, task.optimizer, started)
    return Fitted(task, model, runs, fits)


@where_arrays_lie
def _mixtures(block: Block, weights: Float[Any, "m runs"], level: Int[Any, ""]) -> list[Any]:
    anomalies = cleared(block.anomalies, block.pinned[-1])
    return [namespace(block).tensordot(weights, anomalies, 1) + block.statistics.mean[level]]


def left_out_fields(fitted: Fitted, level: int, rows: Int[np.ndarray, " m"]) -> Float[Array, "m *field"]:
    """Some of the user's rows as predicted without them, in closed form and in the modelled units."""
    fit, reader = fitted.fits[level], fitted.runs.readers[min(level, len(fitted.runs.readers) - 1)]
    runs, merge = fitted.runs.designs[level].group[rows], fit.model.data.merge
    true = (merge.T @ (np.arange(merge.shape[0])[:, None] == runs).astype(float)).T
    # The closed form knows nothing of the local link, whose own validation says how much it gains.
    weights = true - float(fitted.model.levels[level].local.error_ratio) * loo_misses(fit, runs)
    return reader.build([(len(rows),)], _mixtures, weights[:, : reader.starts[-1]], level)[0]


def distinct_rows(fits: Sequence[Fitted], level: int) -> Int[np.ndarray, " rows"]:
    """One of the user's rows for each distinct run that all these fits use, in an order that is not the user's."""
    groups = [fitted.runs.designs[level].group for fitted in fits]
    rows = np.unique(groups[0], return_index=True)[1]
    return rows[np.all([group[rows] >= 0 for group in groups], axis=0)]
