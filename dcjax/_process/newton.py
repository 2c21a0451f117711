"""Damped Newton steps on one process's loss (Levenberg, 1944; Marquardt, 1963), from a few starts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcjax._process.kernel import Kernel
from dcjax._process.likelihood import Evaluation, Factorisation, TrainingSet, evaluate, worthwhile_fall
from dcjax._process.priors import Prior, starting_points
from dcjax._runtime.arrays import as_working, namespace, ratio
from dcjax._runtime.loops import either, map_rows, repeat_while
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

    taken: Any
    best: Evaluation
    damping: Float[Any, ""]
    stretch: Float[Any, ""]
    theta: Float[Any, " p"]
    """The next point to try."""
    promise: Float[Any, ""]
    """The fall in the loss that the quadratic model expects there."""


def _next_point(best: Evaluation, damping: Any, stretch: Any, prior: Prior) -> tuple[Float[Any, " p"], Float[Any, ""]]:
    """A step within the bounds, and its promise."""
    xp = namespace(best)
    at_bound = xp.where(best.gradient > 0, best.theta <= prior.lower, best.theta >= prior.upper)
    free = (~at_bound).astype(best.theta.dtype)
    ridge = damping * (1 + 1e-3 * xp.diag(best.curvature))
    step = -xp.linalg.solve(best.curvature * xp.outer(free, free) + xp.diag(ridge), best.gradient * free)
    promise = -(step * best.gradient).sum() / 2
    step *= xp.minimum(stretch, ratio(LONGEST_STEP, abs(step).max()))
    # A failed factorisation has no gradient to follow, but more noise mends it.
    sound, more_noise = xp.isfinite(best.factorisation.loss), np.arange(len(step)) == len(step) - 1
    step = xp.where(sound, step, (2 * LONGEST_STEP * more_noise).astype(step.dtype))
    return xp.clip(best.theta + step, prior.lower, prior.upper), xp.where(sound, promise, xp.inf)


def _worst(kernel: Kernel, data: TrainingSet) -> Evaluation:
    """An evaluation on which any other improves."""
    xp, runs, size = namespace(kernel, data), len(data.live), len(kernel.theta)
    nothing = Factorisation(np.inf, xp.zeros((runs, runs)), data.live, data.targets)
    return as_working(Evaluation(kernel.theta, nothing, xp.zeros(size), xp.zeros((size, size))))


def newton(kernel: Kernel, data: TrainingSet, steps: int) -> Evaluation:
    """The best point of up to `steps` steps."""
    xp = namespace(kernel, data)

    def unfinished(search: _Search) -> Any:
        return (search.taken <= steps) & (search.promise > worthwhile_fall(data)) & (search.damping < 1e4)

    def attempt(search: _Search) -> _Search:
        taken, best, damping, stretch, theta, _ = search
        trial, moved = evaluate(kernel._replace(theta=theta), data), theta - best.theta
        better = trial.factorisation.loss <= best.factorisation.loss
        short = (taken > 0) & ((trial.gradient * moved).sum() < STILL_STEEP * (best.gradient * moved).sum())
        best = either(better, trial, best)
        # Marquardt's schedule: less damping after a success, and much more after a failure.
        damping = xp.where(better, xp.maximum(damping / 3, 0.01), xp.where(stretch > 1, damping, damping * 6 + 0.3))
        stretch = xp.where(better, xp.clip(xp.where(short, 2 * stretch, stretch / 2), 1, MOST_STRETCH), 1)
        return _Search(taken + 1, best, damping, stretch, *_next_point(best, damping, stretch, data.prior))

    damping, stretch, promise = as_working((3, 1, np.inf))
    theta = xp.clip(kernel.theta, data.prior.lower, data.prior.upper)
    return repeat_while(
        xp, unfinished, attempt, _Search(0, _worst(kernel, data), damping, stretch, theta, promise)
    ).best


def some_rows(runs: int, count: int) -> Int[np.ndarray, " rows"]:
    """A fixed random subset. Unlike a space-filling one, it has the close pairs that reveal noise."""
    return np.sort(np.random.default_rng(0).permutation(runs)[:count])


def subset(data: TrainingSet, rows: Int[np.ndarray, " rows"]) -> TrainingSet:
    """The training set on some of its runs."""
    names = ("points", "targets", "live", "known_noise")
    return data._replace(**{name: padded(getattr(data, name)[rows], bucket(len(rows))) for name in names})


def screen(kernel: Kernel, data: TrainingSet, runs: int) -> Evaluation:
    """The best of a few starts, followed to its optimum on a subset of the runs."""
    data = subset(data, some_rows(runs, SCREENING_RUNS))
    starts = starting_points(kernel, data.points.shape[1])
    tried = map_rows(lambda theta: newton(kernel._replace(theta=theta), data, SCREENING_STEPS), starts)
    return newton(kernel._replace(theta=tried.theta[tried.factorisation.loss.argmin()]), data, NEWTON_STEPS)
