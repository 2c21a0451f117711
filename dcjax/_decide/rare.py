"""Weighted samples of the standard normal inputs that dwell where an uncertain margin may be positive.

Subset simulation (Au and Beck, 2001) finds the failure regions. Importance sampling from Gaussians around them then
measures each region, with a far smaller error.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from dcjax._runtime.reporting import progress
from dcjax._uq.design import sobol_normals

Points = Float[np.ndarray, "n inputs"]
Margin = Callable[[Points], tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]]
"""The mean and the deviation of the quantity's excess over its limit."""
# Each subset has this many chains, whose seeds are the best of the last subset's points.
CHAINS, STEPS = 128, 8
# The rarest subset has a probability of 8^−10, or 1e-9.
MOST_SUBSETS = 10
# In deviations, from a gloomy draw of the emulator to a hopeful one. The samples must serve them all.
OUTLOOKS = (3.0, 1.5, 0.0, -1.5)
# Many clusters follow a curved or split region, and few have less noise where there are many inputs.
CLUSTERS = (1, 4, 24)
# Gaussians about the origin find regions to which no slope leads.
WIDE = (1.0, 1.75, 2.5)
PILOT_SAMPLES = 2048


class Samples(NamedTuple):
    """A weighted sum over them is an expectation over the standard normal distribution."""

    u: Points
    weights: Float[np.ndarray, " n"]
    mean: Float[np.ndarray, " n"]
    deviation: Float[np.ndarray, " n"]


class Gaussians(NamedTuple):
    """A mixture, with diagonal covariances."""

    shares: Float[np.ndarray, " k"]
    centres: Float[np.ndarray, "k inputs"]
    scales: Float[np.ndarray, "k inputs"]

    def weights(self, u: Points) -> Float[np.ndarray, " n"]:
        """The standard normal density over the mixture's."""
        each = [
            np.log(share) - np.log(scale).sum() - cdist(u / scale, [centre / scale], "sqeuclidean")[:, 0] / 2
            for share, centre, scale in zip(*self, strict=True)
        ]
        return np.exp(-np.sum(u**2, axis=1) / 2 - logsumexp(each, axis=0))


def _joined(parts: list) -> list[np.ndarray]:
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def _subsets(margin: Margin, inputs: int, rng: np.random.Generator) -> list[Samples]:
    """Ever rarer sets, until most of one fails. Each keeps only the points that the next does not stand for."""
    u = sobol_normals(CHAINS * STEPS, inputs, rng)
    subset, found, step = Samples(u, np.full(len(u), 1 / len(u)), *margin(u)), [], 0.6
    for _ in progress(range(MOST_SUBSETS), "searching"):
        # The search follows the gloomy outlook until that fails, so as to miss no region, and then the mean.
        gloomy = subset.mean + OUTLOOKS[0] * subset.deviation
        outlook = OUTLOOKS[0] if np.mean(gloomy > 0) < 0.5 else 0.0
        score = subset.mean + outlook * subset.deviation
        threshold = np.sort(score)[-CHAINS - 1]
        if np.mean(subset.mean > 0) > 1 / STEPS or not (inside := score > threshold).any():
            break
        found.append(subset._replace(weights=subset.weights * ~inside))
        seeds = rng.permutation(np.resize(np.flatnonzero(inside), CHAINS))
        weight = np.full(CHAINS, subset.weights[inside].sum() / len(u))
        states = [Samples(subset.u[seeds], weight, subset.mean[seeds], subset.deviation[seeds])]
        for _ in range(STEPS - 1):
            # Crank–Nicolson steps keep the normal distribution, however many inputs there are.
            proposed = np.sqrt(1 - step**2) * states[-1].u + step * rng.standard_normal((CHAINS, inputs))
            new = Samples(proposed, weight, *margin(proposed))
            taken = new.mean + outlook * new.deviation > threshold
            states.append(Samples(*(np.where(taken, a.T, b.T).T for a, b in zip(new, states[-1], strict=True))))
            step = min(step * np.exp(taken.mean() - 0.44), 1)
        subset = Samples(*_joined(states))
    return [*found, subset]


def _failures(samples: Samples, rng: np.random.Generator) -> Points:
    """Points in proportion to their share of the failure probability, as many for each outlook."""
    found = [samples.u[:0]]
    for outlook in OUTLOOKS:
        # The root lets a minor region in.
        chances = np.sqrt(samples.weights) * (samples.mean + outlook * samples.deviation > 0)
        if chances.any():
            found.append(rng.choice(samples.u, 2 * CHAINS, p=chances / chances.sum()))
    return np.concatenate(found)


def _around(points: Points, share: float, rng: np.random.Generator) -> list[Gaussians]:
    """Each cluster has a unit Gaussian, which bounds the weights in a tail, and a narrow one for a small region."""
    found, distinct = [], len(np.unique(points, axis=0))
    for count in CLUSTERS if distinct else ():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            labels = kmeans2(points, min(count, distinct), minit="++", seed=rng)[1]
        clusters = [points[labels == label] for label in np.unique(labels)]
        sizes, centres = np.sqrt(list(map(len, clusters))), np.array([one.mean(0) for one in clusters])
        narrow = np.array([(2 * one.std(0)).clip(1e-3, 1) for one in clusters])
        shares = share * sizes / sizes.sum() / (2 * len(CLUSTERS))
        found += [Gaussians(shares, centres, scales) for scales in (narrow, np.ones_like(narrow))]
    return found


def _sampled(margin: Margin, parts: list[Gaussians], count: int, rng: np.random.Generator) -> Samples:
    shares, centres, scales = _joined(parts)
    mixture = Gaussians(shares / shares.sum(), centres, scales)
    which = np.searchsorted(np.cumsum(mixture.shares)[:-1], (np.arange(count) + rng.random()) / count)
    u = centres[which] + scales[which] * sobol_normals(count, centres.shape[1], rng)
    return Samples(u, mixture.weights(u) / count, *margin(u))


def _positive_samples(margin: Margin, inputs: int, count: int, rng: np.random.Generator) -> tuple[Samples, float]:
    subsets = _subsets(margin, inputs, rng)
    centres = np.array([one.u.mean(0) for one in subsets])

    def defence(share: float) -> list[Gaussians]:
        """The subsets' own Gaussians cover the way from the bulk to the tail."""
        scales = np.outer(WIDE, np.ones(inputs))
        return [
            Gaussians(np.full(len(WIDE), share / len(WIDE)), 0 * scales, scales),
            Gaussians(np.full(len(centres), 0.1 / len(centres)), centres, np.ones_like(centres)),
        ]

    failures = _failures(Samples(*_joined(subsets)), rng)
    pilot = _sampled(margin, [*defence(0.6), *_around(failures, 0.3, rng)], PILOT_SAMPLES, rng)
    failures = np.concatenate([failures, _failures(pilot, rng)])
    # With no failure among n points, 3 / n bounds its probability.
    return _sampled(margin, [*defence(0.15), *_around(failures, 0.75, rng)], count, rng), 3 * float(
        subsets[-1].weights[0]
    )


def rare_samples(margin: Margin, inputs: int, count: int, rng: np.random.Generator) -> tuple[Samples, float]:
    """They dwell on the rarer side of zero. With them comes the least probability that the search could have found."""
    side = -1 if np.median(margin(sobol_normals(CHAINS, inputs, rng))[0]) > 0 else 1

    def signed(u: Points) -> tuple[np.ndarray, np.ndarray]:
        mean, deviation = margin(u)
        return side * mean, deviation

    found, least = _positive_samples(signed, inputs, count, rng)
    return found._replace(mean=side * found.mean), least
