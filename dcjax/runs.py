"""Merges repeated runs, and pairs runs across fidelities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from dcjax.box import SAME_INPUT, Box, unwarp
from dcjax.host import warn

# The widest gap between partners, in half-widths of the design.
LOOSEST_MATCH = 2e-3
# Two values this close, for their size, are one value that has passed through float32.
ROUNDING = 2e-7


class Runs(NamedTuple):
    """One level's distinct runs, in an order that does not depend on the user's."""

    x: Float[np.ndarray, "n varying"]
    merge: sparse.csr_array
    """Averages the user's rows into the distinct runs."""
    pairs: list[Int[np.ndarray, " n"]]
    """For each lower level, its run at the same input, or −1."""


def warn_if_reversed(runs: Sequence[Runs]) -> None:
    """The top level is the one that is emulated, and it seldom has the most runs."""
    first, last = len(runs[0].x), len(runs[-1].x)
    if last > first:
        warn(
            f"The levels look reversed: level 0 has {first} runs and level {len(runs) - 1} has {last}. "
            "Pass the cheapest fidelity first."
        )


def _distinct(x: Float[np.ndarray, "runs varying"], u: Float[np.ndarray, "runs varying"]) -> sparse.csr_array:
    """A matrix that averages repeats, and sorts the runs. Repeats differ by no more than rounding in any input."""
    order = np.argsort(x, axis=0)
    x, u = np.take_along_axis(x, order, 0), np.take_along_axis(u, order, 0)
    step = np.diff(u, axis=0, prepend=u[:1])
    same_digits = (np.diff(x, axis=0, prepend=x[:1]) <= ROUNDING * abs(x)) & (step <= SAME_INPUT)
    value = np.empty(x.shape, int)
    np.put_along_axis(value, order, np.cumsum(~same_digits & (step > 0), axis=0), 0)
    group = np.unique(value, axis=0, return_inverse=True)[1].ravel()
    return sparse.csr_array((1 / np.bincount(group)[group], (group, np.arange(len(x)))))


def _tolerance(centre: Float[np.ndarray, " d"], radius: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
    """About six digits of the largest value, in half-widths."""
    return np.clip(SAME_INPUT * (abs(centre) + radius) / radius, 2 * SAME_INPUT, LOOSEST_MATCH)


def pair_runs(xs: Sequence[np.ndarray], box: Box) -> list[Runs]:
    """Each level's distinct runs. Inputs pair across levels if they agree to about six digits."""
    columns = list(box.varying)
    low, high = unwarp(np.stack([box.centre - box.radius, box.centre + box.radius]), box.knee)[:, columns]
    centre, radius = low / 2 + high / 2, high / 2 - low / 2
    # Partners must be close both in the user's units and on the scale that is modelled.
    in_units = _tolerance(centre, radius) * radius
    tolerance = np.where(box.knee[columns] > 0, LOOSEST_MATCH, _tolerance(centre, radius))
    levels: list[Runs] = []
    raws: list[np.ndarray] = []
    for given in xs:
        merge = _distinct(given[:, columns], box.standardise(given))
        x, raw, pairs = merge @ box.standardise(given), merge @ given[:, columns], []
        for below, raw_below in zip(levels, raws, strict=True):
            distance, row = KDTree(below.x / tolerance).query(x / tolerance, p=np.inf)
            # Two runs of one level never share a partner: only the nearer is the same run.
            mutual = KDTree(x / tolerance).query(below.x[row] / tolerance, p=np.inf)[1] == np.arange(len(x))
            close = (distance <= 1) & (abs(raw - raw_below[row]) <= in_units).all(1)
            pairs.append(np.where(close & mutual, row, -1))
            x = np.where(pairs[-1][:, None] >= 0, below.x[row], x)
        levels.append(Runs(x, merge, pairs))
        raws.append(raw)
    return levels


def require_nested(runs: Sequence[Runs], shapes: Sequence[tuple[int, ...]]) -> None:
    """Raise unless the data suits the paper's model."""
    for f in range(1, len(runs)):
        if shapes[f] != shapes[0]:
            raise ValueError(
                f"level {f} has fields of shape {shapes[f]} and level 0 of {shapes[0]}; "
                "the paper's model needs one shape, so resample them or use the default Config()."
            )
        if len(lone := np.flatnonzero(runs[f].pairs[-1] < 0)):
            raise ValueError(
                f"level {f}, run {runs[f].merge[lone].indices.min()} has no run at the same input in level {f - 1}; "
                "the paper's model needs a nested design, so add that run or use the default Config()."
            )
