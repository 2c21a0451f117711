"""Where to run the simulator before there is a model."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dcjax._data.names import NO_NAMES, Names, arranged, names_of


def check_bounds(
    low: ArrayLike, high: ArrayLike, inputs: int | None = None, names: Names = NO_NAMES
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box as two float vectors, in the order of these names or else of the lower corner's."""
    names = names if names.any() else names_of(low)
    low, high = arranged(low, names, "low"), arranged(high, names, "high")
    low, high = np.atleast_1d(np.asarray(low, float)), np.atleast_1d(np.asarray(high, float))
    inputs = len(low) if inputs is None else inputs
    for name, corner in (("low", low), ("high", high)):
        if corner.shape != (inputs,) or not np.isfinite(corner).all():
            raise ValueError(f"{name} is {corner}; pass {inputs} finite numbers, one for each input.")
    if (low > high).any() or (low == high).all():
        raise ValueError(f"low is not below high for input {np.argmax(low - high)}; swap or widen the bounds.")
    return low, high


def sobol_points(count: int, inputs: int, seed: int) -> Float[np.ndarray, "count inputs"]:
    """The first points of a scrambled Sobol sequence in the unit cube."""
    from scipy.stats import qmc  # Slow to import, and fitting does not need it.

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(inputs, seed=seed).random(count)


def nested_design(
    low: ArrayLike, high: ArrayLike, runs: Sequence[int], seed: int = 0
) -> list[Float[np.ndarray, "runs inputs"]]:
    """Inputs for each fidelity, cheapest first: the leading points of one scrambled Sobol sequence.

    Args:
        low: The lower bound of each input.
        high: The upper bound of each input.
        runs: The number of runs at each fidelity. It may not grow. Powers of two fill the box best.
        seed: Chooses the scrambling.
    """
    low, high = check_bounds(low, high)
    counts = np.asarray(runs)
    if (
        counts.ndim != 1
        or counts.dtype.kind not in "iu"
        or (counts < 1).any()
        or (np.diff(counts.astype(int)) > 0).any()
    ):
        raise ValueError(f"runs is {runs}; pass a positive count for each level, largest first, such as [64, 8].")
    points = low + (high - low) * sobol_points(int(counts[0]), len(low), seed)
    return [points[:count].copy() for count in counts]
