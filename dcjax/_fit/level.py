"""Estimating one level: its ρ, its basis, its processes and their posterior."""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcjax._fit.candidates import Candidate, Latents, Processes, build_processes, candidates_for
from dcjax._fit.conditioning import condition
from dcjax._fit.lower import feature_map
from dcjax._fit.residuals import as_weights, loo_errors, out_of_span, residual_pca, stand_in_noise
from dcjax._fit.state import LevelData, LevelFit, LevelModel, Residual
from dcjax._fit.training import train_each
from dcjax._process.newton import SCREENING_RUNS, screen, some_rows
from dcjax._runtime.arrays import namespace, ratio, stop_gradient
from dcjax._runtime.padding import padded
from dcjax._runtime.threads import map_rows
from dcjax.config import Rank
from dcjax.kernels import MATERN52

# The correlation between runs that the least squares for ρ allow for.
PILOT = Candidate(MATERN52, shared=True, features=False)


class Start(NamedTuple):
    """What a level takes over from an earlier fit: ρ, and perhaps its kernels' hyperparameters."""

    rho: Float[Any, " lower_levels"]
    thetas: Float[Any, "kernels p"] | None = None
    kernel_index: Int[Any, "candidates rank"] = None


def untrained_level(
    data: LevelData, parents: Sequence[bool], residual: Residual, candidates: Sequence[Candidate]
) -> LevelModel:
    """A level with untrained processes, whose points are its inputs beside features of the lower latents."""
    x, features = data.design.x, feature_map(data, parents)
    latents = Latents(
        points=namespace(x).hstack([x, data.lower.latents @ features]),
        inputs=x.shape[1],
        values=residual.scores[:, : residual.rank],
        sizes=residual.sizes[: residual.rank],
        noise=stand_in_noise(data, residual),
    )
    return LevelModel(data, residual, features, latents, build_processes(latents, candidates, data.config))


def estimate_rho(data: LevelData, parents: Sequence[bool], rank: Rank) -> Float[Any, " lower_levels"]:
    """By generalised least squares: ρ should cancel what a smooth function of the input cannot follow."""
    xp, count = namespace(data.coordinates), len(data.coordinates)
    usable = np.array(parents, bool) & data.span.comparable[: len(parents)]
    if "scale" in data.config.without or count == 1 or not usable.any():
        return usable.astype(float)
    rows = some_rows(count, SCREENING_RUNS)
    fields = stop_gradient(
        [one[rows] - one[rows].mean(0) for one in (*compress(data.lower.coordinates, usable), data.coordinates)]
    )
    sizes = xp.stack([xp.linalg.norm(one) for one in fields])

    def least_squares(transform: Float[Any, "rows rows"]) -> Float[Any, " lower_levels"]:
        columns = ratio(xp.stack([(transform @ one).ravel() for one in fields], axis=1), sizes)
        found = xp.linalg.lstsq(columns[:, :-1], columns[:, -1], rcond=1e-6)[0]
        return np.eye(len(usable))[:, usable] @ (found * ratio(sizes[-1], sizes[:-1]))

    residual = residual_pca(data, least_squares(np.eye(len(rows))), rank)
    pilot = untrained_level(data, [False] * len(parents), residual, [PILOT]).processes
    whitener = map_rows(partial(screen, runs=count), *stop_gradient((pilot.kernels, pilot.data))).factorisation.whitener
    precision = (whitener[0].T @ whitener[0])[: len(rows), : len(rows)]
    # These rows give each run's leave-one-out error under the pilot process.
    return least_squares(precision / xp.diag(precision)[:, None])


def condition_level(model: LevelModel) -> LevelFit:
    """The posterior of a trained level, with its basis and its leave-one-out errors."""
    data, residual, count = model.data, model.residual, len(model.latents.values)
    xp, levels = namespace(data.coordinates), len(residual.rho) + 1
    moved = xp.hstack([data.design.x, data.lower.left_out @ model.feature_map]) if model.feature_map.size else None
    posterior, loo, loss = condition(model.processes, model.latents, data.config, moved)
    vectors, gain = as_weights(model, model.latents.values / count), np.eye(levels)[-1]
    offset = as_weights(model, np.full((count, 1), 1 / count))[0]
    for rho, lower in zip(residual.rho, data.lower.fits, strict=True):
        offset, gain = offset + rho * lower.offset, gain + rho * padded(lower.gain, levels)
    loadings = xp.vstack([*(gain[g] * lower.vectors for g, lower in enumerate(data.lower.fits)), vectors])
    outside = out_of_span(residual)
    return LevelFit(
        model, posterior, loss, gain, offset, vectors, loadings, loo, outside, loo_errors(model, loo, outside)
    )


def _inherited(processes: Processes, start: Start) -> Processes | None:
    """The processes with an earlier level's hyperparameters, if those fit. New latents take the last kernel."""
    if start.thetas is None or start.thetas.shape[1] != processes.kernels.theta.shape[1]:
        return None
    # Each kernel follows the first latent that it serves.
    first_use = np.unique(processes.kernel_index, return_index=True)[1]
    candidate, latent = np.unravel_index(first_use, processes.kernel_index.shape)
    earlier_kernel = start.kernel_index[candidate, latent.clip(max=start.kernel_index.shape[1] - 1)]
    return processes.at(start.thetas[earlier_kernel])


def estimate_level(
    data: LevelData,
    parents: Sequence[bool],
    rank: Rank,
    start: Start | None = None,
    train: bool = True,
    candidates: Sequence[Candidate] = (),
) -> LevelFit:
    """ResPCA, training and conditioning. Without `train`, hyperparameters from the `start` are kept as they are."""
    rho = estimate_rho(data, parents, rank) if start is None else stop_gradient(start.rho).astype(float)
    model = untrained_level(
        data, parents, residual_pca(data, rho, rank), candidates or candidates_for(data.config, any(parents))
    )
    processes = None if start is None else _inherited(model.processes, start)
    if train or processes is None:
        processes = train_each(processes or model.processes, warm=processes is not None, label=f"level {len(parents)}")
    return condition_level(model._replace(processes=processes))
