"""Finds runs that look failed: left at a filler value, or diverged.

A large leave-one-out error is no proof, since a shock has one too. A run must both bear a mark of failure and lie far
from what the other runs predict for it.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from dcjax.gaps import Filler, Points, Values

# What solvers and file formats put in place of a result, besides zero.
SENTINELS = np.array([99, 999, 9999, 99999, 999999, 999.9, 9999.9, 999.99, 1e20, 1e30, 1e35, 1e36, 1e38, 9.96921e36])
# A mark that more than this share of the runs bear is part of the physics.
RARE = 0.25
# A diverged run is this many times as far from the median as any other.
DIVERGED = 1000
# A failed run misses its prediction by this many of its standard deviations, and by this share of the runs' spread.
LEAST_SCORE = 4
LEAST_MISS = 0.25
# Marked runs that lie together are a regime, such as a flame that has gone out, unless they miss by this many spreads.
REGIME_MISS = 20


def _diverged(sample: Values) -> Bool[np.ndarray, " runs"]:
    """A few runs that lie beyond a wide gap, where the others have no long tail of their own."""
    distance = np.nan_to_num(np.fmax.reduce(abs(sample - np.nanmedian(sample, axis=0)), axis=1))
    ordered = np.sort(distance)
    for last in range(int((1 - RARE) * (len(ordered) - 1)), len(ordered) - 1):
        if 0 < ordered[last] < min(ordered[last + 1] / DIVERGED, 20 * np.median(ordered[: last + 1])):
            return distance > ordered[last]
    return np.zeros(len(sample), bool)


def _marked(sample: Values) -> Bool[np.ndarray, "runs cells"]:
    """The values that may stand for a failure."""
    present, marked = ~np.isnan(sample), np.zeros(sample.shape, bool)
    sentinel = np.any([abs(abs(sample) - value) < 1e-6 * value for value in SENTINELS], axis=0)
    for filler in (sample == 0, sentinel):
        runs = (filler | ~present).all(1) | (filler.any(1).mean() <= RARE)
        marked |= filler & runs[:, None]
    flat = (np.fmax.reduce(sample, axis=1) == np.fmin.reduce(sample, axis=1)) & (present.sum(1) > 2)
    return marked | present & (flat & (flat.mean() < 0.5) | _diverged(sample))[:, None]


def _together(u: Points, marked: Bool[np.ndarray, " runs"]) -> bool:
    """Whether the marked runs are each other's neighbours more often than chance would have it."""
    near = KDTree(u).query(u[marked], [2, 3])[1]
    return marked.sum() > 1 and np.append(marked, False)[near].any(1).mean() > max(0.6, min(2.5 * marked.mean(), 0.9))


def failed_runs(u: Points, sample: Values, lower_u: Points, lower: Values) -> Bool[np.ndarray, " runs"]:
    """Which of a level's runs look failed, from a sample of its cells and of the sound runs of the level below."""
    varies = np.fmax.reduce(sample, axis=0) > np.fmin.reduce(sample, axis=0)
    sample, lower = sample[:, varies], lower[:, varies]
    marked = _marked(sample) if varies.any() else np.zeros(sample.shape, bool)
    others = np.where(marked, np.nan, sample)
    cells = marked.any(0) & (np.sum(~np.isnan(others), axis=0) > 1)
    if not cells.any():
        return np.zeros(len(u), bool)
    # Other cells of a run that has failed in part may be wrong too, so they do not vouch for it.
    sample, others, marked, lower = (part[:, cells] for part in (sample, others, marked, np.nan_to_num(lower)))
    predicted, variance = Filler(u, others, lower_u, lower).complete(others, lower)
    # A quantity that is cut off at zero is predicted beyond it.
    predicted = predicted.clip(np.nanmin(sample, axis=0), np.nanmax(sample, axis=0))

    def over_marked(squares: Float[np.ndarray, "..."]) -> Float[np.ndarray, " runs"]:
        return np.sqrt(np.where(marked, squares, 0).sum(1))

    with np.errstate(over="ignore"):
        miss = over_marked((sample - predicted) ** 2)
    deviation, spread = over_marked(variance), over_marked(np.nanvar(others, axis=0))
    least = REGIME_MISS if _together(u, np.asarray(marked.any(1))) else LEAST_MISS
    return (miss > LEAST_SCORE * deviation) & (miss > least * spread)
