"""Judging a model without a test set."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax import metrics
from dcjax.box import enclosing_box
from dcjax.checks import real_array
from dcjax.host import progress
from dcjax.memory import require_memory
from dcjax.model import Model
from dcjax.precision import usable
from dcjax.prediction import predict
from dcjax.queries import check_count
from dcjax.runs import pair_runs
from dcjax.schema import schema_for
from dcjax.training import check_same_problem, fit_from

# Each fold would repeat these warnings, and with its own numbers for the runs.
SAID_BY_FIT = "x is far outside|The levels look reversed|Some runs have gaps|level .* may have failed"


class Validation(NamedTuple):
    """Each run of the top level, in the order given, as predicted by a model that never saw it."""

    mean: Float[np.ndarray, "runs *field"]
    var: Float[np.ndarray, "runs *field"]
    truth: Float[np.ndarray, "runs *field"]
    rmse: float
    coverage: float
    """The share of true values inside the 95% intervals."""


def leave_one_out(
    model: Model,
    xs: Sequence[Any],
    ys: Sequence[Any],
    *,
    folds: int | None = None,
    coords: Any = None,
    quantities: Any = None,
) -> Validation:
    """Refit without each top-level run in turn, and predict it.

    The run's input leaves every level, and the top level's basis, scales and hyperparameters are learned afresh.
    Only the lower levels' hyperparameters are kept.

    Args:
        model: The model to judge.
        xs: The inputs it was fitted to.
        ys: The fields it was fitted to. They are read into memory.
        folds: Leave out this many groups of runs instead, which is quicker when there are many.
        coords: As in `refit`.
        quantities: As in `refit`.
    """
    model = usable(model)
    data = check_same_problem(model, xs, ys)
    xs, ys, schema = data.xs, data.ys, schema_for(data, coords, quantities, model.schema)
    runs = pair_runs(xs, enclosing_box(xs))
    count = len(runs[-1].x)
    if count < 2:
        raise ValueError(f"level {len(xs) - 1} has one distinct run, so none can be left out; add another.")
    folds = count if folds is None else min(count, check_count(folds, "folds", 2))
    size = sum(int(np.prod(y.shape)) * 2 * np.dtype(y.dtype).itemsize for y in ys) + 16 * int(np.prod(ys[-1].shape))
    require_memory(size, "Leaving runs out", "read the closed-form error in dcjax.summary instead", on_host=True)
    ys = [real_array(y, f"ys[{f}]") for f, y in enumerate(ys)]
    mean, var = np.empty((2, *ys[-1].shape))
    for fold in progress(range(folds), "leaving out"):
        out = np.arange(fold, count, folds)
        gone = [pairs[out][pairs[out] >= 0] for pairs in (*runs[-1].pairs, np.arange(count))]
        keep = [
            ~np.isin(np.arange(len(x)), level.merge[rows].indices)
            for x, level, rows in zip(xs, runs, gone, strict=True)
        ]
        keep = [rows | ~rows.any() for rows in keep]
        fewer = [[array[rows] for array, rows in zip(arrays, keep, strict=True)] for arrays in (xs, ys)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", SAID_BY_FIT)
            rest = data._replace(xs=fewer[0], ys=fewer[1])
            without = fit_from(model, len(xs) - 1, rest, schema, model.config, train=False)
            mean[~keep[-1]], var[~keep[-1]] = predict(without, xs[-1][~keep[-1]])
    # A cell that only the left-out run has a value in cannot be predicted.
    truth = np.where(np.isnan(mean), np.nan, ys[-1])
    return Validation(mean, var, ys[-1], float(metrics.rmse(mean, truth)), float(metrics.coverage(mean, var, truth)))
