"""Judging a model without a test set."""

import warnings
from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtri

from dcjax._fields.runs import rows_on_devices
from dcjax._inputs.box import enclosing_box
from dcjax._inputs.pairing import GRID_CAVEAT, on_grid, pair_runs
from dcjax._inputs.reals import in_place
from dcjax._labels.legend import Legend, bare_legend, caption
from dcjax._model.float32 import usable
from dcjax._model.model import Model
from dcjax._plan.choosing import plan_and_estimate
from dcjax._plan.fitting import check_same_problem, to_start_from
from dcjax._predict.prediction import Prediction, predict
from dcjax._predict.queries import check_count
from dcjax._runtime.arrays import is_traced, ratio
from dcjax._runtime.compiling import compiled
from dcjax._runtime.devices import eagerly, sharding_of
from dcjax._runtime.memory import require_memory
from dcjax._runtime.processes import collective, spans_processes
from dcjax._runtime.reporting import progress, warn
from dcjax._uq.scores import coverage, rmse

# Each fold would repeat these warnings, and with its own numbers for the runs.
SAID_BY_FIT = "x is far outside|The levels look reversed|Some runs have gaps|Crowded runs|level .* may have failed"
SAID_BY_FIT += "|The gradients of level|The field has features that move"
# An error above this share of the spread between runs gets a hint.
POOR = 0.5


class _Folds(NamedTuple):
    mean: Float[Any, "runs *field"]
    var: Float[Any, "runs *field"]
    truth: Float[Any, "runs *field"]
    rmse: float
    """Over all cells, whatever their units."""
    coverage: float
    """The share of true values inside the 95% intervals."""


class Validation(_Folds):
    """Each run of the top level, in the order given, as predicted by a model that never saw it.

    The fields are NumPy arrays, unless they are sharded across processes. `print` gives each variable's scores.
    """

    _legend: Legend | None = None

    def __str__(self) -> str:
        if not isinstance(self.mean, np.ndarray):
            return f"RMSE {self.rmse:.3g}, {self.coverage:.0%} inside the 95% intervals"
        legend = self._legend or bare_legend(self.mean.shape[1:])
        lines, shares = [f"{len(self.mean)} runs, each predicted without it:"], []
        for variable, *fields in zip(legend.variables, *map(legend.split, self[:3]), strict=True):
            error, share, covered = _scores(*fields)
            shares.append(share)
            lines.append(
                f"{caption(variable) or 'field'}: RMSE {error:.3g}, or {share:.2%} of the spread between runs; "
                f"{covered:.0%} inside the 95% intervals"
            )
        if max(shares) > POOR:
            lines.append("That explains little. Check that inputs and runs are in the same order, or add runs.")
        return "\n".join(lines)


def _scores(mean: np.ndarray, var: np.ndarray, truth: np.ndarray) -> tuple[float, float, float]:
    """The RMSE, the same over the spread between the runs, and the share inside the 95% intervals.

    Not by `rmse` and `coverage`, which wait for every process, while only one may print.
    """
    truth = np.ma.masked_array(truth, np.isnan(mean + truth), float)
    error, spread = (np.sqrt(np.ma.filled((miss**2).mean(), 0)) for miss in (mean - truth, truth - truth.mean(0)))
    covered = np.ma.filled((abs(mean - truth) <= ndtri(0.975) * np.sqrt(var)).mean(), 1)
    return float(error), float(ratio(error, spread)), float(covered)


def _rows(array: Any, rows: Int[np.ndarray, " rows"]) -> Any:
    if isinstance(array, np.ndarray):
        return array[rows]
    return jax.device_put(rows_on_devices(array, rows), sharding_of(array))


@compiled()
def _in_order(predictions: list[Prediction], place: Int[Array, " runs"], truth: Array) -> tuple[Array, Array, Array]:
    """The folds' means and variances in the user's order, and the truth where they can be compared with it."""
    mean, var = (jnp.concatenate(parts)[place] for parts in zip(*predictions, strict=True))
    # A cell that only the left-out run has a value in cannot be predicted.
    return mean, var, jnp.where(jnp.isnan(mean), jnp.nan, truth.astype(mean.dtype))


@collective
@eagerly()
def leave_one_out(
    model: Model,
    xs: Sequence[Any],
    ys: Sequence[Any],
    *,
    folds: int | None = None,
    coords: Any = None,
    quantities: Any = None,
    gradients: Sequence[Any] | None = None,
) -> Validation:
    """Refit without each top-level run in turn, and predict it.

    The run's input leaves every level, and the top level's basis, scales and hyperparameters are learned afresh.
    Only the lower levels' hyperparameters are kept. Repeats leave together, and the variance is that of a new run.
    Runs that have their own meshes are compared on the nodes of the reference.

    Args:
        model: The model to judge.
        xs: The inputs it was fitted to.
        ys: The fields it was fitted to. Files are read into memory.
        folds: Leave out this many groups of runs instead, which is quicker when there are many.
        coords: As in `refit`.
        quantities: As in `refit`.
        gradients: As in `refit`. A run leaves with its gradients.

    Warns:
        UserWarning: If the runs lie on a grid, where leaving one out says little of the inputs between them.
    """
    if is_traced((model, xs, ys)):
        raise TypeError("leave_one_out plans each fold in plain Python; call it outside jit, vmap and grad.")
    model = to_start_from(usable(model))
    remeshed = check_same_problem(model, xs, ys, coords, quantities, gradients)
    data, schema = remeshed.data, remeshed.schema(quantities, model.plan.schema)
    xs, ys = data.xs, data.ys
    box = enclosing_box(xs, names=data.inputs)
    designs = pair_runs(xs, box)
    top, count = designs[-1], len(designs[-1].x)
    if count < 2:
        raise ValueError(f"level {len(xs) - 1} has one distinct run, so none can be left out; add another.")
    if on_grid(top.x[:, : box.continuous]):
        warn(f"Level {len(xs) - 1} {GRID_CAVEAT}")
    folds = count if folds is None else min(count, check_count(folds, "folds", 2))
    size = sum(prod(y.shape) * 2 * np.dtype(y.dtype).itemsize for y in ys) + 16 * prod(ys[-1].shape)
    like = ys[-1] if isinstance(ys[-1], jax.Array) else None
    require_memory(size, "Leaving runs out", "read the closed-form error in dcjax.summary instead", like is None, like)
    ys, predictions = [in_place(y, f"ys[{f}]") for f, y in enumerate(ys)], []
    for fold in progress(range(folds), "leaving out"):
        out = np.arange(fold, count, folds)
        keep = [
            ~np.isin(design.group, rows)
            for design, rows in zip(designs, (*(pairs[out] for pairs in top.pairs), out), strict=True)
        ]
        rows = [np.flatnonzero(one | ~one.any()) for one in keep]
        dys = [None if dy is None else dy[own] for dy, own in zip(data.gradients, rows, strict=False)]
        rest = data._replace(xs=list(map(_rows, xs, rows)), ys=list(map(_rows, ys, rows)), gradients=dys)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", SAID_BY_FIT)
            without = plan_and_estimate(
                rest, schema, model.config, model.plan.transform, model, len(xs) - 1, train=False
            )
            predictions.append(predict(without, xs[-1][~keep[-1]], noise=True))
    place = np.argsort(np.argsort(top.group % folds, kind="stable"))
    mean, var, comparable = _in_order(predictions, place, ys[-1])
    scores = float(rmse(mean, comparable)), float(coverage(mean, var, comparable))
    if spans_processes(mean):
        return Validation(mean, var, ys[-1], *scores)
    validation = Validation(np.array(mean, float), np.array(var, float), np.asarray(ys[-1]), *scores)
    validation._legend = schema.legends[-1]
    return validation
