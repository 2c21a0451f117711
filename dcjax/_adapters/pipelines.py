"""What scikit-learn's tools do to the expensive runs and not to the cheap ones: transform them, and hold some out."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from dcjax._inputs.box import enclosing_box
from dcjax._runtime.reporting import warn

Inputs = Float[np.ndarray, "runs inputs"]
# An input that is this much nearer to a run than any other run is, such as by rounding, is as good as that run's.
NEAR = 0.02
# A query with a smaller share of twins may have them by chance.
LEAST_TWINS = 0.25


def twins(x: Inputs, query: Inputs) -> tuple[Bool[np.ndarray, " runs"], float]:
    """Whether each run lies at one of a query's inputs, and the share of those that have such a twin."""
    box = enclosing_box([x])
    distinct, place = np.unique(box.standardise(x), axis=0, return_inverse=True)
    tree = KDTree(distinct)
    distance, nearest = tree.query(box.standardise(query))
    spacing = tree.query(distinct[nearest], [2])[0][:, 0].clip(max=2)
    is_near = distance <= NEAR * spacing
    return np.isin(place.ravel(), nearest[is_near]), float(is_near.mean())


def held_out_twins(xs: Sequence[Inputs], query: Inputs) -> list[Bool[np.ndarray, " runs"]]:
    """Each level's runs at a query's inputs, if it looks like a held-out fold: many in cheap levels, few in the top."""
    found = [twins(x, query) for x in xs]
    in_cheap, in_top = max(share for _, share in found), found[-1][1]
    return [runs & (in_cheap >= LEAST_TWINS and in_top < LEAST_TWINS * in_cheap) for runs, _ in found]


def _marks_of_scalers(x: Inputs) -> Bool[np.ndarray, " marks"]:
    """What each of scikit-learn's scalers makes exactly true of every column, or of every row."""
    low, high = x.min(0), x.max(0)
    deviations = (x.mean(0), x.std(0) - 1, np.median(x, axis=0), abs(x).max(0) - 1, np.linalg.norm(x, axis=1) - 1)
    same_range = x.shape[1] > 1 and np.allclose(low, low[0], 0, 1e-6) and np.allclose(high, high[0], 0, 1e-6)
    return np.array([same_range, *(np.allclose(one, 0, 0, 1e-6) for one in deviations)])


def warn_if_rescaled(x: Inputs, cheap: Sequence[Inputs]) -> None:
    """A step of a `Pipeline` changes X, and never sees the cheap runs."""
    for f, lower in enumerate(cheap):
        if twins(lower, x)[1] > 1 / 2:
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
