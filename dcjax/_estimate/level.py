"""Estimating one level: its ρ, its basis, its processes and their posterior."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcjax._estimate.candidates import Candidate, Latents, Processes, build_processes, candidates_for, even_shares
from dcjax._estimate.conditioning import condition
from dcjax._estimate.inflation import link_inflation
from dcjax._estimate.link import weigh_links
from dcjax._estimate.lower import feature_map
from dcjax._estimate.residuals import as_weights, known_noise, loo_errors, out_of_span, residual_pca
from dcjax._estimate.state import LevelData, LevelFit, LevelModel, Link
from dcjax._estimate.training import train_each
from dcjax._model.model import NO_LOCAL_LINK, LocalLink
from dcjax._model.posterior import Posterior
from dcjax._process.kernel import Kernel
from dcjax._runtime.arrays import as_working, is_traced, namespace, ratio, stop_gradient
from dcjax._runtime.padding import padded
from dcjax.config import Rank


class Start(NamedTuple):
    """What a level takes over from an earlier fit: its links, and perhaps its kernels' hyperparameters."""

    link: Link
    local: LocalLink = NO_LOCAL_LINK
    kernels: Kernel | None = None
    kernel_index: Int[Any, "candidates rank"] = None


def untrained_level(
    data: LevelData, parents: Sequence[bool], link: Link, rank: Rank, candidates: Sequence[Candidate]
) -> LevelModel:
    """A level with untrained processes, whose points are its inputs beside features of the lower latents."""
    x, features, residual = data.design.x, feature_map(data, parents), residual_pca(data, link.rho, rank)
    latents = Latents(
        points=namespace(x).hstack([x, data.lower.latents @ features]),
        relevance=data.relevance if any(parents) else even_shares(x.shape[1]),
        values=residual.scores[:, : residual.rank],
        sizes=residual.sizes[: residual.rank],
        noise=known_noise(data, residual),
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
    xp, levels = namespace(data.coordinates), len(residual.rho) + 1
    moved = xp.hstack([data.design.x, data.lower.left_out @ model.feature_map]) if model.feature_map.size else None
    posterior, loo, loss = condition(model.processes, model.latents, data.config, moved)
    precision, inflation = None, 1.0
    if levels > 1 and count > 1 and model.processes.inducing is None:
        precision = _mean_precision(posterior, count)
        inflation = inflation if "calibration" in data.config.without else link_inflation(model, posterior)
    posterior = replace(posterior, variance_scale=as_working(posterior.variance_scale * inflation))
    loo = loo._replace(variance=loo.variance * inflation)
    vectors, gain = as_weights(model, model.latents.values / count), np.eye(levels)[-1]
    offset = as_weights(model, np.full((count, 1), 1 / count))[0]
    for rho, lower in zip(residual.rho, data.lower.fits, strict=True):
        offset, gain = offset + rho * lower.offset, gain + rho * padded(lower.gain, levels)
    loadings = xp.vstack([*(gain[g] * lower.vectors for g, lower in enumerate(data.lower.fits)), vectors])
    outside = out_of_span(residual)
    errors = loo_errors(model, loo, outside)
    return LevelFit(model, posterior, loss, gain, offset, vectors, loadings, loo, outside, errors, precision, inflation)


def _inherited(processes: Processes, start: Start) -> Processes | None:
    """The processes with an earlier level's hyperparameters, if those fit. New latents take the last kernel."""
    if start.kernels is None or start.kernels.theta.shape[1] != processes.kernels.theta.shape[1]:
        return None
    if len(start.kernel_index) != len(processes.kernel_index):
        return None
    # Each kernel follows the first latent that it serves.
    first_use = np.unique(processes.kernel_index, return_index=True)[1]
    candidate, latent = np.unravel_index(first_use, processes.kernel_index.shape)
    earlier_kernel = start.kernel_index[candidate, latent.clip(max=start.kernel_index.shape[1] - 1)]
    # A model from a file may have had other candidates. Their hyperparameters mean nothing to these.
    if (
        not is_traced((start, processes.kernels))
        and (start.kernels.family[earlier_kernel] != processes.kernels.family).any()
    ):
        return None
    return processes.at(start.kernels.theta[earlier_kernel])


def estimate_level(
    data: LevelData,
    parents: Sequence[bool],
    rank: Rank,
    start: Start | None = None,
    train: bool = True,
    candidates: Sequence[Candidate] = (),
) -> LevelFit:
    """ResPCA, training and conditioning. Without `train`, hyperparameters from the `start` are kept as they are."""
    link = weigh_links(data, parents).link if start is None else start.link
    link = jax.tree.map(lambda part: stop_gradient(part).astype(float), link)
    model = untrained_level(data, parents, link, rank, candidates or candidates_for(data.config, any(parents)))
    processes = None if start is None else _inherited(model.processes, start)
    if train or processes is None:
        processes = train_each(processes or model.processes, warm=processes is not None, label=f"level {len(parents)}")
    return condition_level(model._replace(processes=processes))
