"""The posterior of the inputs, in coordinates where their prior is standard normal, and its modes.

Far from the truth the likelihood rises wherever the emulator is unsure, and has false maxima there. So the modes are
sought by least squares, whose weights do not move with the input.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.optimize import least_squares
from scipy.special import ndtr, ndtri

from dcjax._decode.beliefs import Gaussian
from dcjax._model.model import Model
from dcjax._predict.inference import mean_latents
from dcjax._runtime.arrays import as_working
from dcjax._runtime.compiling import compiled
from dcjax._runtime.processes import on_host
from dcjax._runtime.reporting import progress
from dcjax._uq.design import sobol_normals
from dcjax._uq.distributions import LEAST_TAIL, QuantileFunction
from dcjax._uq.likelihood import at_each, log_likelihoods, whitened
from dcjax._uq.measurements import Measurement

# SciPy's quantile functions cannot be traced, so they are tabulated at these normal scores.
SCORES = np.linspace(ndtri(LEAST_TAIL), -ndtri(LEAST_TAIL), 4097)
SCREENED, STARTS, MOST_ROUNDS, MOST_EVALUATIONS = 256, 16, 6, 60
# A mode with less mass than the greatest, by this logarithm, is dropped.
NEGLIGIBLE = 12.0


class Problem(NamedTuple):
    """An inverse problem."""

    model: Model
    measurement: Measurement
    quantiles: Float[Any, "inputs scores"]

    def inputs(self, u: Float[Array, " inputs"]) -> Float[Array, " inputs"]:
        """In the user's units. A category's quantiles are steps."""
        scores = SCORES.astype(u.dtype)
        steps = jnp.take_along_axis(self.quantiles, jnp.searchsorted(scores[:-1], u)[:, None], 1)[:, 0]
        return jnp.where(self.is_category, steps, jax.vmap(jnp.interp, (0, None, 0))(u, scores, self.quantiles))

    @property
    def is_category(self) -> Bool[np.ndarray, " inputs"]:
        """Along which the likelihood has no slope."""
        return self.model.plan.schema.inputs.are_categories(len(self.quantiles))

    def within_labels(self, u: Float[np.ndarray, " inputs"]) -> Float[np.ndarray, "2 inputs"]:
        """The prior's mean and deviation along each category, given its label there. Otherwise the point, and one."""
        own = self.quantiles[np.arange(len(u)), np.searchsorted(SCORES[:-1], u)]
        weights = (self.quantiles == own[:, None]) * np.exp(-(SCORES**2) / 2)
        mean, square = (weights @ SCORES**power / weights.sum(1) for power in (1, 2))
        return np.where(self.is_category, [mean, np.sqrt(abs(square - mean**2)) + 1e-3], [u, np.ones_like(u)])

    def log_density(self, u: Float[Array, " inputs"]) -> Float[Array, ""]:
        """Of the posterior, up to a constant."""
        return log_likelihoods(self.model, self.inputs(u)[None], self.measurement)[0] - jnp.sum(u**2) / 2


def tabulated(quantiles: QuantileFunction, inputs: int) -> Float[np.ndarray, "inputs scores"]:
    """For a `Problem`."""
    return as_working(quantiles(np.outer(ndtr(SCORES), np.ones(inputs))).T)


class Mode(NamedTuple):
    """Laplace's approximation."""

    centre: Float[np.ndarray, " inputs"]
    covariance: Float[np.ndarray, "inputs inputs"]
    log_mass: float
    squares: float
    """Of the whitened misses at the centre, and of the centre itself."""
    readings: float

    def distances(self, u: Float[np.ndarray, "*m inputs"]) -> Float[np.ndarray, "*m"]:
        """Squared, in its own metric."""
        return np.sum((u - self.centre) @ np.linalg.inv(self.covariance) * (u - self.centre), axis=-1)


@compiled()
def _emulated(problem: Problem, u: Float[Array, " inputs"]) -> tuple[Gaussian, Float[Array, ""]]:
    field = at_each(problem.model, problem.inputs(u)[None], lambda field: field)
    return jax.tree.map(lambda leaf: leaf[0], field), problem.log_density(u)


@compiled()
def _linearised(
    problem: Problem, u: Float[Array, " inputs"], field: Gaussian, trust: Float[Array, ""]
) -> tuple[Float[Array, "rows 1+inputs"], Float[Array, ""]]:
    """The whitened misses and their derivatives, reduced to a triangle, and the number of readings.

    The covariance is that of a field at another input, with the emulator's own part scaled by `trust`.
    """

    def misses(u: Array) -> tuple[Array, Array]:
        mean = problem.model.decoder.draws(mean_latents(problem.model, problem.inputs(u)[None]))[0]
        return mean, mean - problem.measurement.readings

    slopes, miss = jax.jacfwd(misses, has_aux=True)(u)
    field = Gaussian(field.mean, trust**2 * field.independent, trust * field.factors)
    rows, _, count = whitened(problem.measurement, field, jnp.concatenate([miss[None], jnp.moveaxis(slopes, -1, 0)]))
    prior = jnp.column_stack([u, jnp.eye(len(u), dtype=u.dtype)])
    return jnp.linalg.qr(jnp.vstack([rows.T, prior]), mode="r"), count


def _triangle(problem: Problem, u: np.ndarray, field: Gaussian, trust: float) -> Float[np.ndarray, "rows 1+inputs"]:
    return on_host(_linearised(problem, as_working(u), field, as_working(trust))[0]).astype(float)


def _least_squares(problem: Problem, start: np.ndarray, field: Gaussian, trust: float) -> Float[np.ndarray, " inputs"]:
    """The labels stay as they are."""
    free = np.eye(len(start))[~problem.is_category]
    held = start * problem.is_category

    @lru_cache(1)
    def at(u: tuple[float, ...]) -> np.ndarray:
        return _triangle(problem, held + u @ free, field, trust)

    if not len(free):
        return start
    # Each step needs only the inner products of the misses and the derivatives, which the triangle keeps.
    found = least_squares(
        lambda u: at(tuple(u))[:, 0],
        (free @ start).clip(SCORES[1], SCORES[-2]),
        lambda u: at(tuple(u))[:, 1:] @ free.T,
        bounds=(SCORES[0], SCORES[-1]),
        max_nfev=MOST_EVALUATIONS,
    )
    return held + found.x @ free


def _mode_from(problem: Problem, start: Float[np.ndarray, " inputs"], any_field: Gaussian) -> Mode:
    """By least squares with the noise alone, and then with the emulator's error where that has led."""
    start, deviations = problem.within_labels(start)
    rough = _least_squares(problem, start, any_field, 0)
    centre = _least_squares(problem, rough, _emulated(problem, as_working(rough))[0], 1)
    field, log_density = _emulated(problem, as_working(centre))
    triangle, count = (
        on_host(part).astype(float) for part in _linearised(problem, as_working(centre), field, as_working(1))
    )
    factor = deviations[:, None] * np.linalg.inv(np.linalg.qr(triangle[:, 1:], mode="r"))
    log_mass = float(on_host(log_density)) + np.linalg.slogdet(factor)[1]
    return Mode(centre, factor @ factor.T, log_mass, triangle[0, 0] ** 2, float(count))


def find_modes(problem: Problem, rng: np.random.Generator) -> list[Mode]:
    """The greatest first. Half of the starts fit best, and half fill the prior. They go on until they find no more."""
    u = sobol_normals(SCREENED, len(problem.quantiles), rng)
    field = _emulated(problem, as_working(u[0]))[0]
    best = np.argsort([abs(_triangle(problem, one, field, 0)[0, 0]) for one in progress(u, "screening")])
    order = list(dict.fromkeys(np.column_stack([best, np.arange(SCREENED)]).ravel()))
    modes: list[Mode] = []
    for first in progress(range(0, MOST_ROUNDS * STARTS, STARTS), "finding modes"):
        earlier = {id(mode) for mode in modes}
        for row in order[first : first + STARTS]:
            new = _mode_from(problem, u[row], field)
            if all(max(mode.distances(new.centre), new.distances(mode.centre)) > 1 for mode in modes):
                modes.append(new)
        modes.sort(key=lambda mode: -mode.log_mass)
        modes = [mode for mode in modes if mode.log_mass >= modes[0].log_mass - NEGLIGIBLE]
        if all(id(mode) in earlier for mode in modes):
            break
    return modes
