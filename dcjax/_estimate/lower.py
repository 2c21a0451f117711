"""What the lower levels give a level: their fields and latents at its inputs, and features for its kernels."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax import respca
from dcjax._estimate.derivatives import derivative_data
from dcjax._estimate.repeats import measure_repeats
from dcjax._estimate.state import LevelData, LevelFit, LowerField, LowerLevels, Runs
from dcjax._fields.span import RESOLUTION, Span, span_of
from dcjax._inputs.pairing import Design, averaging
from dcjax._model.posterior import Posterior, blend, by_kernel, cross_covariance, moments
from dcjax._process.forms import even_shares
from dcjax._runtime.arrays import as_working, namespace, possibly, ratio, root, stop_gradient
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.loops import in_batches
from dcjax._runtime.padding import bucket, padded
from dcjax._runtime.sparse import selection
from dcjax.config import Config

# Further components of a lower field are too small to move a kernel.
FEATURES = 16
# The inputs' relevance comes from this many gradients, by differences over this step.
GRADIENTS, STEP = 16, 0.25
# An input may matter only to the finer physics, so this much of the relevance is shared out evenly.
EVEN_SHARE = 0.25


def _lower_levels(design: Design, fits: Sequence[LevelFit], span: Span) -> LowerLevels:
    xp, count = namespace(design, span), len(design.x)
    latents = variances = left_out = xp.zeros((count, 0))
    fields = []
    for fit, pairs in zip(fits, design.pairs, strict=True):
        missing, mean = (pairs < 0)[:, None], fit.model.latents.values[pairs]
        variance, loo_mean = xp.zeros_like(mean), fit.loo.chained[pairs]
        if not design.nested and possibly(missing):
            points = as_working(padded(xp.hstack([design.x, latents @ fit.model.feature_map]), bucket(count)))
            predicted, uncertainty = (part[:count] for part in through_xla(moments, fit.posterior, points))
            mean, loo_mean = xp.where(missing, predicted, mean), xp.where(missing, predicted, loo_mean)
            variance = missing * uncertainty
        latents, variances = xp.hstack([latents, mean]), xp.hstack([variances, variance])
        left_out = xp.hstack([left_out, loo_mean])
        merge, stand_ins = fit.model.data.merge, missing * xp.hstack([latents, xp.ones((count, 1))])
        fields.append(
            LowerField(selection(pairs, merge.shape[0]), merge, stand_ins, xp.vstack([fit.loadings, fit.offset]))
        )
    coordinates = [field.at(span.coordinates) for field in fields]
    loadings = [padded(fit.loadings @ span.coordinates, latents.shape[1]) for fit in fits]
    return LowerLevels(tuple(fits), latents, variances, left_out, fields, coordinates, loadings)


def _means(posterior: Posterior, points: Float[Any, "m inputs"]) -> Float[Any, "m rank"]:
    def of_some(some: Float[Any, "some inputs"]) -> Float[Any, "some rank"]:
        return blend(posterior.weights, by_kernel(posterior, cross_covariance(posterior, some), posterior.alpha)).T

    return in_batches(of_some, points, posterior.noise.size + points.shape[1])


def _gradient_energy(fit: LevelFit) -> Float[Any, " inputs"]:
    """The mean squared gradient of a level's residual by each input: the diagonal of the active subspace's matrix.

    The gradients are differences of the posterior mean about some of the runs (Constantine, 2015).
    """
    posterior, (points, *_), sizes = stop_gradient((fit.posterior, fit.model.latents.axes, fit.model.latents.sizes))
    inputs, width = fit.model.latents.axes.inputs, points.shape[1]
    steps, starts = STEP * np.eye(inputs + 1, width, -1), points[np.arange(GRADIENTS) % len(points)]
    starts = starts - (np.arange(width) < inputs) * STEP * (starts + 1 / 2)
    means = through_xla(_means, posterior, as_working(starts[:, None] + steps).reshape(-1, width), small=True)
    means = means.reshape(GRADIENTS, inputs + 1, -1)
    return (((means[:, 1:] - means[:, :1]) * ratio(sizes, sizes[0])) ** 2).sum((0, 2))


def _relevance(design: Design, fits: Sequence[LevelFit], config: Config) -> Float[Any, " inputs"]:
    """Each input's share of the cheapest field's `_gradient_energy`."""
    inputs = design.x.shape[1]
    if not fits or "directions" in config.without:
        return even_shares(inputs)
    energy = _gradient_energy(fits[0])
    shares = (1 - EVEN_SHARE) * ratio(energy, energy.sum()) + EVEN_SHARE / inputs
    return shares / shares.sum()


def level_data(runs: Runs, fits: Sequence[LevelFit], config: Config, relevance: Any = None) -> LevelData:
    """The data of the next level above those that are fitted. All above the first have one `relevance`."""
    f, starts = len(fits), runs.readers[-1].starts.tolist()
    design, span = runs.designs[f], span_of(runs.spans, f)
    span = span._replace(coordinates=padded(span.coordinates, starts[-1]), floors=span.floors[: f + 1])
    merge = averaging(design.group, len(design.x), starts[f], starts[-1])
    if relevance is None:
        relevance = fits[-1].model.data.relevance if f > 1 else _relevance(design, fits, config)
    lower = _lower_levels(design, fits, span)
    repeats = None if "repeats" in config.without else measure_repeats(design, starts[f], merge, span)
    gradients, coordinates = runs.readers[-1].sources[f].gradients, merge @ span.coordinates
    derivatives = derivative_data(design, gradients, starts[f] + len(design.group), span, lower)
    return LevelData(design, merge, span, coordinates, lower, relevance, repeats, runs.box, config, derivatives)


def feature_map(data: LevelData, parents: Sequence[bool]) -> Float[Any, "lower_latents features"]:
    """The map from the lower latents to the extra inputs of a level's kernels."""
    fits, total = data.lower.fits, data.lower.latents.shape[1]
    if not any(parents):
        return np.zeros((total, 0))
    if "whole_field" in data.config.without:  # The paper's choice: the parent's own latents.
        return np.eye(total)[:, np.repeat(parents, [fit.posterior.rank for fit in fits])]
    # The principal components of the parents' whole fields, each on its own mesh and at one size.
    loadings = [padded(fit.loadings @ fit.model.data.span.coordinates, total) for fit in compress(fits, parents)]
    directions, sizes, _ = respca.decompose(namespace(loadings).hstack([_normalised(one) for one in loadings]))
    weights = (sizes * (sizes > RESOLUTION * sizes[0]))[:FEATURES]
    return padded(directions[:, :FEATURES] * _normalised(weights), total, FEATURES)


def _normalised(values: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    return ratio(values, root((values**2).sum()))
