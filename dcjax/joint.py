"""One optimisation of one pytree: the hyperparameters of every process at every level."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax.candidates import Process
from dcjax.host import as_working, in_parallel
from dcjax.optimize import Outcome, minimise_on_host, minimise_traced
from dcjax.process import Evaluation, Kernel, Problem, evaluate
from dcjax.starts import newton

# The fall in the loss, for each process, that is worth another joint iteration.
JOINT_TOLERANCE = 0.02
Batch = tuple[Kernel, Problem]


def _units(curvature: Float[Any, "*batch p p"]) -> Float[Any, "*batch p"]:
    """Steps of about one posterior deviation, so that L-BFGS-B sees unit curvature along each axis."""
    return (1 + curvature.diagonal(axis1=-2, axis2=-1)) ** -0.5


def _evaluate_all(thetas: Sequence[Array], batches: Sequence[Batch]) -> list[Evaluation]:
    # A loop, not vmap: batched Cholesky factorisations inside an optimiser can deadlock the CPU backend.
    return [
        jax.lax.map(lambda one: evaluate(*one)._replace(whiten=None), (kernel._replace(theta=theta), problem))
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
    tolerance = JOINT_TOLERANCE * sum(len(origin) for origin in origins)
    outcome = minimise_traced(
        objective, jax.tree.map(jnp.zeros_like, origins), (lower, upper), iterations, tolerance, optimizer
    )
    return outcome._replace(params=thetas(outcome.params))


def stack(processes: Sequence[Process]) -> Batch:
    """The kernels and problems of one level, along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *((p.kernel, p.problem) for p in processes))


def train_jointly(levels: Sequence[Sequence[Process]], iterations: int, optimizer: Any) -> Outcome:
    """The joint run, driven from Python through the program that the starts have already compiled."""
    batches = [stack(level) for level in levels]
    if optimizer is not None:
        return jax.device_get(train_traced(batches, iterations, optimizer))
    processes, cuts = [process for level in levels for process in level], np.cumsum([len(level) for level in levels])

    def evaluate_at(thetas: Sequence[np.ndarray]) -> tuple[float, list[np.ndarray], list[np.ndarray]]:
        jobs = zip(processes, (theta for level in as_working(thetas) for theta in level), strict=True)
        found = list(
            in_parallel(
                lambda job: newton(job[0].kernel._replace(theta=job[1]), job[0].problem, 0)[:4], jobs, "training"
            )
        )
        by_level = [found[start:stop] for start, stop in zip([0, *cuts], cuts, strict=False)]
        gradients, curvatures = ([np.stack([one[part] for one in level]) for level in by_level] for part in (2, 3))
        return sum(float(one[1]) for one in found), gradients, curvatures

    origins = [kernel.theta for kernel, _ in batches]
    at_start = evaluate_at(origins)
    units = [_units(curvature) for curvature in at_start[2]]

    def thetas(steps: list[np.ndarray]) -> list[np.ndarray]:
        return [origin + unit * step for origin, unit, step in zip(origins, units, steps, strict=True)]

    def objective(steps: list[np.ndarray]) -> tuple[float, list[np.ndarray]]:
        loss, gradients, _ = evaluate_at(thetas(steps)) if any(step.any() for step in steps) else at_start
        return loss, [gradient * unit for gradient, unit in zip(gradients, units, strict=True)]

    lower = [(problem.lower - kernel.theta) / unit for (kernel, problem), unit in zip(batches, units, strict=True)]
    upper = [(problem.upper - kernel.theta) / unit for (kernel, problem), unit in zip(batches, units, strict=True)]
    start = [np.zeros_like(origin) for origin in origins]
    outcome = minimise_on_host(objective, start, (lower, upper), iterations, JOINT_TOLERANCE * len(processes))
    return outcome._replace(params=as_working(thetas(outcome.params)))
