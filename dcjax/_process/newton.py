"""Damped Newton steps on one process's loss (Levenberg, 1944; Marquardt, 1963), from a few starts."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcjax import gp
from dcjax._process.kernel import Kernel
from dcjax._process.likelihood import Evaluation, TrainingSet, evaluate, worthwhile_fall
from dcjax._process.priors import Prior, starting_points
from dcjax._runtime.arrays import possibly
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.padding import bucket, padded
from dcjax._runtime.threads import map_rows
from dcjax.kernels import SQUARED_EXPONENTIAL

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
    damping: Float[Array, ""]
    stretch: Float[Array, ""]
    theta: Float[Array, " p"]
    """The next point to try."""
    promise: Float[Array, ""]
    """The fall in the loss that the quadratic model expects there."""


def _next_point(best: Evaluation, damping: Array, stretch: Array, prior: Prior) -> tuple[Array, Array]:
    """A step within the bounds, and its promise."""
    at_bound = jnp.where(best.gradient > 0, best.theta <= prior.lower, best.theta >= prior.upper)
    free = (~at_bound).astype(best.theta.dtype)
    ridge = damping * (1 + 1e-3 * jnp.diag(best.curvature))
    step = -gp.solve(gp.factorise(best.curvature * jnp.outer(free, free) + jnp.diag(ridge)), best.gradient * free)[1]
    promise = -jnp.sum(step * best.gradient) / 2
    step *= jnp.minimum(stretch, LONGEST_STEP / jnp.abs(step).max())
    # A failed factorisation has no gradient to follow, but more noise mends it.
    sound = jnp.isfinite(best.factorisation.loss)
    step = jnp.where(sound, step, jnp.zeros_like(step).at[-1].set(2 * LONGEST_STEP))
    return jnp.clip(best.theta + step, prior.lower, prior.upper), jnp.where(sound, promise, jnp.inf)


def descend(kernel: Kernel, data: TrainingSet, steps: int | Array) -> Evaluation:
    """Up to `steps` steps. With none it only evaluates, in the same compiled program."""

    def unfinished(search: _Search) -> Array:
        return (search.taken <= steps) & (search.promise > worthwhile_fall(data)) & (search.damping < 1e4)

    def attempt(search: _Search) -> _Search:
        taken, best, damping, stretch, theta, _ = search
        trial, moved = evaluate(kernel._replace(theta=theta), data), theta - best.theta
        better = trial.factorisation.loss <= best.factorisation.loss
        short = (taken > 0) & (jnp.sum(trial.gradient * moved) < STILL_STEEP * jnp.sum(best.gradient * moved))
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        # Marquardt's schedule: less damping after a success, and much more after a failure.
        damping = jnp.where(better, jnp.maximum(damping / 3, 0.01), jnp.where(stretch > 1, damping, damping * 6 + 0.3))
        stretch = jnp.where(better, jnp.clip(jnp.where(short, 2 * stretch, stretch / 2), 1, MOST_STRETCH), 1)
        return _Search(taken + 1, best, damping, stretch, *_next_point(best, damping, stretch, data.prior))

    number = partial(jnp.asarray, dtype=kernel.theta.dtype)
    worst = jax.tree.map(lambda one: jnp.full(one.shape, jnp.inf, one.dtype), jax.eval_shape(evaluate, kernel, data))
    theta = jnp.clip(kernel.theta, data.prior.lower, data.prior.upper)
    start = _Search(0, worst, damping=number(3), stretch=number(1), theta=theta, promise=number(jnp.inf))
    return jax.lax.while_loop(unfinished, attempt, start).best


def _descend_smooth(kernel: Kernel, data: TrainingSet, steps: int) -> Evaluation:
    """`descend`, with the choice of the squared exponential compiled in."""
    return descend(kernel._replace(family=SQUARED_EXPONENTIAL), data, steps)


def newton(kernel: Kernel, data: TrainingSet, steps: int) -> Evaluation:
    """`descend`, for NumPy arrays or tracers."""
    # The paper's model has one column of targets and one family, so this costs it no further program.
    smooth = data.targets.shape[1] == 1 and not possibly(kernel.family != SQUARED_EXPONENTIAL)
    program = _descend_smooth if smooth else descend
    return through_xla(program, kernel, data, steps, rows=len(data.live))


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
