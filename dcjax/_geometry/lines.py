"""Runs on a line, such as a solver's own time steps. They are smooth between few points, so splines resample them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

Line = Float[np.ndarray, " points"]
# The common points are this many times as dense as a run's, so that straight lines between them lose nothing.
REFINEMENT = 8
# They are less dense where a run would then have more values than this.
MOST_VALUES = 2**15
DEGREES = (1, 3, 5)


def knots_of(line: Line, landmarks: Line, name: str) -> Line:
    """Its ends with the landmarks between them. The map from one run to another is linear between knots."""
    knots = np.r_[line.min(), landmarks, line.max()]
    if (np.diff(knots) <= 0).any():
        raise ValueError(f"{name} runs from {knots[0]:g} to {knots[-1]:g}; pass rising landmarks between its ends.")
    return knots


def common_line(lines: Sequence[Line], columns: int) -> Line:
    """Points that are dense where those of some runs over one range are."""
    most = max(map(len, lines))
    shares = np.linspace(0, 1, max(most, min(REFINEMENT * most, MOST_VALUES // columns)))
    return np.unique(np.mean([np.quantile(line, shares) for line in lines], axis=0))


def _spline(line: Line, values: Float[np.ndarray, "points columns"], degree: int, positions: Line) -> np.ndarray:
    return make_interp_spline(line, values, degree, check_finite=False)(positions)


def _held_out(
    line: Line, values: Float[np.ndarray, "points columns"], degree: int
) -> Float[np.ndarray, "points columns"]:
    """The miss at each inner point of a spline that lacks every third."""
    misses, index = np.zeros(values.shape), np.arange(len(line))
    for fold in range(3):
        out = (index % 3 == fold) & (index > 0) & (index < len(line) - 1)
        misses[out] = _spline(line[~out], values[~out], degree, line[out]) - values[out]
    return misses


def resampled(
    line: Line, values: Float[np.ndarray, "points columns"], positions: Line
) -> tuple[Float[np.ndarray, "k columns"], Float[np.ndarray, "k columns"]]:
    """The values at other positions and their error, by the degree that best predicts points that are held out."""
    order = np.argsort(line, kind="stable")
    line, values, positions = line[order], values[order], positions.clip(line.min(), line.max())
    # A solver that restarts at an event gives two values at one time.
    jumps = np.r_[False, np.diff(line) == 0]
    line = line + np.cumsum(jumps) * (1e-12 * np.ptp(line) + 2 * np.spacing(abs(line).max()))
    is_smooth = np.isfinite(values).all() and not jumps.any()
    degrees = [degree for degree in DEGREES if degree == 1 or is_smooth and len(line) >= 2 * degree + 2]
    misses = {degree: _held_out(line, values, degree) for degree in degrees}
    spreads = np.ptp(np.nan_to_num(values), axis=0) + np.finfo(float).tiny
    best = min(degrees, key=lambda degree: np.sum((misses[degree] / spreads) ** 2))
    # A point that is held out lies in a gap of two steps.
    errors = _spline(line, np.nan_to_num(abs(misses[best])), 1, positions) / 2 ** min(best + 1, 3)
    return _spline(line, values, best, positions), errors
