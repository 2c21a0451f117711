"""Estimating one level: its ρ, its basis, its processes and their posterior."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcjax._estimate.conditioning import condition
from dcjax._estimate.guesses import with_guesses
from dcjax._estimate.inflation import link_inflation
from dcjax._estimate.link import weigh_links
from dcjax._estimate.lower import feature_map
from dcjax._estimate.processes import Latents, Processes, build_processes
from dcjax._estimate.residuals import (
    as_weights,
    known_noise,
    latent_derivatives,
    lower_misses,
    residual_misses,
    residual_pca,
)
from dcjax._estimate.state import LevelData, LevelFit, LevelModel, Link
from dcjax._estimate.training import started
from dcjax._model.model import NO_LOCAL_LINK, LocalLink
from dcjax._model.posterior import Posterior
from dcjax._process.candidates import candidates_for
from dcjax._process.forms import Axes, Candidate, even_shares
from dcjax._process.kernel import NoisyKernel
from dcjax._runtime.arrays import as_working, namespace, ratio, stop_gradient
from dcjax._runtime.padding import padded
from dcjax._runtime.trees import length_of, pytree, static
from dcjax.config import Config, Rank


@pytree
class Start:
    """What a level takes over from an earlier fit: its links, and perhaps its candidates and their kernels."""

    link: Link
    local: LocalLink = NO_LOCAL_LINK
    kernels: tuple[NoisyKernel, ...] = ()
    freedom: Float[Any, " kernels"] = ()
    candidates: tuple[str, ...] = static(default=())
    kernel_index: tuple[tuple[int, ...], ...] = static(default=())


def untrained_level(
    data: LevelData, parents: Sequence[bool], link: Link, rank: Rank, candidates: Sequence[Candidate]
) -> LevelModel:
    """A level with untrained processes, whose points are its inputs beside features of the lower latents."""
    x, features, residual = data.design.x, feature_map(data, parents), residual_pca(data, link.rho, rank)
    points = namespace(x, data.lower.latents).hstack([x, data.lower.latents @ features])
    derivatives = latent_derivatives(data, link, residual, features)
    axes = Axes(points, data.relevance if any(parents) else even_shares(x.shape[1]), data.box)
    axes = axes._replace(derivatives=0 if derivatives is None else len(derivatives.runs))
    latents = Latents(
        axes=with_guesses(axes, data, residual),
        values=residual.scores[:, : residual.rank],
        sizes=residual.sizes[: residual.rank],
        noise=known_noise(data, link, residual),
        derivatives=derivatives,
    )
    return LevelModel(data, link, residual, features, latents, build_processes(latents, candidates, data.config))


def _mean_precision(posterior: Posterior, count: int) -> Float[Any, "n n"]:
    """The candidates' K⁻¹ for the first latent, averaged by their weights, and made blind to a constant."""
    whiteners = posterior.whitener[np.array(posterior.kernel_index)[:, 0], :count, :count].astype(float)
    xp, constant = namespace(whiteners), whiteners.sum(2, keepdims=True)
    whiteners = whiteners - constant @ (constant.mT @ whiteners) / (constant.mT @ constant)
    weights = ratio(count * posterior.weights[:, 0], (whiteners**2).sum((1, 2)))
    return xp.tensordot(weights, whiteners.mT @ whiteners, 1)


def condition_level(model: LevelModel) -> LevelFit:
    """The posterior of a trained level, with its basis and its leave-one-out errors."""
    data, residual, count = model.data, model.residual, len(model.latents.values)
    xp, levels = namespace(data.coordinates), len(model.link.rho) + 1
    moved = xp.hstack([data.design.x, data.lower.left_out @ model.feature_map]) if model.feature_map.size else None
    posterior, loo, unseen, loss = condition(model.processes, model.latents, data.config, moved)
    precision, inflation = None, 1.0
    if levels > 1 and count > 1 and model.processes.inducing is None:
        precision = _mean_precision(posterior, count)
        inflation = inflation if "calibration" in data.config.without else link_inflation(model, posterior)
    posterior = replace(posterior, variance_scale=as_working(posterior.variance_scale * inflation))
    loo = loo._replace(variance=loo.variance * inflation)
    vectors, gain = as_weights(model, residual.duals[:, : residual.rank]), np.eye(levels)[-1]
    offset = as_weights(model, np.full((count, 1), 1 / count))[0]
    for rho, lower in zip(model.link.rho, data.lower.fits, strict=True):
        offset, gain = offset + rho * lower.offset, gain + rho * padded(lower.gain, levels)
    loadings = xp.vstack([*(gain[g] * lower.vectors for g, lower in enumerate(data.lower.fits)), vectors])
    misses = residual_misses(residual, loo.chained) @ residual.directions + lower_misses(model)
    left_out = loo, misses, unseen * model.latents.sizes @ residual.directions[: residual.rank]
    return LevelFit(model, posterior, loss, gain, offset, vectors, loadings, *left_out, precision, inflation)


def _inherited(processes: Processes, start: Start, config: Config) -> Processes | None:
    """The processes with an earlier level's hyperparameters, if those fit. New latents take the last kernel."""
    if (processes.candidates, len(processes.stacks)) != (start.candidates, len(start.kernels)):
        return None
    # Each kernel follows the first latent that it serves.
    first_use, earlier_index = np.unique(processes.kernel_index, return_index=True)[1], np.array(start.kernel_index)
    candidate, latent = np.unravel_index(first_use, processes.kernel_index.shape)
    sources, thetas = earlier_index[candidate, latent.clip(max=earlier_index.shape[1] - 1)], []
    freedom = stop_gradient(start.freedom)[sources]
    for (kernel, data), earlier in zip(processes.stacks, start.kernels, strict=True):
        if earlier.theta.shape[1] != data.prior.mean.shape[1]:
            return None
        own, sources = sources[: length_of(kernel)], sources[length_of(kernel) :] - length_of(earlier)
        theta = earlier.theta[own]
        if config.template is not None:  # It holds the box, which takes its new value from the bounds.
            theta = namespace(theta, data).clip(theta, data.prior.lower, data.prior.upper)
        thetas.append(theta)
    return processes.at(thetas)._replace(freedom=freedom)


def estimate_level(
    data: LevelData,
    parents: Sequence[bool],
    rank: Rank,
    start: Start | None = None,
    train: bool = True,
    quick: bool = False,
) -> LevelFit:
    """ResPCA, the start of training, and conditioning. Without `train`, a `start`'s hyperparameters are kept."""
    start = start or Start(weigh_links(data, parents).link)
    link = jax.tree.map(lambda part: stop_gradient(part).astype(float), start.link)
    candidates = candidates_for(data.config, any(parents), quick, deaf=data.can_doubt_derivatives)
    named = {one.name: one for one in (*candidates_for(data.config, any(parents), former=True), *candidates)}
    kept = [named[name] for name in start.candidates if name in named]
    model = untrained_level(data, parents, link, rank, kept or candidates)
    processes = _inherited(model.processes, start, data.config)
    if train or processes is None:
        below = [fit.model.processes for fit in data.lower.fits]
        processes = started(processes or model.processes, processes is not None, f"level {len(parents)}", below)
    return condition_level(model._replace(processes=processes))
