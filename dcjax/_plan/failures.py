"""Finds runs that look failed: left at a filler value, or diverged.

A large leave-one-out error is no proof, since a shock has one too. A run must both bear a mark of failure and lie far
from what the other runs predict for it.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from dcjax._plan.gaps import Filler, Points, Values

# What solvers and file formats put in place of a result, besides zero.
SENTINELS = np.array([99, 999, 9999, 99999, 999999, 999.9, 9999.9, 999.99, 1e20, 1e30, 1e35, 1e36, 1e38, 9.96921e36])
# A mark that more than this share of the runs bear in some of their cells is part of the physics.
RARE = 1 / 3
# A diverged run is this many times as far from the median as any other.
DIVERGED = 1000
# A failed run misses its prediction by this many of its standard deviations, and by this share of the runs' spread.
LEAST_SCORE = 4
LEAST_MISS = 0.25
# Marked runs that lie together are a regime, such as a flame that has gone out, unless they miss by this many spreads.
REGIME_MISS = 20
# They lie together if no more than this share of random choices of runs would lie as close.
CHANCE = 0.04
SHUFFLES = 200
# The kernel is chosen on the very misses that set its scale, which flatters them by about this over their number.
OPTIMISM = 16


def _diverged(u: Points, sample: Values) -> Bool[np.ndarray, " runs"]:
    """A few runs that lie beyond a wide gap, where the others have no long tail of their own."""
    median = np.nanmedian if np.isnan(sample).any() else np.median  # The first is many times slower.
    distance = np.nan_to_num(np.fmax.reduce(abs(sample - median(sample, axis=0)), axis=1))
    ordered = np.sort(distance)
    for last in range(int((1 - RARE) * (len(ordered) - 1)), len(ordered) - 1):
        if 0 < ordered[last] < min(ordered[last + 1] / DIVERGED, 20 * np.median(ordered[: last + 1])):
            beyond = distance > ordered[last]
            # The others say nothing if they are a crowd at one input.
            return beyond & (np.ptp(u[~beyond], axis=0).max() > np.ptp(u, axis=0).max() / 10)
    return np.zeros(len(sample), bool)


def _marked(u: Points, sample: Values) -> Bool[np.ndarray, "runs cells"]:
    """The values that may stand for a failure."""
    present, marked = ~np.isnan(sample), np.zeros(sample.shape, bool)
    sentinel, largest = marked.copy(), np.fmax.reduce(abs(sample), axis=None)
    for value in (value for value in SENTINELS if value < 2 * largest):
        sentinel |= abs(abs(sample) - value) < 1e-6 * value
    ordinary = np.where(sentinel, np.nan, sample)
    sentinel &= ~((np.fmin.reduce(ordinary, axis=0) < sample) & (sample < np.fmax.reduce(ordinary, axis=0)))
    for filler in (sample == 0, sentinel):
        runs = (filler | ~present).all(1) | (filler.any(1).mean() <= RARE)
        marked |= filler & runs[:, None]
    flat = (np.fmax.reduce(sample, axis=1) == np.fmin.reduce(sample, axis=1)) & (present.sum(1) > 2)
    return marked | present & (flat & (flat.mean() < 0.5) | _diverged(u, sample))[:, None]


def _together(u: Points, marked: Bool[np.ndarray, " runs"]) -> bool:
    """A permutation test of whether the marked runs lie to one side of the design, or beside each other."""
    shuffled = np.random.default_rng(0).permuted(np.tile(marked, (SHUFFLES, 1)), axis=1)
    choices, near = np.vstack([marked, shuffled]), KDTree(u).query(u, [2, 3])[1].clip(max=len(u) - 1)
    one_sided = abs(choices @ (u - u.mean(0))).max(1)
    neighbouring = np.sum(choices[:, :, None] & choices[:, near], axis=(1, 2))
    return marked.sum() > 1 and any(np.mean(score[1:] >= score[0]) <= CHANCE for score in (one_sided, neighbouring))


def _switched_off(x: Points, marked: Bool[np.ndarray, " runs"]) -> Bool[np.ndarray, " runs"]:
    """The runs where an input is zero, if all such runs are marked: no load gives no response."""
    off = x == 0
    return off[:, (marked[:, None] | ~off).all(0)].any(1)


def _surprising(
    u: Points,
    sample: Values,
    marked: Bool[np.ndarray, "runs cells"],
    lower_u: Points,
    lower: Values,
    least: Float[np.ndarray, " runs"],
) -> Bool[np.ndarray, " runs"]:
    """The runs whose marked values miss their prediction by many standard deviations, and by `least` spreads."""
    others = np.where(marked, np.nan, sample)
    # Other cells of a run that has failed in part may be wrong too, so they do not vouch for it.
    cells = marked.any(0) & (np.sum(~np.isnan(others), axis=0) > 1)
    if not cells.any():
        return np.zeros(len(u), bool)
    sample, others, marked, lower = (part[:, cells] for part in (sample, others, marked, lower))
    predicted, variance = Filler(u, others, lower_u, lower).complete(others, lower)
    # A quantity that is cut off at zero is predicted beyond it.
    predicted = predicted.clip(np.nanmin(sample, axis=0), np.nanmax(sample, axis=0))

    def over_marked(squares: Float[np.ndarray, "..."]) -> Float[np.ndarray, " runs"]:
        return np.sqrt(np.where(marked, squares, 0).sum(1))

    with np.errstate(over="ignore"):
        miss = over_marked((sample - predicted) ** 2)
    deviation = over_marked(variance * (1 + OPTIMISM / len(u)))
    return (miss > LEAST_SCORE * deviation) & (miss > least * over_marked(np.nanvar(others, axis=0)))


def failed_runs(x: Points, u: Points, sample: Values, lower_u: Points, lower: Values) -> Bool[np.ndarray, " runs"]:
    """Which of a level's runs look failed, from a sample of its cells and of the sound runs of the level below.

    The inputs come both in the user's units, `x`, and standardised, `u`.
    """
    varies = np.fmax.reduce(sample, axis=0) > np.fmin.reduce(sample, axis=0)
    if not varies.any() or not (marked := _marked(u, sample[:, varies])).any():
        return np.zeros(len(u), bool)
    sample, lower = sample[:, varies], np.nan_to_num(lower[:, varies])
    # A regime would show at the level below too.
    possible = not lower.any() or _marked(lower_u, lower).any()
    suspects = np.asarray(marked.any(1))
    regime = possible & (_switched_off(x, suspects) | _together(u, suspects))
    least = np.where(regime, REGIME_MISS, LEAST_MISS)
    # Where a feature moves, no cell can be predicted well, but the size of the whole field can.
    sizes, lower_sizes = (np.sum(abs(np.nan_to_num(part)), axis=1, keepdims=True) for part in (sample, lower))
    wholly = (marked | np.isnan(sample)).all(1, keepdims=True)
    by_size = _surprising(u, sizes, wholly, lower_u, lower_sizes, least)
    return by_size | _surprising(u, sample, marked, lower_u, lower, least)
