"""The one rule by which rival models are combined: candidates, the fine runs alone, the local link and alignments.

It is stacking (Wolpert, 1992; Yao et al., 2018): rivals are weighed by the left-out error of their weighted sum, so one
that errs differently keeps a share, and a copy of another adds nothing. The weights are a posterior mean, which few
runs leave near even.
"""

from functools import cache
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from dcjax._runtime.arrays import namespace, ratio, softmax, unit_of

# Of the Dirichlet prior on the weights. Below one, it expects that a few rivals have most of the weight.
CONCENTRATION = 0.2
# A run is a whole field, and rivals' misses of it are paired. So even two runs tell about as much as ten numbers.
EXTRA_EVIDENCE = 8
# The posterior is summed over a lattice with at most this many steps from zero to one, and this many points.
MOST_STEPS, MOST_POINTS = 12, 1024
# By luck alone, a rival can lower the logarithm of an error on n runs by this over √n.
LUCK = 0.1


@cache
def _lattice(rivals: int) -> tuple[Float[np.ndarray, "points rivals"], Float[np.ndarray, " points"]]:
    """Weights that sum to one, and the logarithm of their Dirichlet-multinomial prior."""
    steps = max(steps for steps in range(1, MOST_STEPS + 1) if comb(steps + rivals - 1, steps) <= MOST_POINTS)
    picks = combinations_with_replacement(range(rivals), steps)
    counts = np.array([np.bincount(one, minlength=rivals) for one in picks])
    return counts / steps, (gammaln(counts + CONCENTRATION) - gammaln(counts + 1)).sum(1)


def _evidence(squares: Float[Any, "rivals runs"]) -> Float[Any, ""]:
    """How many runs the errors rest on: few, if a few misses dominate. Kish's number is a third for normal misses."""
    shares = ratio(squares, squares.sum(1, keepdims=True))
    return (3 * ratio(1, (shares**2).sum(1)).mean()).clip(max=squares.shape[1])


def stacking_weights(misses: Float[Any, "rivals runs *values"]) -> Float[Any, " rivals"]:
    """Each rival's share, from its left-out misses. Those of a weighted sum are normal, with an unknown variance."""
    xp, (rivals, runs) = namespace(misses), misses.shape[:2]
    weights, log_prior = (part.astype(misses.dtype) for part in _lattice(rivals))
    flat = (misses / unit_of(misses)).reshape(rivals, -1)
    evidence = _evidence((flat**2).reshape(rivals, runs, -1).sum(2)) + EXTRA_EVIDENCE
    squares = ((weights @ (flat @ flat.T)) * weights).sum(1)
    log_posterior = log_prior - evidence / 2 * xp.log(squares.clip(min=np.finfo(flat.dtype).eps ** 2))
    return softmax(log_posterior) @ weights


def earns_its_place(error: float, without: float, runs: float, luck: float = LUCK) -> bool:
    """Whether a rival that costs something lowers the leave-one-out RMSE by more than luck would."""
    return bool(error < without * np.exp(-luck / np.sqrt(runs)))
