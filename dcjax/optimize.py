"""Bounded minimisation of a pytree. The one file that knows jaxopt and optax."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
    import jaxopt

ValueAndGradient = Callable[[PyTree], tuple[Any, PyTree]]
LINE_SEARCH_STEPS = 6
PATIENCE = 10


class Outcome(NamedTuple):
    """Where an optimiser stopped."""

    params: PyTree
    loss: Any
    iterations: Any
    converged: Any


def minimise_on_host(
    objective: ValueAndGradient, start: PyTree, bounds: tuple[PyTree, PyTree], iterations: int, tolerance: float
) -> Outcome:
    """L-BFGS-B through jaxopt's SciPy wrapper, until an iteration gains less than `tolerance`.

    The parameters should be scaled to unit curvature.
    """
    first, first_gradient = objective(start)
    best = Outcome(start, first, 0, False)

    def gain(params: PyTree) -> tuple[Any, PyTree]:
        nonlocal best
        params = jax.tree.map(np.asarray, params)
        unmoved = all(jax.tree.leaves(jax.tree.map(np.array_equal, params, start)))
        value, gradient = (first, first_gradient) if unmoved else objective(params)
        if value < best.loss:
            best = best._replace(params=params, loss=value)
        # SciPy's test on the value is relative, so it sees the change from the start. It cannot back off from inf.
        return min(value - first, 1e6), gradient

    options = {"ftol": tolerance, "gtol": 0.0, "maxls": LINE_SEARCH_STEPS}
    solver = jaxopt.ScipyBoundedMinimize(
        fun=gain, value_and_grad=True, jit=False, method="l-bfgs-b", maxiter=iterations, options=options
    )
    state = solver.run(start, bounds).state
    # Status 1 is the iteration limit. Status 2 is a line search that rounding has left nothing to gain.
    return best._replace(iterations=max(1, state.iter_num), converged=state.status != 1 and np.isfinite(best.loss))


def _differentiable(objective: ValueAndGradient) -> Callable[[Array], Array]:
    """A function that `jax.grad` differentiates by the objective's own gradient."""
    value = jax.custom_vjp(lambda params: objective(params)[0])
    value.defvjp(objective, lambda gradient, scale: (scale * gradient,))
    return value


def minimise_traced(
    objective: ValueAndGradient,
    start: PyTree,
    bounds: tuple[PyTree, PyTree],
    iterations: int,
    tolerance: float,
    optimizer: Any = None,
) -> Outcome:
    """jaxopt's traceable L-BFGS-B, or a projected optax optimiser. Returns the best point it met."""
    flat, unflatten = ravel_pytree(start)
    lower, upper = (ravel_pytree(side)[0] for side in bounds)

    def flat_objective(params: Array) -> tuple[Array, Array]:
        value, gradient = objective(unflatten(params))
        return value, ravel_pytree(gradient)[0]

    flat = jnp.clip(flat, lower, upper)
    stepper = _lbfgsb_stepper if optimizer is None else _optax_stepper
    state, step = stepper(flat_objective, flat, lower, upper, optimizer)
    # A first-order method may climb for a while before it gains.
    patience = 2 if optimizer is None else PATIENCE

    def advance(carry: tuple) -> tuple:
        params, state, best, idle = carry
        params, state, seen, value = step(params, state)
        better = value < best.loss
        idle = jnp.where(value < best.loss - tolerance, 0, idle + 1)
        loss = jnp.where(better, value, best.loss)
        done = (idle >= patience) & jnp.isfinite(loss)
        return params, state, Outcome(jnp.where(better, seen, best.params), loss, best.iterations + 1, done), idle

    worst = Outcome(flat, jnp.asarray(jnp.inf, flat.dtype), 0, False)
    carry = (flat, state, worst, 0)
    best = jax.lax.while_loop(lambda c: (c[2].iterations < iterations) & ~c[2].converged, advance, carry)[2]
    return best._replace(params=unflatten(best.params))


def _lbfgsb_stepper(
    objective: ValueAndGradient, start: Array, lower: Array, upper: Array, _: None
) -> tuple[Any, Callable]:
    solver = jaxopt.LBFGSB(
        fun=objective, value_and_grad=True, maxls=LINE_SEARCH_STEPS, linesearch="backtracking", implicit_diff=False
    )

    @jax.default_matmul_precision("highest")  # On a TPU, jaxopt's own products would be in bfloat16.
    def step(params: Array, state: Any) -> tuple:
        moved, after = solver.update(params, state, (lower, upper))
        # jaxopt takes a step even when its line search fails or meets NaN.
        fell = after.value < state.value
        params, state = jax.tree.map(lambda new, old: jnp.where(fell, new, old), (moved, after), (params, state))
        return params, state, params, state.value

    return solver.init_state(start, (lower, upper)), step


def _optax_stepper(
    objective: ValueAndGradient, start: Array, lower: Array, upper: Array, optimizer: Any
) -> tuple[Any, Callable]:
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer is a {type(optimizer).__name__}; pass an optax optimiser, such as optax.adam(0.05)."
        )
    optimizer = optax.with_extra_args_support(optimizer)
    value_fn = _differentiable(objective)

    def step(params: Array, state: Any) -> tuple:
        value, gradient = objective(params)
        change, state = optimizer.update(
            gradient, state, params, value=value, grad=gradient, value_fn=lambda p: value_fn(jnp.clip(p, lower, upper))
        )
        return jnp.clip(params + change, lower, upper), state, params, value

    return optimizer.init(start), step


def minimise_in_batches(
    loss: Callable[[Array, Any], Array], start: Array, bounds: tuple[Array, Array], batches: Any, rate: float
) -> Array:
    """Projected Adam with a decaying rate, one step for each batch. Steps with a non-finite gradient are skipped."""
    import optax

    steps = len(jax.tree.leaves(batches)[0])
    optimizer = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(rate, steps)), steps)

    def step(carry: tuple, batch: Any) -> tuple[tuple, None]:
        params, state = carry
        change, state = optimizer.update(jax.grad(loss)(params, batch), state)
        return (jnp.clip(params + change, *bounds), state), None

    return jax.lax.scan(step, (start, optimizer.init(start)), batches)[0][0]
