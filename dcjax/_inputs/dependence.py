"""Inputs that follow from the others, such as fractions that sum to one, or a Reynolds number beside its factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betainc

# The others must explain all but this share of an input's variance, as at a correlation of 0.9,
UNEXPLAINED = 0.2
# and independent inputs must do so in fewer than this share of designs.
BY_CHANCE = 1e-6
# A point breaks a relation if it is off by this many of the runs' own deviations from it,
DEVIATIONS = 6.0
# and by this share of the input's spread, which allows for rounded values.
LEAST_BREAK = 0.02


class Relation(NamedTuple):
    """In the runs, `weights @ (t − centre)` is near zero, where t is the input x, or in places log |x|."""

    column: int
    """The input that the others explain."""
    logarithmic: Bool[np.ndarray, " varying"]
    varying: Sequence[int]
    centre: Float[np.ndarray, " varying"]
    weights: Float[np.ndarray, " varying"]
    tolerance: float

    def is_broken_by(self, x: Float[np.ndarray, "m inputs"]) -> Bool[np.ndarray, " m"]:
        """Whether each point lies farther from it than the runs do."""
        return abs((_scaled(x[:, self.varying], self.logarithmic) - self.centre) @ self.weights) > self.tolerance


def _scaled(x: Float[np.ndarray, "m varying"], logarithmic: Bool[np.ndarray, " varying"]) -> np.ndarray:
    return np.where(logarithmic, np.log(np.maximum(abs(x), np.finfo(float).tiny)), x)


def relations_among(x: Float[np.ndarray, "rows varying"], varying: Sequence[int], runs: int) -> list[Relation]:
    """The sums, or else the products, that hold in all rows. `runs` counts the rows that were chosen independently."""
    inputs, least, most = x.shape[1], abs(x).min(0), abs(x).max(0)
    has_logarithm = (least > 1e-6 * most) & (least < (1 - 1e-4) * most)  # Its size is never zero, and does vary.
    if runs <= inputs or not np.isfinite(x).all():
        return []
    found: dict[int, Relation] = {}
    for logarithmic in (np.zeros(inputs, bool), has_logarithm):
        t = _scaled(x, logarithmic)
        centre, spread = t.mean(0), np.maximum(np.ptp(t, axis=0), np.finfo(float).tiny)
        spread *= np.maximum(
            ((t - centre) / spread).std(0), np.finfo(float).eps
        )  # In two steps, so as not to overflow.
        standard = (t - centre) / spread
        precision = np.linalg.inv(standard.T @ standard / len(t) + 1e-12 * np.eye(inputs))
        unexplained = (1 / np.diag(precision)).clip(0, 1)
        # For independent normal inputs, 1 − R² has this beta distribution.
        chance = inputs * betainc((runs - inputs) / 2, (inputs - 1) / 2, unexplained)
        for k in np.flatnonzero((unexplained < UNEXPLAINED) & (chance < BY_CHANCE) & standard.any(0)).tolist():
            weights = precision[k] * unexplained[k] / spread
            tolerance = DEVIATIONS * np.sqrt(unexplained[k]) + LEAST_BREAK
            if k not in found or tolerance < found[k].tolerance:
                found[k] = Relation(varying[k], logarithmic, varying, centre, weights, tolerance)
    return list(found.values())


def related_names(relations: list[Relation], names: Sequence[str]) -> str:
    """For a message."""
    return ", ".join(str(names[column]) for column in sorted(one.column for one in relations))
