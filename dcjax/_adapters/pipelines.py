"""What scikit-learn's tools do to the expensive runs and not to the cheap ones: transform them, and hold some out."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from dcjax._data.box import enclosing_box
from dcjax._data.pairing import pair_runs
from dcjax._runtime.reporting import warn

Inputs = Float[np.ndarray, "runs inputs"]


def twins(x: Inputs, others: Inputs) -> Bool[np.ndarray, " runs"]:
    """Whether each run of the first table has the same input as a row of the second."""
    lower, upper = pair_runs([x, others], enclosing_box([x, others]))
    return np.isin(lower.group, upper.pairs[0])


def held_out_twins(xs: Sequence[Inputs], query: Inputs) -> list[Bool[np.ndarray, " runs"]]:
    """Each level's runs at a query's inputs, if it shares none with the top level, as a held-out fold does not."""
    is_held_out = not twins(xs[-1], query).any()
    return [twins(x, query) & is_held_out for x in xs]


def _marks_of_scalers(x: Inputs) -> Bool[np.ndarray, " marks"]:
    """What each of scikit-learn's scalers makes exactly true of every column, or of every row."""
    low, high = x.min(0), x.max(0)
    deviations = (x.mean(0), x.std(0) - 1, np.median(x, axis=0), abs(x).max(0) - 1, np.linalg.norm(x, axis=1) - 1)
    same_range = x.shape[1] > 1 and np.allclose(low, low[0], 0, 1e-6) and np.allclose(high, high[0], 0, 1e-6)
    return np.array([same_range, *(np.allclose(one, 0, 0, 1e-6) for one in deviations)])


def warn_if_rescaled(x: Inputs, cheap: Sequence[Inputs]) -> None:
    """A step of a `Pipeline` changes X, and never sees the cheap runs."""
    for f, lower in enumerate(cheap):
        if twins(x, lower).mean() > 1 / 2:
            continue
        low, high = lower.min(0), lower.max(0)
        outside = (x < low - (high - low) / 4) | (x > high + (high - low) / 4)
        shrunk = (len(x) > 3) & (np.ptp(x, axis=0) < (high - low) / 20) & (np.ptp(x, axis=0) > 0)
        is_scaled = (_marks_of_scalers(x) & ~_marks_of_scalers(lower)).any()
        if is_scaled or outside.any(1).mean() > 1 / 3 or shrunk.all():
            warn(
                f"X seems to be on another scale than the inputs of cheap[{f}], so those runs will mislead. If a step "
                "of a Pipeline transforms X, remove it, since dcjax scales its inputs itself, or transform cheap alike."
            )
