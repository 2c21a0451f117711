"""One optimisation of one pytree: the hyperparameters of every process at every level."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax.candidates import Process
from dcjax.host import as_working, in_parallel
from dcjax.optimize import Outcome, minimise_on_host, minimise_traced
from dcjax.process import Evaluation, Kernel, Problem, evaluate, worthwhile_gain
from dcjax.starts import evaluated, moved_to

# Rounding alone moves a float32 loss by about this many times the tolerance that float64 is held to.
FLOAT32_SLACK = 10
Batch = tuple[Kernel, Problem]


def _tolerance(problems: Sequence[Problem]) -> Float[Any, ""]:
    """The fall in the summed loss that is worth another joint iteration."""
    slack = FLOAT32_SLACK if problems[0].points.dtype == np.float32 else 1
    return slack * sum(worthwhile_gain(problem).sum() for problem in problems)


def _units(curvature: Float[Any, "*batch p p"]) -> Float[Any, "*batch p"]:
    """Steps of about one posterior deviation, so that L-BFGS-B sees unit curvature along each axis."""
    return (1 + curvature.diagonal(axis1=-2, axis2=-1)) ** -0.5


def _evaluate_all(thetas: Sequence[Array], batches: Sequence[Batch]) -> list[Evaluation]:
    # A loop, not vmap: batched Cholesky factorisations inside an optimiser can deadlock the CPU backend.
    return [
        jax.lax.map(
            lambda one: evaluate(*one)._replace(whiten=None, alpha=None), (kernel._replace(theta=theta), problem)
        )
        for theta, (kernel, problem) in zip(thetas, batches, strict=True)
    ]


@jax.jit
def joint_loss(thetas: Sequence[Array], batches: Sequence[Batch]) -> tuple[Float[Array, ""], list[Array]]:
    """The summed loss and its gradient, for a stack of hyperparameters and a batch of problems at each level."""
    evaluations = _evaluate_all(thetas, batches)
    return jnp.stack([e.loss.sum() for e in evaluations]).sum(), [e.gradient for e in evaluations]


@partial(jax.jit, static_argnames=("iterations", "optimizer"))
def train_traced(batches: Sequence[Batch], iterations: int, optimizer: Any = None) -> Outcome:
    """The joint run as one compiled program."""
    origins = [kernel.theta for kernel, _ in batches]
    units = [_units(e.curvature) for e in _evaluate_all(origins, batches)]

    def thetas(steps: list[Array]) -> list[Array]:
        return jax.tree.map(lambda origin, unit, step: origin + unit * step, origins, units, steps)

    def objective(steps: list[Array]) -> tuple[Array, list[Array]]:
        loss, gradients = joint_loss(thetas(steps), batches)
        return loss, jax.tree.map(jnp.multiply, gradients, units)

    lower = [(problem.lower - kernel.theta) / unit for (kernel, problem), unit in zip(batches, units, strict=True)]
    upper = [(problem.upper - kernel.theta) / unit for (kernel, problem), unit in zip(batches, units, strict=True)]
    tolerance = _tolerance([problem for _, problem in batches])
    outcome = minimise_traced(
        objective, jax.tree.map(jnp.zeros_like, origins), (lower, upper), iterations, tolerance, optimizer
    )
    return outcome._replace(params=thetas(outcome.params))


def stack(processes: Sequence[Process]) -> Batch:
    """The kernels and problems of one level, along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *((p.kernel, p.problem) for p in processes))


def train_jointly(levels: Sequence[Sequence[Process]], iterations: int, optimizer: Any) -> Outcome:
    """The joint run, driven from Python through the program that the starts have already compiled.

    The outcome's parameters are the trained processes.
    """

    def moved(thetas: Sequence[Float[np.ndarray, "_ _"]]) -> list[list[Process]]:
        pairs = zip(levels, as_working(thetas), strict=True)
        return [list(map(moved_to, level, theta)) for level, theta in pairs]

    def evaluate_all(levels: Sequence[Sequence[Process]]) -> list[list[Process]]:
        found = iter(list(in_parallel(evaluated, [p for level in levels for p in level], "training")))
        return [[p._replace(last=next(found)) for p in level] for level in levels]

    def each(function: Callable[..., np.ndarray], *trees: Sequence) -> list[np.ndarray]:
        return [np.stack(list(map(function, *level))) for level in zip(*trees, strict=True)]

    if optimizer is not None:
        outcome = jax.device_get(train_traced([stack(level) for level in levels], iterations, optimizer))
        return outcome._replace(params=moved(outcome.params))
    levels = evaluate_all(levels)
    units, best, least = each(lambda p: _units(p.last.curvature), levels), levels, np.inf

    def objective(steps: list[np.ndarray]) -> tuple[float, list[np.ndarray]]:
        nonlocal best, least
        trial = evaluate_all(moved(each(lambda p, unit, step: p.kernel.theta + unit * step, levels, units, steps)))
        loss = sum(float(losses.sum(dtype=float)) for losses in each(lambda p: p.last.loss, trial))
        if loss < least:
            best, least = trial, loss
        return loss, each(lambda p, unit: p.last.gradient * unit, trial, units)

    lower = each(lambda p, unit: (p.problem.lower - p.kernel.theta) / unit, levels, units)
    upper = each(lambda p, unit: (p.problem.upper - p.kernel.theta) / unit, levels, units)
    tolerance = float(_tolerance([p.problem for level in levels for p in level]))
    outcome = minimise_on_host(objective, [0 * unit for unit in units], (lower, upper), iterations, tolerance)
    return outcome._replace(params=best)
