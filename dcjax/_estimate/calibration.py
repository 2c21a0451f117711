"""The rule for the error bars: a latent is Student's t, with a scale from the left-out misses near the input.

docs/method.md derives it.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from dcjax._estimate.processes import Latents, Processes
from dcjax._estimate.rivals import EXTRA_EVIDENCE
from dcjax._model.posterior import closeness
from dcjax._runtime.arrays import namespace, ratio, softmax

# Beyond this, a first-order argument says nothing.
MOST_LEVERAGE = 2
# The shares of the variance that may follow the misses nearby. The rest follows those of the whole level.
LOCAL_SHARES = (0, 0.5, 0.75, 0.9)


def student_factor(freedom: int) -> float:
    """The variance of the normal distribution that has the 95% interval of Student's t."""
    return float(stdtrit(freedom, 0.975) / ndtri(0.975)) ** 2


def optimism(processes: Processes) -> Float[Any, "candidates rank"]:
    """The factor by which a left-out miss would grow if the run left the hyperparameters too.

    Its logarithm is about the run's leverage on them. Leverages sum to twice their effective number, since a
    covariance is learned from pairs of runs, and the latents of a kernel share them as they share its likelihood.
    Among few runs, the loss of one already makes its miss larger than a new run's, so it counts for less there.
    """
    xp, index = namespace(processes.stacks, processes.freedom), processes.kernel_index
    weights = xp.concatenate([stack.data.weights for stack in processes.stacks])
    shares = ratio(weights, weights.sum(1, keepdims=True))[index, np.arange(index.shape[1]) % weights.shape[1]]
    freedom = processes.freedom[index] + processes.search_costs[:, None]
    leverage = (2 * freedom * shares / (processes.runs + EXTRA_EVIDENCE)).clip(max=MOST_LEVERAGE)
    return xp.exp(leverage)


def variance_scales(
    misses: Float[Any, "candidates rank n"],
    variance: Float[Any, "candidates rank n"],
    likeliest: Float[Any, "candidates rank"],
) -> Float[Any, "candidates rank"]:
    """The factors that match each kernel's variance to its own misses (Bachoc, 2013), with Student's tails.

    On a grid a run that is left out is too easy to predict, so none is less than the `likeliest`.
    """
    matched = namespace(misses).maximum((misses**2 / variance).mean(2), likeliest).clip(min=1e-12)
    return matched * student_factor(misses.shape[2] - 1)


def stacking_gain(
    misses: Float[Any, "candidates rank n"], stacked: Float[Any, "rank n"], latents: Latents
) -> Float[Any, " candidates"]:
    """The share of each candidate's squared error that the stack has too. The others make up for the rest."""
    xp, own = namespace(misses), (misses**2).sum(2) @ latents.importance
    return xp.where(own > 0, ratio((stacked**2).sum(1) @ latents.importance, own).clip(max=1), 1)


def local_scales(
    stacked: Float[Any, "rank n"], variance: Float[Any, "n rank"], variogram: Float[Any, "n n"], latents: Latents
) -> Float[Any, " n"]:
    """For each run, the factor on the variance near it: one, unless large misses are seen to lie together."""
    xp, importance = namespace(stacked, variance), latents.importance
    scores = ratio(importance @ stacked**2, variance @ importance)
    scores = xp.where(scores.any(), ratio(scores, scores.mean()), 1)
    near = closeness(variogram) * (1 - np.eye(len(scores)))
    from_others = near @ scores / near.sum(1)
    shares = np.array(LOCAL_SHARES, scores.dtype)
    factors = 1 + shares[:, None] * (from_others - 1)
    log_likelihood = -(xp.log(factors) + scores / factors).sum(1) / 2
    # One lucky hit among large misses is no reason for a narrow bar.
    return 1 + softmax(log_likelihood) @ shares * (xp.maximum(scores, from_others) - 1)
