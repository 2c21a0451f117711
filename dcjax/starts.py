"""Brings each process near its optimum on its own, so that the joint run has little left to do."""

import jax
import numpy as np

from dcjax import sparse
from dcjax.candidates import Process
from dcjax.config import Config
from dcjax.host import bucket, padded, quickly_compiled
from dcjax.priors import starting_points
from dcjax.process import NEWTON_STEPS, Evaluation, Kernel, Problem, descend

SCREENING_RUNS = 72
SCREENING_STEPS = 3


def _descend_smooth(kernel: Kernel, problem: Problem, steps: int) -> Evaluation:
    """`descend`, with the choice of the squared exponential compiled in."""
    return descend(kernel._replace(matern=0), problem, steps)


def newton(kernel: Kernel, problem: Problem, steps: int) -> Evaluation:
    """`descend`, with its result on the host."""
    # Only models without Matérn candidates pose one column, so this costs no model a further program.
    smooth = problem.targets.shape[1] == 1 and not kernel.matern
    program = quickly_compiled(_descend_smooth if smooth else descend, len(problem.live))
    return Evaluation(*map(np.asarray, program(kernel, problem, steps)))


def moved_to(process: Process, theta: np.ndarray) -> Process:
    """The process with these hyperparameters."""
    return process._replace(kernel=process.kernel._replace(theta=theta))


def evaluated(process: Process) -> Evaluation:
    """The loss and factorisation at a process's own hyperparameters."""
    if process.last is not None and np.array_equal(process.last.theta, process.kernel.theta):
        return process.last
    return newton(process.kernel, process.problem, 0)


def runs_in(problem: Problem) -> int:
    """The rows that are not padding."""
    return int(problem.live.sum())


def subset(problem: Problem, rows: np.ndarray) -> Problem:
    """The problem on some of its runs."""
    names = ("points", "targets", "live", "known_noise")
    return problem._replace(**{name: padded(getattr(problem, name)[rows], bucket(len(rows))) for name in names})


def some_rows(runs: int, count: int) -> np.ndarray:
    """A fixed random subset. Unlike a space-filling one, it has the close pairs that reveal noise."""
    return np.sort(np.random.default_rng(0).permutation(runs)[:count])


def screen(kernel: Kernel, problem: Problem) -> Evaluation:
    """The best of a few starts, followed to its optimum on a subset of the runs."""
    problem = subset(problem, some_rows(runs_in(problem), SCREENING_RUNS))
    starts = starting_points(kernel, problem.points.shape[1])
    tried = [newton(kernel._replace(theta=start), problem, SCREENING_STEPS) for start in starts]
    best = min(tried, key=lambda evaluation: evaluation.loss)
    return newton(kernel._replace(theta=best.theta), problem, NEWTON_STEPS)


def train_alone(process: Process, config: Config, inducing: np.ndarray | None, warm: bool) -> Process:
    """The process with good hyperparameters. A warm one starts from those it has."""
    problem, runs = process.problem, runs_in(process.problem)
    if runs == 1:  # One run says nothing about a kernel.
        return process
    if not warm:
        last = screen(process.kernel, problem)
        process = moved_to(process, last.theta)
    if warm or runs > SCREENING_RUNS:
        rows = some_rows(runs, runs if inducing is None else config.inducing)
        last = newton(process.kernel, subset(problem, rows), NEWTON_STEPS)
        process = moved_to(process, last.theta)
    if inducing is None:
        return process._replace(last=last)
    rng = np.random.default_rng(0)
    batches = np.stack([rng.choice(runs, min(runs, sparse.BATCH), replace=False) for _ in range(sparse.STEPS)])
    return moved_to(process, jax.device_get(sparse.train(process.kernel, problem, inducing, batches)))
