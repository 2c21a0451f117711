"""Damped Newton steps on one process's loss (Levenberg, 1944; Marquardt, 1963): the start of the joint run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dcjax._process.curvature import information_root, root_shape, solve_curvature
from dcjax._process.likelihood import Process, differentiated, worthwhile_fall
from dcjax._process.priors import Prior

# In the logarithm of a hyperparameter. The quadratic model means little beyond a factor of about ten.
LONGEST_STEP = 2.5
# On noise-free data the curvature is overstated. A step that ends with this share of its slope left was too short.
STILL_STEEP = 0.3
MOST_STRETCH = 4


class Evaluation(NamedTuple):
    """The loss at some hyperparameters, with its derivatives."""

    theta: Float[Any, "*batch p"]
    loss: Float[Any, "*batch"]
    gradient: Float[Any, "*batch p"]
    information_root: Float[Any, "*batch rows p"]


class _Search(NamedTuple):
    """The state between steps."""

    taken: Int[Array, ""]
    best: Evaluation
    damping: Float[Array, ""]
    stretch: Float[Array, ""]
    theta: Float[Array, " p"]
    """The next point to try."""
    promise: Float[Array, ""]
    """The fall in the loss that the quadratic model expects there."""


def _next_point(best: Evaluation, damping: Array, stretch: Array, prior: Prior) -> tuple[Array, Array]:
    """A step within the bounds, and its promise."""
    free = jnp.where(best.gradient > 0, best.theta > prior.lower, best.theta < prior.upper)
    ridge = damping * (1 + 1e-3 * (best.information_root**2).sum(0))
    step = jnp.nan_to_num(-solve_curvature(best.information_root, prior, free, ridge, best.gradient))
    promise = -(step @ best.gradient) / 2
    step *= jnp.minimum(stretch, LONGEST_STEP / abs(step).max())
    # A failed factorisation has no gradient to follow, but more noise mends it.
    sound, is_noise = jnp.isfinite(best.loss), jnp.arange(len(step)) == len(step) - 1
    step = jnp.where(sound, step, 2 * LONGEST_STEP * is_noise)
    return jnp.clip(best.theta + step, prior.lower, prior.upper), jnp.where(sound, promise, jnp.inf)


def newton(process: Process, steps: Int[Any, ""], slack: Float[Any, ""], curved: Bool[Any, ""]) -> Evaluation:
    """The best point of up to `steps` steps. It stops once they promise less than `slack` worthwhile falls.

    With no steps and not `curved` it gives the loss and its gradient alone, so one program serves all of training.
    """
    prior, theta = process.data.prior, process.kernel.theta
    no_root, zero = jnp.zeros(root_shape(process), theta.dtype), jnp.zeros((), theta.dtype)

    def attempt(search: _Search) -> _Search:
        taken, best, damping, stretch, theta, _ = search
        loss, gradient, matrix = differentiated(process.at(theta))
        better, moved = loss <= best.loss, theta - best.theta
        root = jax.lax.cond(curved & better, lambda: information_root(process.at(theta), matrix), lambda: no_root)
        short = (taken > 0) & (gradient @ moved < STILL_STEEP * (best.gradient @ moved))
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), Evaluation(theta, loss, gradient, root), best)
        # Marquardt's schedule: less damping after a success, and much more after a failure.
        damping = jnp.where(better, jnp.maximum(damping / 3, 0.01), jnp.where(stretch > 1, damping, damping * 6 + 0.3))
        stretch = jnp.where(better, jnp.clip(jnp.where(short, 2 * stretch, stretch / 2), 1, MOST_STRETCH), 1)
        return _Search(taken + 1, best, damping, stretch, *_next_point(best, damping, stretch, prior))

    def unfinished(search: _Search) -> Array:
        promising = search.promise > slack * worthwhile_fall(process.data)
        return (search.taken <= steps) & promising & (search.damping < 1e4)

    theta = jnp.clip(theta, prior.lower, prior.upper)
    worst = Evaluation(theta, zero + jnp.inf, jnp.zeros_like(theta), no_root)
    first = _Search(jnp.zeros((), int), worst, damping=zero + 3, stretch=zero + 1, theta=theta, promise=zero + jnp.inf)
    return jax.lax.while_loop(unfinished, attempt, first).best
