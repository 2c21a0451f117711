"""Judging a model without a test set."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax import metrics
from dcjax.host import progress
from dcjax.memory import require_memory
from dcjax.model import Model, check_model
from dcjax.prediction import predict
from dcjax.queries import check_count
from dcjax.runs import enclosing_box, pair_runs
from dcjax.sensitivity import overall_totals
from dcjax.training import check_same_problem, fit_from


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
        coords: As in `fit`.
        quantities: As in `fit`.
    """
    xs, ys = check_same_problem(model, xs, ys)
    runs = pair_runs(xs, enclosing_box(xs))
    count = len(runs[-1].x)
    if count < 2:
        raise ValueError(f"level {len(xs) - 1} has one distinct run, so none can be left out; add another.")
    folds = count if folds is None else min(count, check_count(folds, "folds", 2))
    size = sum(int(np.prod(y.shape)) * 2 * y.dtype.itemsize for y in ys) + 16 * int(np.prod(ys[-1].shape))
    require_memory(size, "Leaving runs out", "read the closed-form error in dcjax.summary instead", on_host=True)
    ys = [np.asarray(y) for y in ys]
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
            warnings.filterwarnings("ignore", "x is far outside|The levels look reversed")
            without = fit_from(model, len(xs) - 1, fewer[0], fewer[1], model.config, coords, quantities, train=False)
            mean[~keep[-1]], var[~keep[-1]] = predict(without, xs[-1][~keep[-1]])
    return Validation(mean, var, ys[-1], float(metrics.rmse(mean, ys[-1])), float(metrics.coverage(mean, var, ys[-1])))


def summary(model: Model, names: Sequence[str] | None = None) -> str:
    """A readable account of a model: its levels, the inputs that matter, and its convergence.

    Its leave-one-out errors are closed forms. They take the run out of every level and of the basis, but not out
    of the hyperparameters; `leave_one_out` does that too.

    Args:
        model: A fitted model.
        names: Of the inputs.
    """
    check_model(model)
    names = [f"input {i}" for i in range(len(model.centre))] if names is None else list(names)
    if len(names) != len(model.centre):
        raise ValueError(f"names has {len(names)} entries; pass one for each of the {len(model.centre)} inputs.")
    lines = [f"{'level':>5}{'runs':>7}{'rank':>6}{'variance kept':>15}{'leave-one-out RMSE':>20}  fed by"]
    for f, level in enumerate(model.levels):
        record = level.record
        error = f"{float(record.error):.3g}" if np.isfinite(record.error) else "unknown"
        fed = ", ".join(f"level {g} × {float(record.scales[g]):.3g}" for g in np.flatnonzero(record.parents))
        lines.append(
            f"{f:5}{int(record.runs):7}{int(record.rank):6}{float(record.kept):15.4%}{error:>20}  {fed}".rstrip()
        )
    lines += [f"Level {f} was left out: it did not lower the leave-one-out error above it." for f in model.left_out]
    totals = overall_totals(model)
    lines.append(
        "Total Sobol index over the design: " + ", ".join(f"{names[i]} {totals[i]:.2f}" for i in np.argsort(-totals))
    )
    state = (
        "converged" if model.converged else "did not converge" if model.iterations else "kept earlier hyperparameters"
    )
    lines.append(f"Training {state}: loss {float(model.loss):.6g} after {int(model.iterations)} joint iterations.")
    return "\n".join(lines)
