"""Damped Newton steps on one process's loss (Levenberg, 1944; Marquardt, 1963), from a few starts."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcjax._process.curvature import curvature_diagonal, solve_curvature
from dcjax._process.kernel import Kernel
from dcjax._process.likelihood import Evaluation, TrainingSet, evaluate, no_information, worthwhile_fall
from dcjax._process.priors import Prior, starting_points
from dcjax._runtime.arrays import namespace, ratio
from dcjax._runtime.loops import each_while
from dcjax._runtime.padding import bucket, padded

NEWTON_STEPS = 40
# In the logarithm of a hyperparameter. The quadratic model means little beyond a factor of about ten.
LONGEST_STEP = 2.5
# On noise-free data the curvature is overstated. A step that ends with this share of its slope left was too short.
STILL_STEEP = 0.3
MOST_STRETCH = 4
# The starts are compared on this many runs and after this many steps, which costs less than one step on hundreds.
SCREENING_RUNS = 72
SCREENING_STEPS = 3


class _Search(NamedTuple):
    """The state between steps."""

    taken: Float[Any, "*batch"]
    best: Evaluation
    damping: Float[Any, "*batch"]
    stretch: Float[Any, "*batch"]
    theta: Float[Any, "*batch p"]
    """The next point to try."""
    promise: Float[Any, "*batch"]
    """The fall in the loss that the quadratic model expects there."""


def _next_point(best: Evaluation, damping: Any, stretch: Any, prior: Prior) -> tuple[Any, Any]:
    """A step within the bounds, and its promise."""
    xp = namespace(best)
    free = ~xp.where(best.gradient > 0, best.theta <= prior.lower, best.theta >= prior.upper)
    ridge = damping[..., None] * (1 + 1e-3 * curvature_diagonal(best.information, prior))
    step = -solve_curvature(best.information, prior, free, ridge, best.gradient)
    promise = -(step * best.gradient).sum(-1) / 2
    step *= xp.minimum(stretch, ratio(LONGEST_STEP, abs(step).max(-1)))[..., None]
    # A failed factorisation has no gradient to follow, but more noise mends it.
    sound, more_noise = xp.isfinite(best.loss), np.zeros(step.shape[-1], step.dtype)
    more_noise[-1] = 2 * LONGEST_STEP
    step = xp.where(sound[..., None], step, more_noise)
    return xp.clip(best.theta + step, prior.lower, prior.upper), xp.where(sound, promise, xp.inf)


def _attempt(process: tuple[Kernel, TrainingSet], search: _Search) -> _Search:
    xp, (kernel, data), (taken, best, damping, stretch, theta, _) = namespace(search), process, search
    trial, moved = evaluate(kernel._replace(theta=theta), data), theta - best.theta
    better = trial.loss <= best.loss
    short = (taken > 0) & ((trial.gradient * moved).sum(-1) < STILL_STEEP * (best.gradient * moved).sum(-1))
    best = jax.tree.map(lambda new, old: xp.where(better, new.T, old.T).T, trial, best)
    # Marquardt's schedule: less damping after a success, and much more after a failure.
    damping = xp.where(better, xp.maximum(damping / 3, 0.01), xp.where(stretch > 1, damping, damping * 6 + 0.3))
    stretch = xp.where(better, xp.clip(xp.where(short, 2 * stretch, stretch / 2), 1, MOST_STRETCH), 1)
    return _Search(taken + 1, best, damping, stretch, *_next_point(best, damping, stretch, data.prior))


def newton(kernels: Kernel, data: TrainingSet, steps: int) -> Evaluation:
    """For each of a stack of processes, the best point of up to `steps` steps."""

    def unfinished(process: tuple[Kernel, TrainingSet], search: _Search) -> Any:
        return (search.taken <= steps) & (search.promise > worthwhile_fall(process[1])) & (search.damping < 1e4)

    xp = namespace(kernels, data)
    theta, zero = xp.clip(kernels.theta, data.prior.lower, data.prior.upper), xp.zeros_like(data.columns)
    worst = Evaluation(theta, zero + np.inf, xp.zeros_like(theta), no_information(kernels, data))
    start = _Search(taken=zero, best=worst, damping=zero + 3, stretch=zero + 1, theta=theta, promise=zero + np.inf)
    return each_while(unfinished, _attempt, (kernels, data), start).best


def some_rows(runs: int, count: int) -> Int[np.ndarray, " rows"]:
    """A fixed random subset. Unlike a space-filling one, it has the close pairs that reveal noise."""
    return np.sort(np.random.default_rng(0).permutation(runs)[:count])


def subset(data: TrainingSet, rows: Int[np.ndarray, " rows"]) -> TrainingSet:
    """A stack of training sets on some of their runs."""
    names, shape = ("points", "targets", "live", "known_noise"), (len(data.live), bucket(len(rows)))
    return data._replace(**{name: padded(getattr(data, name)[:, rows], *shape) for name in names})


def best_of(starts: Float[Any, "kernels starts p"], kernels: Kernel, data: TrainingSet, steps: int) -> Any:
    """Each process's hyperparameters after these steps from the start that does best."""
    count, each, size = starts.shape
    kernels, data = jax.tree.map(lambda leaf: leaf.repeat(each, axis=0), (kernels, data))
    tried = newton(kernels._replace(theta=starts.reshape(-1, size)), data, steps)
    return tried.theta.reshape(starts.shape)[np.arange(count), tried.loss.reshape(count, each).argmin(1)]


def screen(kernels: Kernel, data: TrainingSet, runs: int) -> Evaluation:
    """The best of a few starts, followed to its optimum on a subset of the runs."""
    data = subset(data, some_rows(runs, SCREENING_RUNS))
    theta = best_of(starting_points(kernels, data.points.shape[2]), kernels, data, SCREENING_STEPS)
    return newton(kernels._replace(theta=theta), data, NEWTON_STEPS)
