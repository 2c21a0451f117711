"""Training: Newton's method on each process alone, then one L-BFGS-B run over all of them as one pytree."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from dcjax._estimate.candidates import Processes
from dcjax._process.curvature import curvature_diagonal
from dcjax._process.inducing import minibatches, train_sparse
from dcjax._process.kernel import Kernel
from dcjax._process.likelihood import (
    Evaluation,
    Factorisation,
    TrainingSet,
    evaluate,
    negative_log_posterior,
    worthwhile_fall,
)
from dcjax._process.newton import NEWTON_STEPS, SCREENING_RUNS, newton, screen, some_rows, subset
from dcjax._process.optimize import Outcome, minimise_on_host, minimise_traced
from dcjax._runtime.arrays import as_working, is_traced, namespace, possibly, stop_gradient, working_dtype
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.loops import in_groups, map_rows
from dcjax._runtime.threads import cores, meanwhile

# Rounding alone moves a float32 loss by about this many times the tolerance that float64 is held to.
FLOAT32_SLACK = 10
# Up to this many rows times hyperparameters, a step takes Python longer than it takes XLA.
SMALL_PROCESS = 2500
# Bounds the memory of the processes that take their steps together.
GROUP_VALUES = 2**18
Result = TypeVar("Result")
Batch = tuple[Kernel, TrainingSet]


def _evaluate_first(kernels: Kernel, data: TrainingSet) -> Evaluation:
    return evaluate(*jax.tree.map(lambda leaf: leaf[:1], (kernels, data)))


def _grouped(function: Callable[..., Result], kernels: Kernel, data: TrainingSet, label: str = "training") -> Result:
    """Small processes go together, which shares Python's time among them. Large ones are spread over the cores."""
    (count, size), rows = kernels.theta.shape, data.live.shape[1]
    groups = max(cores() if rows * size > SMALL_PROCESS else 1, -(-count * size * max(size, rows) // GROUP_VALUES))
    return in_groups(function, kernels, data, groups=groups, label=label)


def train_each(processes: Processes, warm: bool = False, label: str = "training") -> Processes:
    """Each process near its own optimum. A warm one starts from the hyperparameters it has."""
    runs, inducing = processes.runs, processes.inducing
    if runs == 1:  # One run says nothing about a kernel.
        return processes

    def train(kernels: Kernel, data: TrainingSet) -> Evaluation:
        if not warm:
            screened = screen(kernels, data, runs)
            if runs <= SCREENING_RUNS:
                return screened
            kernels = kernels._replace(theta=screened.theta)
        return newton(kernels, subset(data, some_rows(runs, runs if inducing is None else len(inducing))), NEWTON_STEPS)

    def in_minibatches(kernel: Kernel, data: TrainingSet) -> Float[Any, " p"]:
        return through_xla(train_sparse, kernel, data, stop_gradient(inducing), minibatches(runs))

    kernels, data = stop_gradient((processes.kernels, processes.data))
    screens_first = inducing is None and runs > SCREENING_RUNS and not (warm or is_traced((kernels, data)))
    # The program for all the runs compiles while the starts are screened on a few.
    with meanwhile(partial(_evaluate_first, kernels, data)) if screens_first else nullcontext():
        last = _grouped(train, kernels, data, label)
    if inducing is not None:
        return processes.at(map_rows(in_minibatches, kernels._replace(theta=last.theta), data, label=label))
    return processes.at(last.theta)._replace(last=last)


def _for_each(function: Callable[..., Result], kernels: Kernel, data: TrainingSet) -> Result:
    return map_rows(function, kernels, data) if is_traced((kernels, data)) else _grouped(function, kernels, data)


def factorised(processes: Processes) -> Factorisation:
    """The factorisations at the processes' hyperparameters. Traced ones are differentiable in the training set."""
    return _for_each(negative_log_posterior, processes.kernels, processes.data)


def _joint_run(batches: list[Batch], first: list[Evaluation | None], iterations: int, optimizer: Any) -> Outcome:
    """The best hyperparameters that it meets."""
    traced, priors = is_traced(batches), [data.prior for _, data in batches]
    start = [found or _for_each(evaluate, *batch) for found, batch in zip(first, batches, strict=True)]
    # In steps of about one posterior deviation, L-BFGS-B sees unit curvature along each axis.
    units = [(1 + curvature_diagonal(one.information, prior)) ** -0.5 for one, prior in zip(start, priors, strict=True)]

    def thetas(steps: list[Any]) -> list[Any]:
        return as_working([found.theta + unit * step for found, unit, step in zip(start, units, steps, strict=True)])

    def in_steps(bounds: list[Any]) -> list[Any]:
        return [(bound - found.theta) / unit for bound, found, unit in zip(bounds, start, units, strict=True)]

    def loss(evaluations: list[Evaluation]) -> Float[Any, ""]:
        return sum(found.loss.astype(float).sum() for found in evaluations)

    def objective(steps: list[Any]) -> tuple[Float[Any, ""], list[Any]]:
        trial = start
        if any(possibly(step != 0) for step in steps):
            moved = zip(batches, thetas(steps), strict=True)
            trial = [_for_each(evaluate, kernels._replace(theta=theta), data) for (kernels, data), theta in moved]
        return loss(trial), [found.gradient * unit for found, unit in zip(trial, units, strict=True)]

    bounds = in_steps([prior.lower for prior in priors]), in_steps([prior.upper for prior in priors])
    slack = FLOAT32_SLACK if working_dtype() == np.float32 else 1
    tolerance = slack * sum(worthwhile_fall(data).sum() for _, data in batches)
    minimise = partial(minimise_traced, optimizer=optimizer) if traced else minimise_on_host
    outcome = minimise(objective, jax.tree.map(namespace(units).zeros_like, units), bounds, iterations, tolerance)
    return outcome._replace(params=thetas(outcome.params))


_compiled_joint_run = jax.jit(_joint_run, static_argnums=(2, 3))


def train_jointly(
    levels: Sequence[Processes], iterations: int, optimizer: Any = None
) -> tuple[list[Processes], Outcome]:
    """The processes after the joint run, and how it ended."""
    batches, first = stop_gradient([(one.kernels, one.data) for one in levels]), [one.last for one in levels]
    # An optax optimiser takes many small steps, which are best compiled together.
    found = (_joint_run if optimizer is None else _compiled_joint_run)(batches, first, iterations, optimizer)
    outcome = found if is_traced(found) else jax.device_get(found)
    return [one.at(theta) for one, theta in zip(levels, outcome.params, strict=True)], outcome
