"""The next run to make."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from dcjax._decide.boxes import listed, searched
from dcjax._decide.crashes import chances_of_success, checked_failures, runs_made
from dcjax._decide.designs import SHORTLIST, Survey, by_promise, checked_task
from dcjax._decide.knowledge import Knowledge
from dcjax._decide.variance import Variance
from dcjax._inputs.reals import real_array
from dcjax._inputs.tables import with_labels
from dcjax._model.float32 import usable
from dcjax._model.model import Model
from dcjax._predict.queries import check_count, generator_from
from dcjax._runtime.processes import collective
from dcjax._uq.quantities import Function

# A run that is more likely to crash than not is suggested only if there is no other.
LEAST_CHANCE = 0.5


class Suggestion(NamedTuple):
    """A run worth making. For a batch, each entry has a leading axis, best first."""

    level: Any
    x: Float[np.ndarray, "*batch inputs"]
    """In the order of the inputs that the model was fitted to. If a category has text, it is an array of objects."""
    gain: Any
    """The share of the top level's variance over the candidates that the run is expected to remove. With an objective,
    how much better it is expected to make the `optimum`, in the objective's unit."""


class Criterion(Protocol):
    """The worth of runs at some candidates. Its rows are the levels that the model uses."""

    def gains(self, done: Bool[np.ndarray, "levels m"]) -> Float[np.ndarray, "levels m"]:
        """Of the runs up to each level that are not yet done."""

    def add(self, new: Bool[np.ndarray, " levels"], index: int) -> None:
        """Allow for some runs at one candidate. Their results are not needed for that."""


def _greedy(
    criterion: Criterion, done: np.ndarray, chances: np.ndarray, costs: np.ndarray, size: int
) -> list[tuple[int, int, float]]:
    """The row, the candidate and the gain of each run. Among equals, the highest level and the first candidate win."""
    picks = []
    for _ in range(size):
        if not (allowed := ~done & (chances > 0)).any():
            raise ValueError("candidates has no input left that has not been run at every level; pass more candidates.")
        allowed &= chances >= min(LEAST_CHANCE, chances[allowed].max())
        gains, price = criterion.gains(done), np.cumsum(costs[:, None] * ~done, axis=0)
        # A crash costs more than its run, since somebody has to look into it. So its chance counts once more.
        worth = np.where(allowed, gains * chances / np.maximum(price, costs.min()), -1)
        from_top, index = map(int, np.unravel_index(worth[::-1].argmax(), worth.shape))
        step = len(costs) - 1 - from_top
        picks.append((step, index, float(gains[step, index])))
        criterion.add(~done[:, index] & (np.arange(len(costs)) <= step), index)
        done[: step + 1, index] = True
    return picks


def _shortlist(model: Model, found: Survey, count: int) -> Survey:
    """The best design, against which the others are measured, and those that promise most and may yet be run."""
    order, is_open = by_promise(found), ~runs_made(model, found.x)[-1] & (found.success > 0)
    others = order[1:][is_open[order[1:]]]
    likely_first = np.argsort(found.success[others] < LEAST_CHANCE, kind="stable")
    return found.at(np.r_[order[0], others[likely_first]][:count])


@collective
def suggest(
    model: Model,
    candidates: Any,
    costs: Any,
    *,
    batch: int | None = None,
    minimize: Function | None = None,
    subject_to: Any = None,
    failed: Any = None,
    low: Any = None,
    high: Any = None,
    key: PRNGKeyArray | None = None,
) -> Suggestion:
    """The input and fidelity whose run is worth most, for its cost.

    With an objective, that is the run which is expected to improve the `optimum` most. Without one, it is the run that
    removes most of the top level's variance. Run the suggested level, and every cheaper one that the model uses and
    that has no run at this input yet: their costs and gains are counted in.

    Args:
        model: A fitted model.
        candidates: Inputs to choose from, `(m, inputs)`. The variance is averaged over them too. With an objective and
            a box, it may be None.
        costs: The cost of one run at each level, in any unit.
        batch: Choose this many runs, each allowing for those before it.
        minimize: The objective, as in `optimum`.
        subject_to: The constraints, as in `optimum`.
        failed: The inputs of the runs that crashed. Runs are kept away from where they are likely to.
        low: The lower bounds of a box, as in `optimum`.
        high: Its upper bounds.
        key: Chooses the draws of an objective. Without it they are fixed.
    """
    model, size, rng = usable(model), 1 if batch is None else check_count(batch, "batch"), generator_from(key)
    levels, costs = len(model.levels), real_array(costs, "costs").astype(float).ravel()
    if costs.shape != (levels,) or not ((costs > 0) & np.isfinite(costs)).all():
        raise ValueError(f"costs is {costs}; pass one positive number for each of the {levels} levels, cheapest first.")
    used = [f for f in range(levels) if f not in model.left_out]
    criterion: Criterion
    if minimize is None:
        if not (subject_to is None and low is None and high is None):
            raise TypeError("subject_to, low and high need an objective; pass minimize= too.")
        x = listed(model, candidates)
        chances = chances_of_success(model, checked_failures(model, failed))(x)[used]
        criterion = Variance(model, x, used, chances)
    else:
        task = checked_task(model, minimize, subject_to, failed)
        designs = _shortlist(model, searched(model, task, candidates, low, high, rng), max(SHORTLIST, 2 * size))
        x, chances = designs.x, task.chances(designs.x)[used]
        criterion = Knowledge(task, designs, used, chances, rng)
    picks = _greedy(criterion, runs_made(model, x)[used], chances, costs[used], size)
    steps, rows, gain = map(np.array, zip(*picks, strict=True))
    level, x = np.array(used)[steps], with_labels(x, model.plan.schema.inputs)
    return Suggestion(int(level[0]), x[rows[0]], float(gain[0])) if batch is None else Suggestion(level, x[rows], gain)
