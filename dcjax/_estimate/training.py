"""Training: a cheap start for each process, then one L-BFGS-B run over all of them as one pytree."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcjax._estimate.processes import Processes
from dcjax._process.curvature import effective_number
from dcjax._process.derivatives import TRAINING_ROWS
from dcjax._process.inducing import minibatches, train_sparse
from dcjax._process.likelihood import Process, loss_and_gradient, worthwhile_fall
from dcjax._process.newton import Evaluation, newton
from dcjax._process.optimize import Outcome, minimise_on_host, minimise_traced
from dcjax._process.whitening import Start, Steps, Whitening
from dcjax._runtime.arrays import as_working, is_traced, namespace, ratio, stop_gradient, working_dtype
from dcjax._runtime.compiling import Job, for_each_row, in_batch
from dcjax._runtime.loops import map_rows
from dcjax._runtime.padding import bucket, padded, some_rows
from dcjax._runtime.trees import rows_of

# The starts see this many runs. They are compared after a few Newton steps, and the best one takes some more. A larger
# level then takes the last ones on all its runs, since a subset's curvature would mislead the joint run.
START_RUNS = 264
SCREENING_STEPS, START_STEPS, FULL_STEPS = 3, 13, 3
# From this many runs, one step tells the starts apart.
TELLING_RUNS = 128
# A start ends at this many times the tolerance. That is near enough to the optimum for its curvature to hold.
START_SLACK = 10
# Rounding alone moves a float32 loss by about this many times the tolerance that float64 is held to.
FLOAT32_SLACK = 100
# Up to this many rows² × columns, optimising a program takes longer than all its runs.
SMALL_WORK = 12_000


def _subset(stack: Process, level: Processes, count: int) -> Process:
    """On at most this many rows. Derivatives displace no more than half of them."""
    if level.rows <= count:
        return stack
    derivatives = min(level.rows - level.runs, max(count - level.runs, count // 2))
    values = some_rows(level.runs, count - derivatives)
    rows = np.r_[values, level.runs + some_rows(level.rows - level.runs, derivatives)]
    return stack._replace(data=stack.data.some(rows, bucket(count)))


def _is_small(stack: Process) -> bool:
    _, rows, width = stack.data.points.shape
    return rows**2 * width <= SMALL_WORK


def _newton(stacks: Sequence[Process], steps: int, label: str) -> list[Evaluation]:
    jobs = [Job(newton, stack, (steps, START_SLACK, True), small=_is_small(stack)) for stack in stacks]
    return for_each_row(jobs, label)


def _best_starts(stacks: Sequence[Process], steps: int, label: str) -> list[Process]:
    """Each process a few steps on from the start that does best."""
    starts = [stack.data.prior.starts for stack in stacks]
    repeated = [jax.tree.map(lambda leaf: leaf.repeat(starts[0].shape[1], axis=0), stack) for stack in stacks]
    repeated = [one.at(own.reshape(-1, own.shape[2])) for one, own in zip(repeated, starts, strict=True)]
    tried = _newton(repeated, steps, label)
    return [
        stack.at(found.theta.reshape(own.shape)[np.arange(len(own)), found.loss.reshape(own.shape[:2]).argmin(1)])
        for stack, own, found in zip(stacks, starts, tried, strict=True)
    ]


def _agreed(processes: Processes, some: Sequence[Process], found: Sequence[Evaluation]) -> list[Process]:
    """The processes where they were `found`, held at the shared values of the one that fits the first latent best."""
    xp, losses, values = namespace(found), [], []
    for stack, one, entries in zip(some, found, processes.shared, strict=True):
        if entries:
            weights = stack.data.weights
            losses.append(xp.where(weights[:, 0] > 0, ratio(one.loss, weights.sum(1)), np.inf))
            values.append(one.theta[:, np.array(entries)])
    best = xp.concatenate(values)[xp.concatenate(losses).argmin()]
    parts = zip(some, found, processes.shared, strict=True)
    return [_holding(stack.at(one.theta), entries, best) for stack, one, entries in parts]


def started(
    processes: Processes, warm: bool = False, label: str = "starting", below: Sequence[Processes] = ()
) -> Processes:
    """Ready for the joint run, with the curvature at their start. `warm` ones start where they are.

    Shared hyperparameters start at one value: that of the levels `below`, or else of the process that does best.
    """
    if processes.runs == 1:  # One run says nothing about a kernel.
        return processes
    stacks, taught = list(stop_gradient(processes.stacks)), [one for one in below if any(one.shared)]
    if taught and any(processes.shared):
        shared = stop_gradient(_shared_values([*taught, processes]))
        stacks = [_holding(stack, entries, shared) for stack, entries in zip(stacks, processes.shared, strict=True)]
    if not warm:
        some = [_subset(stack, processes, START_RUNS) for stack in stacks]
        first = 1 if processes.rows >= TELLING_RUNS else SCREENING_STEPS
        found = _newton(_best_starts(some, first, label), START_STEPS - first, label)
        if any(processes.shared) and not taught:
            found = _newton(_agreed(processes, some, found), START_STEPS, label)
        stacks = [stack.at(one.theta) for stack, one in zip(stacks, found, strict=True)]
    stacks = _for_training(processes, stacks)
    if warm or processes.rows > START_RUNS:
        found = _newton(stacks, 0 if warm else FULL_STEPS, label)
    roots = [one.information_root for one in found]
    pairs = zip(roots, (stack.data for stack in stacks), strict=True)
    freedom = [map_rows(effective_number, root, data.prior, data.tangents) for root, data in pairs]
    processes = processes.at([one.theta for one in found])
    return processes._replace(information_roots=roots, freedom=namespace(freedom).concatenate(freedom))


def _for_training(level: Processes, stacks: Sequence[Process]) -> list[Process]:
    """A sparse level brings as many runs to the joint run as it has inducing points."""
    count = max(TRAINING_ROWS, level.runs) if level.inducing is None else len(level.inducing)
    return [_subset(stack, level, count) for stack in stacks]


def _losses_and_gradients(stacks: Sequence[Process]) -> list[tuple[Float[Any, " kernels"], Float[Any, "kernels p"]]]:
    if is_traced(stacks):
        return for_each_row([Job(loss_and_gradient, stack) for stack in stacks])
    # The program of the starts spares the compilation of another.
    jobs = [Job(newton, stack, (0, START_SLACK, False), small=_is_small(stack)) for stack in stacks]
    return [(found.loss, found.gradient) for found in for_each_row(jobs)]


def rehearse(processes: Processes) -> None:
    """Compile the program that the joint run takes for processes of these shapes."""
    stacks = _for_training(processes, processes.stacks)
    _losses_and_gradients(stacks if in_batch() else [rows_of(stack, slice(1)) for stack in stacks])


def _joint_run(stacks: list[Process], roots: list, picks: list, iterations: int, optimizer: Any) -> Outcome:
    """The best hyperparameters that it meets."""
    parts = zip(stacks, _losses_and_gradients(stacks), roots, picks, strict=True)
    whitening = Whitening(
        [Start(one.kernel.theta, found[1], root, one.data.prior, own) for one, found, root, own in parts]
    )

    def objective(steps: Steps) -> tuple[Float[Any, ""], Steps]:
        moved = list(map(Process.at, stacks, as_working(whitening.thetas(steps))))
        losses, gradients = zip(*_losses_and_gradients(moved), strict=True)
        penalty, gradient = whitening.pulled_back(steps, list(gradients))
        return sum(loss.astype(float).sum() for loss in losses) + penalty, gradient

    slack = FLOAT32_SLACK if working_dtype() == np.float32 else 1
    tolerance = slack * sum(worthwhile_fall(stack.data).sum() for stack in stacks)
    minimise = partial(minimise_traced, optimizer=optimizer) if is_traced(stacks) else minimise_on_host
    origin = jax.tree.map(namespace(stacks).zeros_like, whitening.bounds[0])
    outcome = minimise(objective, origin, whitening.bounds, iterations, tolerance)
    return outcome._replace(params=whitening.thetas(outcome.params))


_compiled_joint_run = jax.jit(_joint_run, static_argnums=(3, 4))


def _holding(stack: Process, entries: Sequence[int], values: Float[Any, " shared"]) -> Process:
    """With bounds that keep its shared hyperparameters at these values."""
    prior, picks = stack.data.prior, _picks(stack, entries, len(values))
    lower, upper = (side * ~picks.any(0) + values @ picks for side in (prior.lower, prior.upper))
    return stack._replace(data=stack.data._replace(prior=prior._replace(lower=lower, upper=upper)))


def _picks(stack: Process, entries: Sequence[int], count: int) -> Float[np.ndarray, "count p"]:
    return padded(np.eye(stack.data.prior.mean.shape[1], dtype=working_dtype())[list(entries)], count)


def _shared_values(levels: Sequence[Processes]) -> Float[Any, " shared"]:
    pairs = [pair for level in levels for pair in zip(level.stacks, level.shared, strict=True)]
    if len(sizes := {len(entries) for _, entries in pairs} - {0}) > 1:
        raise ValueError(f"The kernels share {sorted(sizes)} hyperparameters; give all the same shared leaves.")
    return max((stack.kernel.theta[0, np.array(entries, int)] for stack, entries in pairs), key=len)


def _refined(processes: Processes) -> Processes:
    """A sparse level, after minibatch steps on all its runs."""
    common, shared = (processes.inducing, minibatches(processes.runs)), _shared_values([processes])
    stacks = [_holding(*pair, shared) for pair in zip(processes.stacks, processes.shared, strict=True)]
    return processes.at(for_each_row([Job(train_sparse, *stop_gradient((stack, common))) for stack in stacks]))


def train_jointly(
    levels: Sequence[Processes], iterations: int, optimizer: Any = None, kept: Sequence[Processes] = ()
) -> tuple[list[Processes], Outcome]:
    """Levels that are `started`, after the joint run, and how it ended. What they share with `kept` ones stays."""
    stacks, picks, shared = [], [], _shared_values([*kept, *levels])
    for level in levels:
        for stack, entries in zip(_for_training(level, level.stacks), level.shared, strict=True):
            stacks.append(stop_gradient(_holding(stack, entries, shared) if kept else stack))
            picks.append(_picks(stack, entries, len(shared)))
    roots = [root for level in levels for root in level.information_roots]
    # An optax optimiser takes many small steps, which are best compiled together.
    found = (_joint_run if optimizer is None else _compiled_joint_run)(stacks, roots, picks, iterations, optimizer)
    outcome = found if is_traced(found) or optimizer is None else jax.device_get(found)
    thetas = iter(outcome.params)
    trained = [level.at([next(thetas) for _ in level.stacks]) for level in levels]
    return [level if level.inducing is None else _refined(level) for level in trained], outcome
