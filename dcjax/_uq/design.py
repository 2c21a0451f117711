"""Where to run the simulator before there is a model."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from dcjax._inputs.kinds import Category, as_label
from dcjax._inputs.names import names_of
from dcjax._inputs.tables import table_names, with_labels
from dcjax._uq.distributions import LEAST_TAIL, entries_of, quantile_function


def sobol_points(count: int, inputs: int, seed: int) -> Float[np.ndarray, "count inputs"]:
    """The first points of a scrambled Sobol sequence in the unit cube."""
    from scipy.stats import qmc  # Slow to import, and fitting does not need it.

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(inputs, seed=seed).random(count)


def sobol_normals(count: int, inputs: int, rng: np.random.Generator) -> Float[np.ndarray, "count inputs"]:
    """Such points, taken to the standard normal distribution."""
    return ndtri(sobol_points(count, inputs, int(rng.integers(2**31))).clip(LEAST_TAIL, 1 - LEAST_TAIL))


def _kind(entry: Any) -> Category | None:
    """Two plain numbers in a list are more likely to be bounds than codes, and are left to be refused."""
    if not np.iterable(entry):
        return None
    labels = [entry] if isinstance(entry, str) else [one for one in map(as_label, entry) if one is not None]
    if len(labels) == 2 and all(type(one) in (int, float) for one in labels) and not isinstance(entry, Mapping):
        return None
    return Category(tuple(sorted(set(labels), key=repr))) if labels else None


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
            a list, or a dict whose order the columns follow. A category has a list of its labels, or a dict with their
            shares. Where labels are text, the design is an array of objects.
    """
    given = low if distributions is None else distributions
    names = table_names(given) if isinstance(given, Mapping) else names_of(given)
    entries = entries_of(given, names, "low" if distributions is None else "distributions")
    if distributions is not None:
        names = names._replace(kinds=tuple(map(_kind, entries)))
    quantiles = quantile_function(low, high, distributions, inputs := max(len(entries), 1), names)
    counts = np.asarray(runs)
    if (
        counts.ndim != 1
        or counts.dtype.kind not in "iu"
        or (counts < 1).any()
        or (np.diff(counts.astype(int)) > 0).any()
    ):
        raise ValueError(f"runs is {runs}; pass a positive count for each level, largest first, such as [64, 8].")
    points = with_labels(quantiles(sobol_points(int(counts[0]), inputs, seed)), names)
    return [points[:count].copy() for count in counts]
