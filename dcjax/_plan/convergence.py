"""What the differences between two or three meshes say of the error that remains on the finest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from dcjax._runtime.arrays import ratio

Fields = Float[np.ndarray, "runs cells"]
# Below the first, the levels are not converging. Beyond the second, the last difference is all that is left.
ORDERS = (0.3, 8.0)
# Successive differences of converging levels have one pattern: at least this cosine between them.
ALIKE = 0.5
# Roache's (1998) factors of safety for three meshes and for two, less one, as standard deviations.
DOUBT_OF_THREE, DOUBT_OF_TWO = 0.125, 0.5
# In differences between the two finest levels.
DOUBT_OF_NONE = 1.5
# The error lies partly where the difference does not. This is that part's share of the doubt.
ELSEWHERE = 0.5
# A difference that has fallen to this share of the one before it, or of the field, is taken as converged.
CONVERGED, ROUNDING = 0.02, 1e-6


class Study(NamedTuple):
    """Of one quantity."""

    order: float | None
    """None if the levels are not converging, and infinite if they have."""
    factor: float
    doubt: float
    misfit: Fields
    scatter: float


def richardson(coarse: float, fine: float, order: float) -> float:
    """The factor on the difference between two meshes that takes the finer to the limit."""
    return 1 / ((coarse / fine) ** order - 1)


def _observed(sizes: Sequence[float], shrinkage: float) -> float:
    """The order at which the second difference is this share of the first, held within `ORDERS`."""

    def excess(order: float) -> float:
        powers = (np.array(sizes) / sizes[1]) ** order
        return (powers[1] - powers[2]) / (powers[0] - powers[1]) - shrinkage

    low, high = ORDERS
    return low if excess(low) <= 0 else high if excess(high) >= 0 else brentq(excess, low, high)


def _size(fields: Fields) -> float:
    return float(np.sqrt(np.mean(fields**2)))


def study(fields: Sequence[Fields], sizes: Sequence[float], order: float | None) -> Study:
    """From the levels' fields at the same inputs and cells, coarsest first. Two need the `order`."""
    first, last = fields[1] - fields[0], fields[-1] - fields[-2]
    if len(fields) == 2:
        assert order is not None
        factor = richardson(sizes[0], sizes[1], order)
        return Study(order, factor, DOUBT_OF_TWO * factor, 0 * last, ELSEWHERE * DOUBT_OF_TWO * factor * _size(last))
    cosine = float(ratio(np.mean(first * last), _size(first) * _size(last)))
    observed = _observed(sizes, float(ratio(cosine * _size(last), _size(first))))
    if cosine < ALIKE or observed == ORDERS[0]:
        is_done = _size(last) <= max(CONVERGED * _size(first), ROUNDING * _size(fields[-1]))
        misfit = first * (not is_done)
        return Study(np.inf if is_done else None, 0, DOUBT_OF_NONE, misfit, ELSEWHERE * DOUBT_OF_NONE * _size(last))

    def factor_at(order: float) -> float:
        return richardson(sizes[1], sizes[2], order)

    chosen = observed if order is None else order
    factor, by_run = factor_at(chosen), ratio((first * last).sum(1), (first**2).sum(1))
    of_runs = [factor_at(_observed(sizes, shrinkage)) - factor_at(observed) for shrinkage in by_run]
    doubts = [
        DOUBT_OF_THREE * factor,
        np.sqrt(np.average(np.square(of_runs), weights=(first**2).sum(1))),
        # Schemes mostly have whole orders, which coarse meshes only approach.
        factor_at(observed) - factor_at(max(round(observed), 1) if order is None else order),
    ]
    # The next power of the mesh size shows in how the limit moves from the coarser pair to the finer.
    drift = (1 + factor) * last - richardson(sizes[0], sizes[1], chosen) * first
    doubt = float(np.linalg.norm(doubts))
    return Study(chosen, factor, doubt, drift * factor_at(chosen), ELSEWHERE * doubt * _size(last))
