"""The best design that the model knows of."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from dcjax._decide.boxes import searched
from dcjax._decide.designs import SHORTLIST, checked_task
from dcjax._inputs.tables import with_labels
from dcjax._model.float32 import usable
from dcjax._model.model import Model, input_names
from dcjax._predict.queries import generator_from
from dcjax._runtime.processes import collective
from dcjax._runtime.reporting import warn
from dcjax._uq.draws import JOINT_DRAWS, balanced_normals, column_levels, evaluate
from dcjax._uq.quantities import Function


class Optimum(NamedTuple):
    """The best design, and the others that were weighed."""

    x: Float[np.ndarray, " inputs"]
    """If a category has text, this and the candidates are arrays of objects."""
    value: float
    """The mean of the objective there."""
    std: float
    """Its standard deviation."""
    feasible: float
    """The chance that every constraint holds there, and that the solver does not crash."""
    candidates: Float[np.ndarray, "m inputs"]
    values: Float[np.ndarray, " m"]
    chances: Float[np.ndarray, " m"]
    """For each candidate, the mean of the objective and the chance of being feasible, both from fewer draws."""
    names: tuple[str, ...]
    """Of the inputs."""


@collective
def optimum(
    model: Model,
    candidates: Any = None,
    minimize: Function | None = None,
    *,
    subject_to: Any = None,
    failed: Any = None,
    low: Any = None,
    high: Any = None,
    key: PRNGKeyArray | None = None,
) -> Optimum:
    """The design with the least expected objective, where an infeasible one counts as worse than any other.

    Args:
        model: A fitted model.
        candidates: Designs to choose from, `(m, inputs)`.
        minimize: The objective: a JAX function `minimize(field, x)`, which gives one number.
        subject_to: Such a function, or a list of them. A design is feasible where all are zero or less.
        failed: The inputs of the runs that crashed. A design at which the solver crashes is infeasible.
        low: The lower bounds of a box to search with gradients, in place of the candidates or beside them. For a
            category it is None, which allows every label, or a list of labels.
        high: Its upper bounds.
        key: Chooses the draws. Without it they are fixed.

    Warns:
        UserWarning: If the design is more likely to be infeasible than not.
    """
    model, rng = usable(model), generator_from(key)
    task = checked_task(model, minimize, subject_to, failed)
    found = searched(model, task, candidates, low, high, rng)
    best = found.at(np.argsort(-found.log_merit, kind="stable")[:SHORTLIST])
    normals = balanced_normals(rng, JOINT_DRAWS, 1, len(column_levels(task.emulator)))
    drawn = evaluate(task.emulator, task.quantities, best.x, normals, rng.integers(2**31, size=JOINT_DRAWS))
    row = best._replace(mean=drawn.mean(0), deviation=drawn.std(0)).log_merit.argmax()
    objective, feasible = drawn[:, row, 0], float(best.success[row] * np.all(drawn[:, row, 1:] <= 0, axis=1).mean())
    if feasible < 0.5:
        warn(
            f"No design is likely to be feasible: the best has a chance of {feasible:.0%}. Check that subject_to is "
            "zero or less where a design is allowed, widen the search, or make the runs that suggest gives."
        )
    x, weighed = (with_labels(one, model.plan.schema.inputs) for one in (best.x[row], found.x))
    others = weighed, found.mean[:, 0], np.exp(found.log_chance), input_names(model)
    return Optimum(x, float(objective.mean()), float(objective.std()), feasible, *others)
