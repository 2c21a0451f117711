"""ResPCA of one level, and what leaving a run out does to it."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dcjax import respca
from dcjax._estimate.derivatives import widened_pca
from dcjax._estimate.processes import Derivatives
from dcjax._estimate.state import LevelData, LevelFit, LevelModel, Link, Residual
from dcjax._runtime.arrays import as_working, kept, namespace, ratio, root, unit_of, working_dtype
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.padding import bucket, padded
from dcjax.config import Rank

# Fewer coordinates are padded to this many, so that most spans share a program.
LEAST_AXES = 256


def count_for(sizes: Float[Any, " components"], rank: Rank) -> int:
    """How many components a rank asks for, of those that there are. A share of variance needs their values."""
    if isinstance(rank, int) or not len(sizes):
        return min(int(rank), len(sizes))
    energy = np.cumsum(ratio(sizes, sizes[0]) ** 2)
    return int(np.searchsorted(energy, rank * energy[-1])) + 1


def _components(lower: Float[Any, "n k"], own: Float[Any, "n k"]) -> tuple[Float[Any, "n all"], Float[Any, "all k"]]:
    """The paper's ResPCA of two levels. Its scores and basis for the upper one."""
    found = respca.respca([lower, own], [np.arange(len(own))], (1, len(own)))[1]
    return found.scores, found.basis


def residual_pca(data: LevelData, rho: Float[Any, " lower_levels"], rank: Rank) -> Residual:
    """The principal components of the level's fields less the scaled lower ones. Rounding is no component."""
    xp, (count, axes) = namespace(data.coordinates), data.coordinates.shape
    floor = data.span.floors @ abs(xp.append(rho, 1))
    if data.derivatives is not None:
        return widened_pca(data, rho, floor, partial(count_for, rank=rank))
    lower = sum((scale * below for scale, below in zip(rho, data.lower.coordinates, strict=True)), 0 * data.coordinates)
    # Centred runs can be padded with zeros, to sizes that share a program.
    pair = xp.stack([respca.centre(one)[1] for one in (lower, data.coordinates)])
    shape = bucket(count), bucket(max(axes, LEAST_AXES))
    unit, most = unit_of(pair), max(min(count - 1, axes), 1)
    found = through_xla(_components, *as_working(padded(pair / unit, 2, *shape)), small=True)
    scores, right = found[0][:count, :most].astype(pair.dtype), found[1][:most, :axes].astype(pair.dtype)
    sizes = root((scores**2).mean(0))
    scores, sizes = ratio(scores, sizes), unit * sizes
    live = sizes > xp.maximum(floor, 10 * np.finfo(working_dtype()).eps * sizes[0])
    # A level with nothing to learn keeps one latent of size zero, whose variance still tells distance from the runs.
    scores, sizes = ((scores - scores.mean(0)) * live)[:, kept(live)], (sizes * live)[kept(live)]
    return Residual(
        scores, sizes, right[kept(live)], count_for(sizes, rank), scores / count, _out_of_span(scores, sizes)
    )


def as_weights(model: LevelModel, mixes: Float[Any, "rows j"]) -> Float[Any, "j runs"]:
    """Mixtures of the level's residual fields, and perhaps of their derivatives, as weights on the runs."""
    data, count = model.data, len(model.data.coordinates)
    lower = [field.as_weights(mixes[:count]) for field in data.lower.fields]
    weights = respca.residual(data.merge.T @ mixes[:count], lower, model.link.rho)
    if data.derivatives is not None and len(rest := mixes[count:]):
        latents = data.derivatives.lower_latents.T @ rest
        lower = [fit.loadings.T @ latents[: len(fit.loadings)] for fit in data.lower.fits]
        weights += respca.residual(data.derivatives.chosen.T @ rest, lower, model.link.rho)
    return weights.T


def _leaks(data: LevelData, link: Link, residual: Residual) -> list[Float[Any, "lower_latents rank"]]:
    """For each lower field, what a unit variance in each lower latent adds to the variance of this level's."""
    directions, sizes = residual.directions[: residual.rank], residual.sizes[: residual.rank]
    pairs = zip(link.rho, data.lower.loadings, strict=True)
    return [ratio(rho * loadings @ directions.T, sizes) ** 2 for rho, loadings in pairs]


def latent_derivatives(
    data: LevelData, link: Link, residual: Residual, feature_map: Float[Any, "lower_latents features"]
) -> Derivatives | None:
    """A tangent also moves the features, as the lower levels predict."""
    if (own := data.derivatives) is None or residual.derivatives is None:
        return None
    values, tangents = residual.derivatives[:, : residual.rank], [own.tangents, own.lower_latents @ feature_map]
    noise = sum((own.lower_variances @ leak for leak in _leaks(data, link, residual)), np.zeros_like(values))
    return Derivatives(own.runs, np.hstack(tangents), values, noise)


def known_noise(data: LevelData, link: Link, residual: Residual) -> Float[Any, "n rank"]:
    """The variance that uncertain stand-ins, and the scatter of repeats, add to each latent."""
    directions, sizes = residual.directions[: residual.rank], residual.sizes[: residual.rank]
    noise = namespace(sizes).zeros((len(residual.scores), residual.rank))
    for pairs, leak in zip(data.design.pairs, _leaks(data, link, residual), strict=True):
        noise += (pairs < 0)[:, None] * (data.lower.variances @ leak)
    if data.repeats is not None:
        noise += data.repeats.share[:, None] * (ratio(data.repeats.scatter @ directions.T, sizes) ** 2).sum(0)
    return noise


def _out_of_span(scores: Float[Any, "n components"], sizes: Float[Any, " components"]) -> Float[Any, "n components"]:
    """Each run's offset from the affine hull of the others, along the components."""
    count = len(scores)
    dual = ratio(scores / count, ratio(sizes, sizes[0]))
    # A run whose leverage falls short of one lies in the hull.
    leverage = (1 + (scores**2).sum(1)) / count
    return sizes[0] * ratio(dual, (dual**2).sum(1)[:, None]) * (leverage > 1 - 1e-5)[:, None]


def residual_misses(residual: Residual, predicted: Float[Any, "n rank"]) -> Float[Any, "n components"]:
    """How far leave-one-out latents miss each run's residual, with the run left out of the basis too."""
    miss, outside = (residual.scores - padded(predicted, *residual.scores.shape)) * residual.sizes, residual.out_of_span
    # Along the direction that only this run contributes, the prediction could not have left the others' hull.
    direction = ratio(outside, root((outside**2).sum(1, keepdims=True)))
    return miss + outside - direction * (miss * direction).sum(1, keepdims=True)


def lower_misses(model: LevelModel) -> Float[Any, "n k"]:
    """What the lower fields add to each run's miss, once it is left out of their levels too."""
    lower, span = model.data.lower, model.data.span
    miss = namespace(model.data.coordinates).zeros_like(model.data.coordinates)
    for rho, fit, true, loadings in zip(model.link.rho, lower.fits, lower.coordinates, lower.loadings, strict=True):
        miss += rho * (true - fit.offset @ span.coordinates - lower.left_out @ loadings)
    return miss


def loo_misses(fit: LevelFit, runs: Int[np.ndarray, " m"]) -> Float[np.ndarray, "m runs"]:
    """The fields whose squared lengths are the `loo_errors` of some runs, as weights on the runs."""
    model, residual, lower = fit.model, fit.model.residual, fit.model.data.lower
    along, count = residual_misses(residual, fit.loo.chained)[runs], len(residual.scores)
    miss = as_weights(model, residual.duals @ ratio(along, residual.sizes).T)
    chosen = (np.arange(count)[:, None] == runs).astype(float)
    for rho, below, true in zip(model.link.rho, lower.fits, lower.fields, strict=True):
        predicted = below.offset + lower.left_out[runs, : len(below.loadings)] @ below.loadings
        miss += rho * (true.as_weights(chosen).T - predicted)
    return miss
