"""The moments at one input of a field that is not linear in its latents.

They are closed forms over the shapes, Gauss–Hermite sums through the transform, and means over draws of the map.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.polynomial.hermite_e import hermegauss

from dcjax._fields.transform import Transform
from dcjax._model.model import Model, field_shape, readout_of
from dcjax._predict.beliefs import Belief, Gaussian, gaussian_field
from dcjax._predict.decoding import Branch, as_fields, over_cells, readout_rows
from dcjax._predict.fields import combine
from dcjax._predict.latents import antithetic
from dcjax._runtime.arrays import like_numpy, root
from dcjax.gp import dot

NODES, NODE_WEIGHTS = hermegauss(16)
Beliefs = Mapping[str, Belief]
"""For each of a model's parts."""


def map_normals(model: Model, level: int, key: PRNGKeyArray | None, draws: int) -> Float[Array, "maps factors"]:
    """Whitened draws, one entry for each factor of the motion. A model without one needs a single, empty draw."""
    dtype = model.box.centre.dtype
    if model.alignment is None:
        return jnp.zeros((1, 0), dtype)
    motion = model.alignment.motion
    latents = len(motion.levels[level].feature_map) + motion.levels[level].posterior.rank
    return antithetic(key, draws, latents + (level + 1) * (motion.bases[-1].error_modes.shape[1] + 1), dtype)


def over_mixture(model: Model, level: int, beliefs: Beliefs, normals: Array, summarise: Any, **options: Any) -> Any:
    """`over_cells`, for the whole distribution at one input."""
    summed, alignment = readout_of(model, level) is not None, model.alignment
    fields = {name: partial(gaussian_field, level=level, belief=own, summed=summed) for name, own in beliefs.items()}
    if alignment is None:
        return over_cells(model, level, fields, None, None, summarise, **options)
    motion = gaussian_field(alignment.motion, level, beliefs["motion"], summed=True)
    shifts = motion.mean[None] + combine(normals, motion.factors)
    whole = beliefs["shapes"].beyond is not None
    return over_cells(model, level, fields, shifts, alignment.weight, summarise, whole=whole, **options)


def _in_user_units(transform: Transform, mean: Array, variance: Array) -> tuple[Array, Array]:
    if transform.is_identity:
        return mean, variance
    centre, deviation = transform.backward(mean), root(variance)
    nodes = zip(NODES.tolist(), (NODE_WEIGHTS / NODE_WEIGHTS.sum()).tolist(), strict=True)
    # About the central value, so that a large field keeps the digits of a small variance.
    changes = [(transform.backward(mean + node * deviation) - centre, weight) for node, weight in nodes]
    bias = sum(weight * change for change, weight in changes)
    return centre + bias, jnp.asarray(sum(weight * (change - bias) ** 2 for change, weight in changes))


def _average(rows: Float[Array, "components cells"]) -> Float[Array, " cells"]:
    """As a product, since XLA reduces along a leading axis several times more slowly."""
    return dot(jnp.full(len(rows), 1 / len(rows), rows.dtype), rows)


def _moments(branches: list[Branch]) -> Gaussian:
    """The law of total variance. The components' means are factors, as are those within each branch."""
    found = [_in_user_units(branch.transform, branch.mean, branch.variance) for branch in branches]
    first, weights = found[0][0][0], [branch.weight for branch in branches]
    mean = first + sum(weight * _average(own - first) for weight, (own, _) in zip(weights, found, strict=True))
    independent, factors = jnp.zeros_like(mean), [mean[None][:0]]
    for branch, (means, variances) in zip(branches, found, strict=True):
        if branch.loadings is None:
            independent += branch.weight * _average(variances + (means - mean) ** 2)
            continue
        # Interpolation can take the share that the factors explain a little above one.
        within, explained = branch.weight * _average(variances), jnp.sum(branch.loadings**2, axis=1)
        independent += within * jnp.maximum(1 - explained, 0)
        factors.append(branch.loadings.T * root(within / jnp.maximum(explained, 1)))
        factors.append((means - mean) * root(branch.weight / len(means)))
    return Gaussian(branches[0].transform.clip(mean), independent, jnp.concatenate(factors))


@like_numpy()
def mixture_moments(model: Model, level: int, beliefs: Beliefs, normals: Array, correlated: bool = False) -> Gaussian:
    """The Gaussian with the mixture's moments. Unless `correlated`, all variance may count as independent."""

    def of_block(branches: list[Branch], readout: Float[Array, "cells sums"] | None) -> Gaussian:
        field = _moments(branches)
        if readout is None:
            return field
        return Gaussian(dot(field.mean, readout), dot(field.independent, readout**2), dot(field.factors, readout))

    readout = readout_rows(model, level)
    blocks = over_mixture(
        model, level, beliefs, normals, of_block, extras=readout, correlated=correlated or readout is not None
    )
    if readout is None:
        field = Gaussian(*(as_fields(model, level, part) for part in blocks))
    else:
        field = Gaussian(*(part.sum(0).reshape((*part.shape[1:-1], *field_shape(model, level))) for part in blocks))
    # No mean is better than its own rounding.
    rounding = (np.finfo(field.mean.dtype).eps * jnp.nan_to_num(field.mean) / 2) ** 2
    independent = jnp.where(field.independent > 0, jnp.maximum(field.independent, rounding), field.independent)
    return field._replace(independent=jnp.where(jnp.isinf(model.loss), jnp.inf, independent))
