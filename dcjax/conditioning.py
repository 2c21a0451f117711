"""From trained processes to a bank: their posteriors, leave-one-out errors, and the weights these earn them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcjax import sparse
from dcjax.candidates import Latents, Process
from dcjax.config import Config
from dcjax.host import as_working, in_parallel, padded, quickly_compiled, working_dtype
from dcjax.model import Bank
from dcjax.process import OPTIMISM, covariance, unpack
from dcjax.sparse import Conditioned
from dcjax.starts import evaluated, runs_in

# A candidate's weight falls with this power of its mean squared error.
WEIGHT_POWER = 2
# With this many runs, a latent's own error counts as much as the whole field's.
TRUSTED_RUNS = 16


class HeldOut(NamedTuple):
    """Each run's latents as predicted without it."""

    mean: Float[np.ndarray, "n columns"]
    """With the lower levels' features as they really were."""
    chained: Float[np.ndarray, "n columns"]
    """With the features predicted without it too."""
    variance: Float[np.ndarray, "n columns"]


def _exact(process: Process, moved: np.ndarray) -> tuple[Conditioned, HeldOut]:
    problem, runs = process.problem, runs_in(process.problem)
    evaluation = evaluated(process)
    if not np.isfinite(evaluation.loss):
        raise ValueError("A kernel matrix has no Cholesky factor; switch on jax_enable_x64, or thin out close runs.")
    whiten, noise = evaluation.whiten[:runs, :runs].astype(float), evaluation.noise[:runs]
    targets, alpha = (part[:runs, : len(process.columns)].astype(float) for part in (problem.targets, evaluation.alpha))
    precision = np.einsum("ij,ij->j", whiten, whiten)
    misses = alpha / precision[:, None]
    chained = mean = targets - misses
    if not np.array_equal(moved, problem.points):
        cross = np.asarray(quickly_compiled(covariance, runs)(process.kernel, moved, problem.points))[:runs, :runs]
        chained = cross @ alpha - np.einsum("ki,ki->i", whiten, whiten @ cross.T)[:, None] * misses
    held_out = HeldOut(mean, chained, np.broadcast_to(1 / precision[:, None], mean.shape))
    return Conditioned(whiten, noise, np.zeros(runs), targets, alpha, evaluation.loss), held_out


def _inducing(process: Process, moved: np.ndarray, inducing: np.ndarray) -> tuple[Conditioned, HeldOut]:
    """One run among many hardly moves a sparse process, so its fit stands in for leaving the run out."""
    problem, runs, columns = process.problem, runs_in(process.problem), len(process.columns)
    posterior = jax.device_get(sparse.condition(process.kernel, problem, inducing))
    posterior = posterior._replace(targets=posterior.targets[:, :columns], alpha=posterior.alpha[:, :columns])
    if not all(np.isfinite(part).all() for part in posterior):
        raise ValueError(
            "The inducing points' kernel matrix is singular; switch on jax_enable_x64, or lower `inducing`."
        )
    mean, variance = jax.device_get(sparse.fitted(process.kernel, problem.points, inducing, posterior))
    chained = (
        np.asarray(sparse.fitted(process.kernel, moved, inducing, posterior)[0])
        if moved is not problem.points
        else mean
    )
    return posterior, HeldOut(mean[:runs], chained[:runs], np.broadcast_to(variance[:runs, None], mean[:runs].shape))


def _weights(
    errors: Float[np.ndarray, "candidates rank"], sizes: np.ndarray, runs: int
) -> Float[np.ndarray, "candidates rank"]:
    """Weights that fall steeply with the mean squared error: each latent's own, as far as the runs can tell it."""
    errors = errors + 1e-300
    overall = errors @ (sizes / (sizes[0] or 1)) ** 2 + 1e-300
    trust = runs / (runs + TRUSTED_RUNS)
    score = -WEIGHT_POWER * (trust * np.log(errors) + (1 - trust) * np.log(overall)[:, None])
    weights = np.exp(score - score.max(0))
    return weights / weights.sum(0)


def condition(
    processes: Sequence[Process],
    latents: Latents,
    moved: Float[np.ndarray, "n width"],
    inducing: np.ndarray | None,
    config: Config,
) -> tuple[Bank, HeldOut, float]:
    """The bank of a level, and its mixture's leave-one-out predictions. `moved` has held-out features."""
    (runs, rank), count = latents.values.shape, processes[-1].candidate + 1
    points = processes[0].problem.points
    moved = points if np.array_equal(moved, latents.points) else as_working(padded(moved, len(points)))
    found = list(
        in_parallel(
            lambda p: _exact(p, moved) if inducing is None else _inducing(p, moved, inducing), processes, "conditioning"
        )
    )
    # Padding lets a model with one more run reuse the compiled predictions.
    size = runs + -runs % 8 if inducing is None else len(inducing)
    targets, alpha = np.zeros((2, count, rank, size))
    spread, owner = np.ones((count, rank)), np.zeros((count, rank), int)
    mean, chained, variance = np.zeros((3, count, runs, rank))
    for index, (process, (posterior, held_out)) in enumerate(zip(processes, found, strict=True)):
        c, columns = process.candidate, process.columns
        owner[c, columns], alpha[c, columns] = index, padded(posterior.alpha / process.scales, size).T
        targets[c, columns] = padded(posterior.targets / process.scales, size).T
        mean[c][:, columns], chained[c][:, columns] = held_out.mean / process.scales, held_out.chained / process.scales
        variance[c][:, columns] = held_out.variance
    misses = (mean - latents.values) ** 2
    calibrated = "calibration" not in config.without and runs > 1
    if calibrated:
        spread = np.maximum(np.mean(misses / variance, axis=1), 1e-12) * (1 + OPTIMISM / runs)
    weight = _weights(np.mean((chained - latents.values) ** 2, axis=1), latents.sizes, runs)
    blended = np.sum(weight[:, None] * mean, axis=0)
    variance = np.sum(weight[:, None] * (variance * spread[:, None] + (mean - blended) ** 2), axis=0)
    kernels = jax.tree.map(lambda *leaves: np.stack(leaves), *(process.kernel for process in processes))
    on = unpack(kernels.active, points.shape[1])
    bank = Bank(
        points=points[:size] if inducing is None else inducing,
        kernels=kernels,
        whiten=np.stack([padded(posterior.whiten, size, size) for posterior, _ in found]),
        noise=np.stack([padded(posterior.noise, size) for posterior, _ in found]),
        slack=np.stack([padded(posterior.slack, size) for posterior, _ in found]),
        targets=targets,
        alpha=alpha,
        spread=spread,
        weight=weight,
        owner=tuple(map(tuple, owner.tolist())),
        plain=count == 1 and not (kernels.matern.any() or on.slope.any() or on.constant.any()),
        double=working_dtype() == np.float64,
    )
    return (
        as_working(bank),
        HeldOut(blended, np.sum(weight[:, None] * chained, axis=0), variance),
        sum(float(p.loss) for p, _ in found),
    )
