"""Groups of inputs for Sobol indices. The inputs within one may depend on each other."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcjax._inputs.tables import input_numbers
from dcjax._model.model import Model, input_names
from dcjax._runtime.reporting import warn

# A rank correlation is reported if it is above the first, and this many of its standard errors.
WEAK, STANDARD_ERRORS = 0.1, 4.5


class Groups(NamedTuple):
    """Each input is in one."""

    names: tuple[str, ...]
    members: Bool[np.ndarray, "groups inputs"]


def checked_groups(model: Model, groups: Any) -> Groups:
    """Those that are given, and then each other input alone."""
    names = input_names(model)
    if isinstance(groups, str) or not (groups is None or np.iterable(groups)):
        raise TypeError(f"groups is {groups!r}; pass lists of inputs, such as {{'load': [0, 1]}} or [[0, 1]].")
    labelled = groups.items() if isinstance(groups, Mapping) else [(None, one) for one in groups or ()]
    found = []
    for label, entries in labelled:
        columns = input_numbers(model.plan.schema.inputs, len(names), entries, "groups")
        if not columns:
            raise ValueError("groups has an empty group; give each at least one input.")
        found.append((" + ".join(names[k] for k in columns) if label is None else str(label), columns))
    counts = np.bincount([k for _, columns in found for k in columns], minlength=len(names))
    if counts.max() > 1:
        raise ValueError(f"groups has {names[counts.argmax()]!r} more than once; put each input in one group.")
    found += [(names[k], [k]) for k in range(len(names)) if not counts[k]]
    return Groups(tuple(label for label, _ in found), np.array([np.isin(range(len(names)), own) for _, own in found]))


def warn_if_dependent(model: Model, x: Float[np.ndarray, "samples inputs"], groups: Groups) -> None:
    """By the ranks and their distances from the middle, which also show a dependence that is not monotone."""
    from scipy.stats import rankdata  # Slow to import.

    ranks = rankdata(x, axis=0) - (len(x) + 1) / 2
    scores = np.hstack([ranks, abs(ranks) - abs(ranks).mean(0)])
    scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-6)
    correlations = abs(scores.T @ scores).reshape(2, x.shape[1], 2, x.shape[1]).max((0, 2))
    correlations[groups.members.T @ groups.members] = 0
    if correlations.max() > max(WEAK, STANDARD_ERRORS / np.sqrt(len(x))):
        first, second = (input_names(model)[k] for k in np.unravel_index(correlations.argmax(), correlations.shape))
        warn(
            f"In x, {first!r} and {second!r} depend on each other, and the indices treat them as independent. Put them "
            "in one of the groups."
        )
