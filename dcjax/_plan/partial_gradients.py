"""Derivatives that are known in some cells only.

A latent's derivative needs every cell. The others take those of a fit without gradients, moved by what its misses in
the known cells say of them. They are thus the derivatives of a smooth field that meets the runs, and add no noise.
"""

from functools import reduce

import jax
import numpy as np
from jaxtyping import Float

from dcjax._fields.gradients import Gradients
from dcjax._fields.runs import batches
from dcjax._plan.gaps import MOST_RUNS, from_other_cells
from dcjax._plan.linear import Fitted, Task, distinct_rows, left_out_fields
from dcjax._predict.prediction import predict, predict_mean
from dcjax._runtime.arrays import as_working, ratio, root
from dcjax._runtime.padding import some_rows

# The misses of this many runs show how those of different cells go together.
TEACHING_RUNS, JUDGED_POINTS = 96, 32


def has_gaps(task: Task) -> bool:
    """Whether some derivative is unknown in a cell that is not masked."""
    for y, own in zip(task.data.ys, task.gradients, strict=False):
        if own is not None:
            unknown = reduce(np.logical_or, (np.isnan(own.dy[row]) for row in zip(own.runs, own.inputs, strict=True)))
            if unknown.any() and any(
                (unknown & ~np.isnan(runs)).any() for _, runs in batches(y, np.arange(len(own.dy)))
            ):
                return True
    return False


def _completed(plain: Fitted, level: int, own: Gradients) -> tuple[Gradients, Float[np.ndarray, "*field"]]:
    """A level's gradients with their gaps filled, and the share of each cell's doubt that they leave."""
    model, x, dy = plain.model, plain.task.data.xs[level], np.array(own.dy, float)
    runs = distinct_rows([plain], level)
    runs = runs[some_rows(len(runs), TEACHING_RUNS)]
    left_out = model.plan.transform.backward(np.asarray(left_out_fields(plain, level, runs), float))
    truth = np.concatenate([fields for _, fields in batches(plain.fields(level), runs)])
    taught = np.nan_to_num(truth - left_out).reshape(len(runs), -1)
    taught, doubt, total = taught - taught.mean(0), 0.0, 0.0
    for rows in np.array_split(np.arange(len(own.runs)), -(-len(own.runs) // (MOST_RUNS - len(runs)))):
        some = own.some(rows)
        steps = np.eye(x.shape[1])[some.inputs] * some.steps[:, None]
        guess = jax.jvp(lambda x: predict_mean(model, x, level=level), *as_working(((x[some.runs],), (steps,))))[1]
        guess = np.nan_to_num(np.asarray(guess, float).reshape(len(rows), -1))
        misses = some.at(np.arange(guess.shape[1])) - guess
        # Both kinds of rows get one size in the cells that both have.
        sizes = [np.mean(np.isfinite(misses).mean(0) * np.nan_to_num(part**2)) for part in (misses, taught)]
        scale = float(root(ratio(sizes[0] / np.isfinite(misses).mean(), sizes[1]))) or 1
        found, variance = (part[len(runs) :] for part in from_other_cells(np.vstack([scale * taught, misses])))
        dy[some.runs, some.inputs] = ((guess + found) / some.steps[:, None]).reshape(len(rows), *dy.shape[2:])
        doubt, total = doubt + variance.sum(0), total + (variance + found**2).sum(0)
    return own._replace(dy=dy), ratio(doubt, total).reshape(dy.shape[2:])


def without_gaps(task: Task, plain: Fitted) -> tuple[Task, Float[np.ndarray, "*field"]]:
    """The task with whole derivatives, from a fit without any. Also the error that its own fit will not see."""
    x, gradients, left = task.data.xs[0], list(task.gradients), np.zeros(task.schema.meshes[-1].shape)
    for f, own in enumerate(task.gradients):
        if own is not None:
            gradients[f], share = _completed(plain, f, own)
            left = np.maximum(left, share if share.shape == left.shape else share.mean())
    # New points, with each input from another run.
    points = np.random.default_rng(0).permuted(np.resize(x, (max(len(x), JUDGED_POINTS), x.shape[1])), axis=0)
    variance = np.asarray(predict(plain.model, points[:JUDGED_POINTS]).var, float).mean(0)
    return task._replace(gradients=gradients), root(left * np.nan_to_num(variance))
