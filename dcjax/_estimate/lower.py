"""What the lower levels give a level: their fields and latents at its inputs, and features for its kernels."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax import respca
from dcjax._estimate.candidates import even_shares
from dcjax._estimate.repeats import measure_repeats
from dcjax._estimate.state import LevelData, LevelFit, LowerField, LowerLevels
from dcjax._fields.span import RESOLUTION, Span, span_of
from dcjax._inputs.pairing import Design, averaging
from dcjax._model.posterior import moments
from dcjax._runtime.arrays import as_working, namespace, possibly, ratio, root, stop_gradient
from dcjax._runtime.loops import map_rows
from dcjax._runtime.padding import bucket, padded
from dcjax._runtime.sparse import selection
from dcjax.config import Config

# Further components of a lower field are too small to move a kernel.
FEATURES = 16
# The inputs' relevance comes from this many gradients, by differences over this step.
GRADIENTS, STEP = 16, 0.25
# With more inputs the gradients are taken one at a time, which bounds the memory.
FEW_INPUTS = 48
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
            predicted, uncertainty = (part[:count] for part in moments(fit.posterior, points))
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


def _relevance(design: Design, fits: Sequence[LevelFit], config: Config) -> Float[Any, " inputs"]:
    """Each input's share of the cheapest field's mean squared gradient: the diagonal of the active subspace's matrix.

    The gradients are differences of the posterior mean about some of the runs (Constantine, 2015).
    """
    inputs = design.x.shape[1]
    if not fits or "directions" in config.without:
        return even_shares(inputs)
    posterior, latents = stop_gradient((fits[0].posterior, fits[0].model.latents))
    xp, rows = namespace(posterior), np.arange(GRADIENTS) % len(latents.points)
    steps = np.vstack([np.zeros(inputs), STEP * np.eye(inputs)])
    starts = as_working(latents.points[rows] * (1 - STEP) - STEP / 2)
    points = as_working(starts[:, None] + steps).reshape(1 if inputs <= FEW_INPUTS else GRADIENTS, -1, inputs)
    means = map_rows(lambda some: moments(posterior, some)[0], points).reshape(GRADIENTS, inputs + 1, -1)
    energy = (((means[:, 1:] - means[:, :1]) * ratio(latents.sizes, latents.sizes[0])) ** 2).sum((0, 2))
    shares = (1 - EVEN_SHARE) * ratio(energy, energy.sum()) + EVEN_SHARE / inputs
    return xp.asarray(shares / shares.sum())


def level_data(designs: Sequence[Design], spans: Sequence[Span], fits: Sequence[LevelFit], config: Config) -> LevelData:
    """The data of the next level above those that are fitted."""
    f, starts = len(fits), np.cumsum([0, *(len(design.group) for design in designs)]).tolist()
    design, span = designs[f], span_of(spans, f)
    span = span._replace(coordinates=padded(span.coordinates, starts[-1]), floors=span.floors[: f + 1])
    merge = averaging(design.group, len(design.x), starts[f], starts[-1])
    lower, relevance = _lower_levels(design, fits, span), _relevance(design, fits, config)
    repeats = None if "repeats" in config.without else measure_repeats(design, starts[f], merge, span)
    return LevelData(design, merge, span, merge @ span.coordinates, lower, relevance, repeats, config)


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
