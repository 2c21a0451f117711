"""Training: Newton's method on each process alone, then one L-BFGS-B run over all of them as one pytree."""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcjax._fit.candidates import Processes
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
from dcjax._runtime.loops import map_rows
from dcjax._runtime.threads import in_parallel

# Rounding alone moves a float32 loss by about this many times the tolerance that float64 is held to.
FLOAT32_SLACK = 10
Batch = tuple[Kernel, TrainingSet]


def _compile_side_by_side(kernel: Kernel, data: TrainingSet) -> None:
    """Otherwise every core would wait for the program that screens, and then for the one that takes all the runs."""
    sets = data, subset(data, np.arange(SCREENING_RUNS))
    list(in_parallel(partial(evaluate, kernel), sets, "compiling"))


def train_each(processes: Processes, warm: bool = False, label: str = "training") -> Processes:
    """Each process near its own optimum. A warm one starts from the hyperparameters it has."""
    runs, inducing = processes.runs, processes.inducing
    if runs == 1:  # One run says nothing about a kernel.
        return processes

    def train(kernel: Kernel, data: TrainingSet) -> Evaluation:
        if not warm:
            screened = screen(kernel, data, runs)
            if runs <= SCREENING_RUNS:
                return screened
            kernel = kernel._replace(theta=screened.theta)
        return newton(kernel, subset(data, some_rows(runs, runs if inducing is None else len(inducing))), NEWTON_STEPS)

    def in_minibatches(kernel: Kernel, data: TrainingSet) -> Float[Any, " p"]:
        start = kernel._replace(theta=train(kernel, data).theta)
        return through_xla(train_sparse, start, data, stop_gradient(inducing), minibatches(runs))

    batch = stop_gradient((processes.kernels, processes.data))
    if inducing is None and runs > SCREENING_RUNS and not (warm or is_traced(batch)):
        _compile_side_by_side(*jax.tree.map(operator.itemgetter(0), batch))
    if inducing is not None:
        return processes.at(map_rows(in_minibatches, *batch, label=label))
    last = map_rows(train, *batch, label=label)
    return processes.at(last.theta)._replace(last=last)


def _evaluated(kernels: Kernel, data: TrainingSet) -> Evaluation:
    return map_rows(evaluate, kernels, data, label="training")


def factorised(processes: Processes) -> Factorisation:
    """The factorisations at the processes' hyperparameters. Traced ones are differentiable in the training set."""
    if is_traced(processes.data):
        return map_rows(negative_log_posterior, processes.kernels, processes.data)
    return (processes.last or _evaluated(processes.kernels, processes.data)).factorisation


def _joint_run(
    batches: list[Batch], first: list[Evaluation | None], iterations: int, optimizer: Any
) -> tuple[Outcome, Sequence[Evaluation | None]]:
    """The best hyperparameters that it meets, and on the host their evaluations."""
    traced, priors = is_traced(batches), [data.prior for _, data in batches]
    best = start = [found or _evaluated(*batch) for found, batch in zip(first, batches, strict=True)]
    # In steps of about one posterior deviation, L-BFGS-B sees unit curvature along each axis.
    units = [(1 + found.curvature.diagonal(axis1=1, axis2=2)) ** -0.5 for found in start]

    def thetas(steps: list[Any]) -> list[Any]:
        return as_working([found.theta + unit * step for found, unit, step in zip(start, units, steps, strict=True)])

    def in_steps(bounds: list[Any]) -> list[Any]:
        return [(bound - found.theta) / unit for bound, found, unit in zip(bounds, start, units, strict=True)]

    def loss(evaluations: list[Evaluation]) -> Float[Any, ""]:
        return sum(found.factorisation.loss.astype(float).sum() for found in evaluations)

    def objective(steps: list[Any]) -> tuple[Float[Any, ""], list[Any]]:
        nonlocal best
        trial = start
        if any(possibly(step != 0) for step in steps):
            moved = zip(batches, thetas(steps), strict=True)
            trial = [_evaluated(kernels._replace(theta=theta), data) for (kernels, data), theta in moved]
        best = trial if not traced and loss(trial) < loss(best) else best
        return loss(trial), [found.gradient * unit for found, unit in zip(trial, units, strict=True)]

    bounds = in_steps([prior.lower for prior in priors]), in_steps([prior.upper for prior in priors])
    slack = FLOAT32_SLACK if working_dtype() == np.float32 else 1
    tolerance = slack * sum(worthwhile_fall(data).sum() for _, data in batches)
    minimise = partial(minimise_traced, optimizer=optimizer) if traced else minimise_on_host
    outcome = minimise(objective, jax.tree.map(namespace(units).zeros_like, units), bounds, iterations, tolerance)
    if traced:
        return outcome._replace(params=thetas(outcome.params)), [None] * len(batches)
    return outcome._replace(params=[found.theta for found in best]), best


_compiled_joint_run = jax.jit(_joint_run, static_argnums=(2, 3))


def train_jointly(
    levels: Sequence[Processes], iterations: int, optimizer: Any = None
) -> tuple[list[Processes], Outcome]:
    """The processes after the joint run, and how it ended."""
    batches, first = stop_gradient([(one.kernels, one.data) for one in levels]), [one.last for one in levels]
    # An optax optimiser takes many small steps, which are best compiled together.
    found = (_joint_run if optimizer is None else _compiled_joint_run)(batches, first, iterations, optimizer)
    outcome, evaluations = found if is_traced(found) else jax.device_get(found)
    trained = zip(levels, outcome.params, evaluations, strict=True)
    return [one.at(theta)._replace(last=last) for one, theta, last in trained], outcome
