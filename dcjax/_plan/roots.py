"""Choosing a root of the field to model, and checking the runs against the field's limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcjax._estimate.rivals import earns_its_place
from dcjax._fields.runs import extremes
from dcjax._fields.transform import Transform
from dcjax._plan.judging import reporting, trial_for
from dcjax._plan.linear import Fitted, distinct_rows, fit_linear
from dcjax._plan.screening import Glimpse, glimpse, richest
from dcjax._process.kriging import left_out_predictor
from dcjax._runtime.reporting import warn

POWERS = (2, 3)
# A solver may overstep a limit by this share of the field's range.
OVERSHOOT = 1e-6
SCREENED_CELLS = 192


def check_limits(ys: Sequence[Any], transform: Transform) -> None:
    """Raise if the top level breaks its limits. A cheaper one may, as a coarse solver does."""
    for f, y in reversed(list(enumerate(ys))) if transform.bounded else ():
        found = extremes(y)
        found = np.where(np.isfinite(found), found, transform.clip(np.zeros(1)))
        excess = abs(found - transform.clip(found))
        rounding = np.finfo(y.dtype if np.dtype(y.dtype).kind == "f" else float).eps * abs(found)
        if (excess <= OVERSHOOT * np.ptp(found) + rounding).all():
            continue
        side, run = np.unravel_index(excess.argmax(), excess.shape)
        fault = f"level {f}, run {run} reaches {found[side, run]:.6g}, outside the bounds {transform[:2]}"
        if f == len(ys) - 1:
            raise ValueError(f"{fault}; widen the bounds, or clip or repeat that run.")
        warn(f"{fault}. It is fitted as it is, and predictions at every level keep to the bounds.")


def _promising(seen: Glimpse, current: Transform) -> Transform:
    """The root that a quick regression favours. One is taken about a limit, or about zero if no value passes it."""
    columns = slice(None, None, -(-seen.fields.shape[1] // SCREENED_CELLS))
    fields, weights = seen.fields[:, columns], seen.weights[columns]
    origins = {limit for limit in (current.low, current.high) if limit is not None}
    if not origins and min(-fields.min(), fields.max()) <= 0.01 * np.ptp(fields):
        origins = {0.0}
    # Far from its origin, a root is nearly a straight line.
    origins = {origin for origin in origins if abs(fields - origin).min() < np.ptp(fields)}
    others = [current._replace(power=power, origin=origin) for origin in sorted(origins) for power in POWERS]
    others = [other for other in (current._replace(power=1, origin=0.0), *others) if other != current]
    if not others:
        return current
    left_out = left_out_predictor(seen.inputs)

    def error(transform: Transform) -> float:
        # Clipping would hide the very errors that a root removes.
        scale = weights ** (1 / transform.power)
        predicted = transform.unbounded.backward(left_out(transform.forward(fields) * scale) / scale)
        return float(np.linalg.norm((predicted - fields) * weights))

    errors = [error(other) for other in others]
    return others[int(np.argmin(errors))] if min(errors) < error(current) else current


def with_best_root(fitted: Fitted) -> Fitted:
    """This fit, or one of another root if that has the lower leave-one-out error in the user's units.

    The mean of a noisy simulator is not the power of its roots' mean, so runs with repeats are left as they are.
    """
    current, top = fitted.model.plan.transform, len(fitted.fits) - 1
    wanted = not {"root", "selection"} & set(fitted.task.config.without)
    if (
        not wanted
        or any(fit.model.data.repeats for fit in fitted.fits)
        or (seen := glimpse(fitted, richest(fitted))) is None
    ):
        return fitted
    if len(fitted.runs.designs[top].x) < 2 or (transform := _promising(seen, current)) == current:
        return fitted
    rival = fit_linear(fitted.task._replace(earlier=None, train=True), transform)
    trial = trial_for(fitted, top, distinct_rows([fitted, rival], top))
    with_root, without = (trial.rmse(trial.misses(one)) for one in (rival, fitted))
    return rival if earns_its_place(with_root, without, len(trial.rows)) else fitted


def in_user_units(fitted: Fitted) -> Fitted:
    """The fit with its leave-one-out errors taken back from the root."""
    if fitted.model.plan.transform.power == 1:
        return fitted
    trials = [trial_for(fitted, f, distinct_rows([fitted], f)) for f in range(len(fitted.fits))]
    errors = [trial.rmse(trial.misses(fitted)) if len(trial.rows) > 1 else np.inf for trial in trials]
    return fitted._replace(model=reporting(fitted.model, errors))
