"""Where the solver crashes: a Gaussian process classifier of the runs that succeeded and those that failed."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtr

from dcjax._inputs.box import SAME_INPUT
from dcjax._model.model import Model
from dcjax._predict.domain import inputs_of_runs, standardised
from dcjax._predict.queries import check_query
from dcjax._runtime.arrays import softmax
from dcjax._runtime.padding import some_rows
from dcjax._runtime.reporting import quietly
from dcjax._runtime.threads import serial_blas
from dcjax.kernels import correlation

Points = Float[np.ndarray, "m inputs"]
Chance = Callable[[Points], Float[np.ndarray, " m"]]
"""That a run succeeds at each input."""
# From crashes that come at random to a sharp border, and from small pockets to a plane.
VARIANCES, LENGTHS = (0.1, 10.0, 1000.0), (0.4, 1.2, 4.0)
SWEEPS, DAMPING = 40, 0.5
# Of many runs, the classifier takes this many that lie nearest to a crash, and as many others.
NEAREST = 96


class _Classifier(NamedTuple):
    points: Points
    variance: float
    length: float
    weights: Float[np.ndarray, " n"]
    precision: Float[np.ndarray, "n n"]
    """Of the sites' pseudo-observations."""
    left_out: float
    """The log probability of each label, given the others."""


def _kernel(a: Points, b: Points, variance: float, length: float) -> Float[np.ndarray, "a b"]:
    return 4 + variance * correlation(cdist(a, b, "sqeuclidean") / (length**2 * a.shape[1] / 2), 2.5)


def _propagated(points: Points, labels: Float[np.ndarray, " n"], variance: float, length: float) -> _Classifier:
    """Expectation propagation for the probit likelihood, as in Rasmussen and Williams (2006), on all sites at once."""
    kernel, tau, nu = _kernel(points, points, variance, length), np.zeros(len(points)), np.zeros(len(points))
    for sweep in range(SWEEPS + 1):
        roots = np.sqrt(tau)
        precision = roots[:, None] * np.linalg.inv(np.eye(len(tau)) + np.outer(roots, roots) * kernel) * roots
        weights = nu - precision @ (kernel @ nu)
        marginal = kernel.diagonal() - np.sum(kernel @ precision * kernel, axis=1)
        cavity_variance = 1 / np.maximum(1 / marginal - tau, 1 / kernel.diagonal())
        cavity_mean = cavity_variance * (kernel @ weights / marginal - nu)
        z = labels * cavity_mean / np.sqrt(1 + cavity_variance)
        if sweep == SWEEPS:
            break
        hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        mean = cavity_mean + labels * cavity_variance * hazard / np.sqrt(1 + cavity_variance)
        tilted = cavity_variance * (1 - cavity_variance * hazard * (z + hazard) / (1 + cavity_variance))
        tau += DAMPING * (np.maximum(1 / tilted - 1 / cavity_variance, 0) - tau)
        nu += DAMPING * (mean / tilted - cavity_mean / cavity_variance - nu)
    return _Classifier(points, variance, length, weights, precision, float(log_ndtr(z).sum()))


def _chance(classifier: _Classifier, u: Points) -> Float[np.ndarray, " m"]:
    cross = _kernel(u, classifier.points, classifier.variance, classifier.length)
    variance = 4 + classifier.variance - np.sum(cross @ classifier.precision * cross, axis=1)
    return ndtr(cross @ classifier.weights / np.sqrt(1 + np.maximum(variance, 0)))


@serial_blas()
def _classified(good: Points, bad: Points) -> Chance:
    """The classifiers are averaged by how well they predict each label from the others."""
    near = np.argsort(cdist(good, bad).min(1))[:NEAREST]
    points = np.vstack([good[np.union1d(near, some_rows(len(good), NEAREST))], bad])
    labels = np.where(np.arange(len(points)) < len(points) - len(bad), 1.0, -1.0)
    fitted = [_propagated(points, labels, *shape) for shape in product(VARIANCES, LENGTHS)]
    shares = softmax(np.array([one.left_out for one in fitted]))
    return lambda u: shares @ np.array([_chance(one, u) for one in fitted])


def is_among(u: Points, others: Points) -> Bool[np.ndarray, " m"]:
    """For standardised inputs."""
    return (cdist(u, others, "chebyshev") <= SAME_INPUT).any(1)


def _runs(model: Model) -> list[Points]:
    """Each level's, standardised."""
    return [standardised(model, inputs_of_runs(model, f)) for f in range(len(model.levels))]


def runs_made(model: Model, x: Points) -> Bool[np.ndarray, "levels m"]:
    """Whether each level has a run at each input."""
    u = standardised(model, x)
    return np.array([is_among(u, own) for own in _runs(model)])


def checked_failures(model: Model, failed: Any) -> Points:
    """The inputs of the runs that crashed, which may be none."""
    if failed is None or hasattr(failed, "__len__") and not len(failed):
        return np.zeros((0, len(model.box.centre)))
    with quietly():  # They may well lie outside the design.
        return np.asarray(check_query(model, failed, "failed")[0], float)


def chances_of_success(model: Model, failed: Points) -> Callable[[Points], Float[np.ndarray, "levels m"]]:
    """For each level, the chance that it and those below it run to the end.

    A crash is charged to the cheapest level that has no run at its input, so a fine mesh may crash on its own.
    """
    runs, bad, top = _runs(model), standardised(model, failed), len(model.levels) - 1
    ran = runs_made(model, failed) | np.isin(np.arange(top + 1), model.left_out)[:, None]
    blamed = np.where(ran.all(0), top + 1, ran.argmin(0))  # A run that was repeated with success is no crash.
    classifiers = {f: _classified(np.vstack(runs[f:]), bad[blamed == f]) for f in range(top + 1) if f in blamed}

    def chances(x: Points) -> Float[np.ndarray, "levels m"]:
        u, found = standardised(model, x), np.ones((top + 1, len(x)))
        for f, chance in classifiers.items():
            found[f] = np.where(
                is_among(u, bad[blamed == f]), 0, np.where(is_among(u, np.vstack(runs[f:])), 1, chance(u))
            )
        return np.cumprod(found, axis=0)

    return chances
