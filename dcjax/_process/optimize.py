"""Bounded minimisation of a pytree. The one file that knows jaxopt and optax."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
    import jaxopt

ValueAndGradient = Callable[[PyTree], tuple[Any, PyTree]]
LINE_SEARCH_STEPS = 12
# Pairs of steps and gradients that L-BFGS-B remembers. Each process needs some of them for itself.
HISTORY = 50
# Each failed trial shrinks the step by this much. jaxopt's own 0.8 needs ten trials for each factor of ten.
BACKTRACKING = 0.25
PATIENCE = 10
# Rounding can stall a line search short of the tolerance. Within this factor of it, the run has converged.
NEARLY = 10
# So has one whose mean gain over this many iterations is within it: what lies further down a curved valley is as good.
WINDOW = 20
# Stands in for a loss that is not finite, from which SciPy's line search cannot back off.
FAILED_TRIAL = 1e6


class Outcome(NamedTuple):
    """Where an optimiser stopped."""

    params: PyTree
    loss: Any
    iterations: Any
    converged: Any
    """Whether both the last gain and the `promised_fall` were within the tolerance. A mere stall does not count."""


class _ConvergedError(Exception):
    """Ends SciPy's run from inside a line search."""


def promised_fall(
    params: Float[Any, " p"], gradient: Float[Any, " p"], lower: Float[Any, " p"], upper: Float[Any, " p"]
) -> Float[Any, ""]:
    """What a Newton step within the bounds would gain at unit curvature. It is zero only at a stationary point."""
    step = (-gradient).clip(lower - params, upper - params)
    return -(step * (gradient + step / 2)).sum()


def _flat(tree: PyTree) -> Float[np.ndarray, " p"]:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)


def minimise_on_host(
    objective: ValueAndGradient, start: PyTree, bounds: tuple[PyTree, PyTree], iterations: int, tolerance: float
) -> Outcome:
    """L-BFGS-B through jaxopt's SciPy wrapper, until less than `tolerance` is gained and promised.

    The parameters should be scaled to unit curvature. Returns the best point it met.
    """
    first, first_gradient = objective(start)
    best, best_gradient = Outcome(start, first, 1, False), first_gradient
    losses = [first]

    def promise() -> float:
        return float(promised_fall(*map(_flat, (best.params, best_gradient, *bounds))))

    def change(params: PyTree) -> tuple[Any, PyTree]:
        nonlocal best, best_gradient
        params = jax.tree.map(np.asarray, params)
        if np.array_equal(_flat(params), _flat(start)):
            return 0.0, first_gradient
        value, gradient = objective(params)
        gained = value < best.loss - tolerance
        if value < best.loss:
            best, best_gradient = best._replace(params=params, loss=value), gradient
        # At each trial, since rounding can keep a line search going at an optimum.
        if not gained and promise() <= tolerance:
            raise _ConvergedError
        return value - first if np.isfinite(value) else FAILED_TRIAL, gradient

    def count_iteration(_: PyTree) -> None:
        nonlocal best
        best = best._replace(iterations=min(best.iterations + 1, iterations))
        losses.append(best.loss)
        if len(losses) > WINDOW and losses[-1 - WINDOW] - best.loss <= WINDOW * NEARLY * tolerance:
            raise _ConvergedError

    if not np.isfinite(first):
        return best._replace(iterations=0)
    # SciPy's own tests are off: `ftol` is relative to the loss, whose zero is arbitrary.
    options = {"ftol": 0.0, "gtol": 0.0, "maxls": LINE_SEARCH_STEPS, "maxcor": HISTORY}
    solver = jaxopt.ScipyBoundedMinimize(
        fun=change,
        value_and_grad=True,
        jit=False,
        method="l-bfgs-b",
        maxiter=iterations,
        options=options,
        callback=count_iteration,
    )
    try:
        at_limit = solver.run(start, bounds).state.status == 1
    except _ConvergedError:
        return best._replace(converged=True)
    return best._replace(converged=bool(not at_limit and promise() <= NEARLY * tolerance))


def _differentiable(objective: ValueAndGradient) -> Callable[[Array], Array]:
    """A function that `jax.grad` differentiates by the objective's own gradient."""
    value = jax.custom_vjp(lambda params: objective(params)[0])
    value.defvjp(objective, lambda gradient, scale: (scale * gradient,))
    return value


class _Search(NamedTuple):
    """The state of `minimise_traced` between iterations."""

    params: Float[Array, " p"]
    state: Any
    best: Outcome
    promise: Float[Array, ""]
    """The promised gain at the best point."""
    idle: Any
    """The iterations since the last one that gained more than the tolerance."""
    stuck: Any
    """Whether the line search found no lower point."""


def minimise_traced(
    objective: ValueAndGradient,
    start: PyTree,
    bounds: tuple[PyTree, PyTree],
    iterations: int,
    tolerance: float,
    optimizer: Any = None,
) -> Outcome:
    """jaxopt's traceable L-BFGS-B, or a projected optax optimiser. It stops as `minimise_on_host` does."""
    flat, unflatten = ravel_pytree(start)
    lower, upper = (ravel_pytree(side)[0] for side in bounds)

    def flat_objective(params: Array) -> tuple[Array, Array]:
        value, gradient = objective(unflatten(params))
        return value, ravel_pytree(gradient)[0]

    flat = jnp.clip(flat, lower, upper)
    stepper = _lbfgsb_stepper if optimizer is None else _optax_stepper
    state, step = stepper(flat_objective, flat, lower, upper, optimizer)
    # A first-order method may climb for a while before it gains.
    patience = 1 if optimizer is None else PATIENCE

    def advance(search: _Search) -> _Search:
        params, state, (seen, value, gradient), stuck = step(search.params, search.state)
        best, better = search.best, value < search.best.loss
        idle = jnp.where(value < best.loss - tolerance, 0, search.idle + 1)
        loss = jnp.where(better, value, best.loss)
        promise = jnp.where(better, promised_fall(seen, gradient, lower, upper), search.promise)
        converged = (idle >= patience) & (promise <= tolerance) | stuck & (promise <= NEARLY * tolerance)
        best = Outcome(jnp.where(better, seen, best.params), loss, best.iterations + 1, converged)
        return _Search(params, state, best, promise, idle, stuck)

    def unfinished(search: _Search) -> Array:
        return (search.best.iterations < iterations) & ~search.best.converged & ~search.stuck

    infinite = jnp.asarray(jnp.inf, flat.dtype)
    first = _Search(flat, state, Outcome(flat, infinite, 0, False), promise=infinite, idle=0, stuck=False)
    best = jax.lax.while_loop(unfinished, advance, first).best
    return best._replace(params=unflatten(best.params))


def _lbfgsb_stepper(
    objective: ValueAndGradient, start: Array, lower: Array, upper: Array, _: None
) -> tuple[Any, Callable]:
    # Armijo's condition alone: Wolfe's may ask for a longer step, which backtracking can never find.
    search = jaxopt.BacktrackingLineSearch(
        objective, value_and_grad=True, maxiter=LINE_SEARCH_STEPS, condition="armijo", decrease_factor=BACKTRACKING
    )
    solver = jaxopt.LBFGSB(
        objective, value_and_grad=True, linesearch=search, linesearch_init="max", implicit_diff=False
    )

    @jax.default_matmul_precision("highest")  # On a TPU, jaxopt's own products would be in bfloat16.
    def step(params: Array, state: Any) -> tuple:
        moved, after = solver.update(params, state, (lower, upper))
        # jaxopt takes a step even when its line search fails or meets NaN.
        fell = after.value < state.value
        params, state = jax.tree.map(lambda new, old: jnp.where(fell, new, old), (moved, after), (params, state))
        return params, state, (params, state.value, state.grad), ~fell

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
        return jnp.clip(params + change, lower, upper), state, (params, value, gradient), False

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
