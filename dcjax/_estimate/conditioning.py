"""From a level's trained processes to its posterior: a stack of candidates, weighed by their left-out errors."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcjax._estimate.calibration import local_scales, optimism, stacking_gain, variance_scales
from dcjax._estimate.processes import Latents, Processes
from dcjax._estimate.rivals import stacking_weights
from dcjax._model.posterior import Posterior, blend, mixed_variogram, mixture
from dcjax._process.conditioning import LeaveOneOut, exactly, sparsely
from dcjax._process.inducing import Conditioned
from dcjax._runtime.arrays import as_working, is_traced, largest, namespace, root, working_dtype
from dcjax._runtime.compiling import Job, for_each_row
from dcjax._runtime.padding import bucket, padded
from dcjax.config import Config

# With this many rows a candidate's error is well known, and it is costly to evaluate. Below this share of the best
# one's weight it then gets none, as in Occam's window (Madigan and Raftery, 1994), and the model drops it.
MANY_RUNS, LEAST_WEIGHT = 128, 0.05


def _weights(misses: Float[Any, "candidates rank n"], latents: Latents) -> Float[Any, "candidates rank"]:
    """By the error of the whole field."""
    weights = stacking_weights(misses.mT * root(latents.importance))
    weights = (weights - LEAST_WEIGHT * largest(weights)).clip(min=0) if latents.axes.rows >= MANY_RUNS else weights
    return namespace(misses).broadcast_to(weights[:, None] / weights.sum(), misses.shape[:2])


def _each_process(processes: Processes, moved: Any, blocks: Any) -> tuple[Conditioned, LeaveOneOut]:
    if processes.inducing is None:
        jobs = [Job(exactly, stack, (moved, blocks), small=processes.rows <= 512) for stack in processes.stacks]
    else:
        jobs = [Job(sparsely, stack, (moved, processes.inducing)) for stack in processes.stacks]
    stacks = for_each_row(jobs, "conditioning")
    conditioned, loo = jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *stacks)
    if not is_traced(conditioned) and not all(np.isfinite(part).all() for part in conditioned):
        raise ValueError(
            "A kernel matrix has no Cholesky factor; switch on jax_enable_x64, thin out close runs, "
            "or lower `inducing` for a large level."
        )
    return conditioned, jax.tree.map(lambda leaf: leaf[:, : processes.runs].astype(float), loo)


def condition(
    processes: Processes,
    latents: Latents,
    config: Config,
    moved: Float[Any, "n width"] | None = None,
) -> tuple[Posterior, LeaveOneOut, Float[Any, "n rank"], Float[Any, ""]]:
    """A level's posterior, its leave-one-out predictions, what `optimism` adds to their misses, and its loss.

    `moved` has the left-out features.
    """
    xp, (runs, rank), index = namespace(latents), latents.values.shape, processes.kernel_index
    rows, moved = processes.rows, None if moved is None else as_working(padded(moved, bucket(runs)))
    each, loo = _each_process(processes, moved, latents.blocks)

    def by_latent(values: Float[Any, "kernels n columns"]) -> Float[Any, "candidates rank n"]:
        return values[index, :, np.arange(rank) % values.shape[2]]

    mean, chained, variance = map(by_latent, loo[:3])
    own, growth = latents.values.T - mean, optimism(processes)
    unseen = (growth - 1)[..., None] * own
    weights = _weights(latents.values.T - chained + unseen, latents)
    variance_scale = xp.broadcast_to(xp.where(latents.importance > 0, 1.0, 1e-12), index.shape)
    stacked, calibrated, local = blend(weights, own + unseen), "calibration" not in config.without and runs > 1, None
    if calibrated:
        likeliest = 0 if loo.variogram is None else (by_latent(each.alpha)[..., :rows] * latents.rows[1].T).mean(2)
        variance_scale = variance_scales(own, variance, likeliest) * growth**2
        variance_scale *= stacking_gain(own + unseen, stacked, latents)[:, None]
    mean, variance = mixture(weights, mean, variance * variance_scale[..., None])
    if calibrated and loo.variogram is not None:
        local = local_scales(stacked, variance, mixed_variogram(weights, index, loo.variogram[..., :runs]), latents)
    # Padding lets a model with one more run reuse the compiled predictions.
    points = processes.points[: rows + -rows % 8] if processes.inducing is None else processes.inducing
    size, tangents = len(points), processes.stacks[0].data.tangents
    posterior = Posterior(
        points=points,
        kernels=tuple(stack.kernel for stack in processes.stacks),
        priors=tuple(stack.data.prior for stack in processes.stacks),
        whitener=each.whitener[:, :size, :size],
        noise=each.noise[:, :size],
        variances=each.variances[:, :size],
        inducing_std=each.inducing_std[:, :size],
        targets=by_latent(each.targets)[..., :size],
        alpha=by_latent(each.alpha)[..., :size],
        variance_scale=variance_scale,
        local_scales=xp.ones(size) if local is None else padded(local, size),
        weights=weights,
        freedom=processes.freedom,
        candidates=processes.candidates,
        kernel_index=tuple(map(tuple, index.tolist())),
        double=bool(working_dtype() == np.float64),
        tangents=None if tangents is None else tangents[0, :size],
    )
    loo = LeaveOneOut(mean, blend(weights, chained).T, variance)
    return as_working(posterior), loo, blend(weights, unseen).T, each.loss.astype(float).sum()
