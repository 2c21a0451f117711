"""A fit to known values: a linear model first, then a root and an alignment where they earn their place."""

from functools import partial
from typing import Any

import jax
import numpy as np

from dcjax._fields.transform import Transform
from dcjax._inputs.box import enclosing_box
from dcjax._labels.checks import Data
from dcjax._meshes.schema import Schema
from dcjax._model.composing import with_further_error
from dcjax._model.float32 import size_of, warn_beyond_range
from dcjax._model.model import Model
from dcjax._plan.gradients import chosen_gradients
from dcjax._plan.linear import Fitted, Task, fit_linear
from dcjax._plan.mixing import with_alignment
from dcjax._plan.partial_gradients import has_gaps, without_gaps
from dcjax._plan.planning import MOST_NEW_RUNS, inherited_box
from dcjax._plan.roots import in_user_units, with_best_root
from dcjax._plan.screening import seems_to_move
from dcjax._runtime.arrays import working_dtype
from dcjax._runtime.devices import beside, eagerly, most_spread
from dcjax._runtime.processes import require_same_everywhere, spans_processes
from dcjax._runtime.reporting import quietly, warn
from dcjax._runtime.threads import serial_blas
from dcjax.config import Config


def _is_settled(fitted: Fitted) -> bool:
    """Whether an earlier model's choices stand: unless training is asked for, or a level's runs have doubled."""
    earlier, designs = fitted.task.earlier, fitted.runs.designs
    if earlier is None or fitted.task.train:
        return False
    pairs = zip(earlier.levels, designs, strict=True)
    return all(MOST_NEW_RUNS * float(level.diagnostics.runs) > len(design.x) for level, design in pairs)


def _may_align(plain: Fitted, settled: bool) -> bool:
    if {"alignment", "selection"} & set(plain.task.config.without) or len(plain.runs.designs[-1].x) < 2:
        return False
    if settled and plain.task.earlier:
        return "motion" in plain.task.earlier.parts
    return seems_to_move(plain)


def _check_size(model: Model) -> None:
    size = size_of(model)
    if not size < np.sqrt(np.finfo(working_dtype()).max):
        raise ValueError(
            f"The fields' variance overflows {working_dtype()}; rescale them, or switch on jax_enable_x64."
        )
    warn_beyond_range(size)


@eagerly()
@serial_blas()
def plan_and_estimate(
    data: Data,
    schema: Schema,
    config: Config,
    transform: Transform,
    earlier: Model | None = None,
    inherited: int = 0,
    train: bool = True,
    optimizer: Any = None,
) -> Model:
    """Fit to known values. The lowest `inherited` levels start from an earlier model, and stay there unless `train`."""
    if any(map(spans_processes, data.ys)):
        require_same_everywhere((data.xs, config, transform), "xs, config or bounds")
    box = inherited_box(earlier.box, data) if earlier else None
    if box is None:
        box, earlier, train = enclosing_box(data.xs, names=data.inputs), None, True
    task, unseen = Task(data, schema, config, box, earlier, inherited, train, optimizer), None
    task = task._replace(gradients=chosen_gradients(data, box, schema, config))
    if has_gaps(task):
        with quietly():
            without = fit_linear(task._replace(gradients=(), earlier=None, train=True), transform)
            task, unseen = without_gaps(task, with_best_root(without))
    plain = fit_linear(task, transform)
    _check_size(plain.model)
    settled = _is_settled(plain)
    with quietly():
        plain = in_user_units(plain if settled else with_best_root(plain))
        model = with_alignment(plain, settled) if _may_align(plain, settled) else plain.model
        model = model if unseen is None else with_further_error(model, unseen)
    if "motion" in model.parts and any(own is not None for own in task.gradients):
        warn(
            "The field has features that move, and a model that aligns them does better than the gradients do. It "
            "cannot use them, so they count only in the share that is not aligned. To rely on them alone, fit with "
            "Config(without=['alignment'])."
        )
    return jax.tree.map(partial(beside, like=most_spread(data.ys)), model)
