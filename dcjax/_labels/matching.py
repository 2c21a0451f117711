"""Which cells of two meshes lie at the same place, whatever their order and however their positions were stored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

Points = Float[np.ndarray, "points dimensions"]

# A cell has not moved if it is off by less than this share of the distance to its neighbour,
NEGLIGIBLE = 0.005
# or by less than six digits of the mesh's extent,
SIX_DIGITS = 1e-5
# or by the rounding of its digits. Neither of those excuses more than this share of that distance.
MOST_ROUNDING = 0.3
# Enough to reach past the copies of a corner that eight hexahedra share.
NEIGHBOURS = 9
MOST_DIGITS = 10


@dataclass(frozen=True)
class Match:
    """How some cells relate to the wanted ones."""

    index: Int[np.ndarray, " wanted"]
    """For each wanted cell, the one that lies at its place, or −1."""
    difference: str | None
    """Why `index` is not a permutation, in words that follow "it"."""

    @property
    def in_order(self) -> bool:
        """Whether these are the wanted cells as they stand."""
        return self.difference is None and bool((self.index == np.arange(len(self.index))).all())


def _is_even(values: Float[np.ndarray, " values"]) -> bool:
    """Whether the distinct values are evenly spaced."""
    steps = np.diff(np.unique(values).astype(float))
    return len(steps) < 2 or bool(np.ptp(steps) <= NEGLIGIBLE * steps.min())


def _last_digit(column: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """The unit of each value's last digit, if all have few decimals, few significant digits, or those of float32."""
    values, unit = column.astype(float), np.zeros(len(column))
    if _is_even(values):  # Such as 0, 0.1, 0.2: these are short because they are exact.
        return unit
    if is_single := np.array_equal(values, values.astype(np.float32)):
        unit = np.spacing(abs(values).astype(np.float32)).astype(float)
    noise = unit if is_single else 1e-13 * abs(values).max()
    own_decade = 10 ** np.floor(np.log10(np.where(values == 0, 1, abs(values))))
    for decade in (own_decade[abs(values).argmax()], own_decade):
        for digits in range(MOST_DIGITS):
            step = decade / 10**digits
            if (abs(values - step * np.round(values / step)) <= noise).all():
                unit = np.maximum(unit, step)
                break
    return unit


def _last_digits(points: Points) -> Float[np.ndarray, "points dimensions"]:
    return np.stack([_last_digit(column) for column in points.T], axis=1)


def _stored_precision(points: Points) -> Float[np.ndarray, "points dimensions"]:
    """The gap to the next number of the positions' own type."""
    return np.spacing(abs(points)).astype(float) if points.dtype.kind == "f" else np.zeros(points.shape)


def _spacing(tree: KDTree, cells: Int[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
    """The distance to the nearest cell that lies elsewhere. A lone cell has only its own size to go by."""
    distances = tree.query(tree.data[cells], NEIGHBOURS)[0]
    nearest = np.where(distances > 1e-9 * (tree.maxes - tree.mins).max(), distances, np.inf).min(1)
    return np.where(np.isfinite(nearest), nearest, 1e-3 * abs(tree.data[cells]).max(1))


def nearest_turn(angles: np.ndarray, around: np.ndarray, period: float) -> np.ndarray:
    """Angles, each moved by whole periods to lie nearest to the middle of some others."""
    middle = (float(around.min()) + float(around.max())) / 2
    return angles - period * np.round((angles.astype(float) - middle) / period)


def match_cells(own: Points, wanted: Points, periods: Sequence[float | None] = (), noun: str = "cells") -> Match:
    """Find the wanted cells among some others, by their finite positions.

    Pass positions in the type in which they were stored, since float32 excuses its own rounding.

    Args:
        own: The positions of the cells at hand.
        wanted: Those of the cells to find.
        periods: For each dimension, its period or None, such as 360 for a longitude.
        noun: What the cells are called in the `difference`.
    """
    as_many, in_place = len(own) == len(wanted), np.arange(len(own))
    if as_many and np.array_equal(own, wanted):
        return Match(in_place, None)
    here, there = own.astype(float), wanted.astype(float)
    for k, period in enumerate(periods):
        here[:, k] = nearest_turn(here[:, k], there[:, k], period) if period else here[:, k]
    own_precision, wanted_precision = _stored_precision(own), _stored_precision(wanted)

    def misses(cells: Int[np.ndarray, " wanted"]) -> Float[np.ndarray, "wanted dimensions"]:
        return abs(here[cells] - there) - np.maximum(own_precision[cells], wanted_precision)

    if as_many and (misses(in_place) <= 0).all():
        return Match(in_place, None)
    tree = KDTree(here)
    index = tree.query(there)[1]

    def agrees(cells: Int[np.ndarray, " wanted"]) -> Bool[np.ndarray, " wanted"]:
        miss = misses(cells)
        if (off := (miss > 0).any(1)).any():
            spacing = _spacing(tree, cells[off])[:, None]
            digit = (_last_digits(own)[cells[off]] + _last_digits(wanted)[off]) / 2
            rounding = np.maximum(digit, SIX_DIGITS * np.ptp(there, axis=0).max())
            miss[off] -= NEGLIGIBLE * spacing + np.minimum(rounding, MOST_ROUNDING * spacing)
        return miss.max(1) <= 0

    is_permutation = as_many and len(np.unique(index)) == len(own)
    # Cells that share a place, as on the two faces of a crack, can be told apart only by their order.
    if as_many and not is_permutation and agrees(in_place).all():
        return Match(in_place, None)
    found, difference = agrees(index), None
    if not as_many:
        difference = f"has {len(own)} {noun}, not {len(wanted)}"
    elif not found.all():
        difference = f"has {np.sum(~found)} of its {len(own)} {noun} elsewhere"
    elif not is_permutation:
        difference = f"has its {noun} in another order, and some share a place, so that they cannot be told apart"
    return Match(np.where(found, index, -1), difference)
