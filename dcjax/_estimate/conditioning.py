"""From trained processes to a posterior: their weights α, their leave-one-out errors, and the shares these earn."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._estimate.candidates import Latents, Processes
from dcjax._estimate.training import factorised
from dcjax._model.posterior import Posterior, blend, mixture
from dcjax._process.inducing import Conditioned, condition_sparse, sparse_moments
from dcjax._process.kernel import Kernel, covariance
from dcjax._process.likelihood import Factorisation, TrainingSet, calibrated_scale
from dcjax._runtime.arrays import as_working, is_traced, namespace, ratio, working_dtype
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.loops import map_rows
from dcjax._runtime.padding import padded
from dcjax.config import Config

# A candidate's weight falls with this power of its mean squared error.
WEIGHT_POWER = 3
# With this many runs a candidate's error is well known, and it is costly to evaluate. Below this share of the best
# one's weight it then gets none, as in Occam's window (Madigan and Raftery, 1994), and predictions skip it.
MANY_RUNS, LEAST_WEIGHT = 128, 0.01


class LeaveOneOut(NamedTuple):
    """Each run's latents as predicted without it."""

    mean: Float[Any, "n columns"]
    """With the lower levels' features as they really were."""
    chained: Float[Any, "n columns"]
    """With the features predicted without it too."""
    variance: Float[Any, "n #columns"]


def _exact(
    kernel: Kernel, data: TrainingSet, found: Factorisation, runs: int, moved: Any
) -> tuple[Conditioned, LeaveOneOut]:
    """The closed form of Dubrule (1983), extended to a point that moves when it is left out."""
    xp, whitener = namespace(found), found.whitener[:runs, :runs].astype(float)
    targets, alpha = data.targets[:runs].astype(float), found.alpha[:runs].astype(float)
    precision = (whitener**2).sum(0)[:, None]
    misses = alpha / precision
    chained = mean = targets - misses
    if moved is not None:
        cross = covariance(kernel, moved, data.points)[:runs, :runs]
        chained = cross @ alpha - (whitener * (whitener @ cross.T)).sum(0)[:, None] * misses
    conditioned = Conditioned(whitener, found.noise[:runs], xp.zeros(runs), targets, alpha, found.loss)
    return conditioned, LeaveOneOut(mean, chained, 1 / precision)


def _sparse(kernel: Kernel, data: TrainingSet, inducing: Any, runs: int, moved: Any) -> tuple[Conditioned, LeaveOneOut]:
    """One run among many hardly moves a sparse process, so its fit stands in for leaving the run out."""
    conditioned = through_xla(condition_sparse, kernel, data, inducing)
    mean, variance = through_xla(sparse_moments, kernel, data.points, inducing, conditioned)
    chained = mean if moved is None else through_xla(sparse_moments, kernel, moved, inducing, conditioned)[0]
    return conditioned, LeaveOneOut(mean[:runs], chained[:runs], variance[:runs, None])


def _weights(
    errors: Float[Any, "candidates rank"], sizes: Float[Any, " rank"], runs: int
) -> Float[Any, "candidates rank"]:
    """Weights that fall steeply with the mean squared error of the whole field."""
    overall = errors @ ratio(sizes, sizes[0]) ** 2 + 1e-30
    weights = (overall.min() / overall) ** WEIGHT_POWER
    weights = (weights - LEAST_WEIGHT).clip(min=0) if runs >= MANY_RUNS else weights
    return namespace(errors).broadcast_to(weights[:, None] / weights.sum(), errors.shape)


def _each_process(processes: Processes, moved: Any) -> tuple[Conditioned, LeaveOneOut]:
    batch, options = (processes.kernels, processes.data), {"runs": processes.runs, "moved": moved}
    if processes.inducing is None:
        found = map_rows(partial(_exact, **options), *batch, factorised(processes), label="conditioning")
    else:
        found = map_rows(partial(_sparse, inducing=processes.inducing, **options), *batch, label="conditioning")
    if not is_traced(found) and not all(np.isfinite(part).all() for part in found[0]):
        raise ValueError(
            "A kernel matrix has no Cholesky factor; switch on jax_enable_x64, thin out close runs, "
            "or lower `inducing` for a large level."
        )
    return found


def condition(
    processes: Processes, latents: Latents, config: Config, moved: Float[Any, "n width"] | None = None
) -> tuple[Posterior, LeaveOneOut, Float[Any, ""]]:
    """A level's posterior, its mixture's leave-one-out predictions, and its loss. `moved` has left-out features."""
    xp, (runs, rank), index = namespace(latents), latents.values.shape, processes.kernel_index
    points, latent = processes.data.points[0], np.arange(rank)
    each, loo = _each_process(processes, None if moved is None else as_working(padded(moved, len(points))))
    scales = processes.scales[index, latent]

    def by_latent(values: Float[Any, "kernels n columns"]) -> Float[Any, "candidates rank n"]:
        return ratio(values[index, :, latent % values.shape[2]], scales[..., None])

    mean, chained, variance = by_latent(loo.mean), by_latent(loo.chained), loo.variance[index, :, 0]
    variance_scale = xp.where(scales > 0, 1.0, 1e-12)
    if "calibration" not in config.without and runs > 1:
        score = ((mean - latents.values.T) ** 2 / variance).mean(2)
        if processes.inducing is None:
            # On a grid, a run that is left out is too easy to predict. The likelihood's own scale is not misled so.
            score = xp.maximum(score, (by_latent(each.alpha) * latents.values.T).mean(2))
        variance_scale = calibrated_scale(score, runs)
    weights = _weights(((chained - latents.values.T) ** 2).mean(2), latents.sizes, runs)
    mean, variance = mixture(weights, mean, variance * variance_scale[..., None])
    # Padding lets a model with one more run reuse the compiled predictions.
    points = points[: runs + -runs % 8] if processes.inducing is None else processes.inducing
    count, size = len(each.loss), len(points)
    posterior = Posterior(
        points=points,
        kernels=processes.kernels,
        whitener=padded(each.whitener, count, size, size),
        noise=padded(each.noise, count, size),
        inducing_std=padded(each.inducing_std, count, size),
        targets=padded(by_latent(each.targets), *index.shape, size),
        alpha=padded(by_latent(each.alpha), *index.shape, size),
        variance_scale=variance_scale,
        weights=weights,
        kernel_index=tuple(map(tuple, index.tolist())),
        plain=processes.plain,
        double=working_dtype() == np.float64,
    )
    return as_working(posterior), LeaveOneOut(mean, blend(weights, chained).T, variance), each.loss.astype(float).sum()
