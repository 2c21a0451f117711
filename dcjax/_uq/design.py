"""Where to run the simulator before there is a model."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from dcjax._uq.distributions import LEAST_TAIL, quantile_function


def sobol_points(count: int, inputs: int, seed: int) -> Float[np.ndarray, "count inputs"]:
    """The first points of a scrambled Sobol sequence in the unit cube."""
    from scipy.stats import qmc  # Slow to import, and fitting does not need it.

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(inputs, seed=seed).random(count)


def sobol_normals(count: int, inputs: int, rng: np.random.Generator) -> Float[np.ndarray, "count inputs"]:
    """Such points, taken to the standard normal distribution."""
    return ndtri(sobol_points(count, inputs, int(rng.integers(2**31))).clip(LEAST_TAIL, 1 - LEAST_TAIL))


def nested_design(
    low: Any = None, high: Any = None, runs: Sequence[int] | None = None, seed: int = 0, *, distributions: Any = None
) -> list[Float[np.ndarray, "runs inputs"]]:
    """Inputs for each fidelity, cheapest first: the leading points of one scrambled Sobol sequence.

    Args:
        low: The lower bound of each input.
        high: The upper bound of each input.
        runs: The number of runs at each fidelity. It may not grow. Powers of two fill the box best.
        seed: Chooses the scrambling.
        distributions: In place of the bounds, a frozen SciPy distribution for each input, or a number that fixes it:
            a list, or a dict whose order the columns follow.
    """
    quantiles, inputs = quantile_function(low, high, distributions)
    counts = np.asarray(runs)
    if (
        counts.ndim != 1
        or counts.dtype.kind not in "iu"
        or (counts < 1).any()
        or (np.diff(counts.astype(int)) > 0).any()
    ):
        raise ValueError(f"runs is {runs}; pass a positive count for each level, largest first, such as [64, 8].")
    points = quantiles(sobol_points(int(counts[0]), inputs, seed))
    return [points[:count].copy() for count in counts]
