"""Draws of the latents as functions: a draw from the prior, corrected at the runs (Wilson et al., 2020)."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._model.model import Model
from dcjax._model.posterior import (
    Posterior,
    by_kernel,
    cross_covariance,
    each_kernel,
    local_scale,
    mixed_draw,
    nuggets,
    prior_variances,
)
from dcjax._predict.latents import Levels, values_per_input, walk
from dcjax._process.derivatives import are_derivatives, observed
from dcjax._process.features import WAVES, Features, anchors_for, features_of
from dcjax._process.forms import MOST_DIRECTIONS
from dcjax._runtime.arrays import like_numpy
from dcjax._runtime.loops import in_batches
from dcjax._runtime.trees import length_of

Take = Callable[..., Array]
"""Gives new standard normals of a shape."""


class Path(NamedTuple):
    """One draw of a level's latents."""

    features: list[Features]
    """For each stack of kernels."""
    weights: Float[Array, "candidates rank features"]
    correction: Float[Array, "candidates rank n"]
    steady: Float[Array, "2 candidates rank"]
    """Normals that do not vary with the input: for the nugget, and for the candidates' disagreement."""


Paths = dict[str, list[Path]]


def _feature_values(features: list[Features], u: Float[Array, "m width"]) -> Float[Array, "kernels m features"]:
    stacks = [jax.vmap(lambda one: one(u))(stack) for stack in features]
    most = max(stack.shape[2] for stack in stacks)
    return jnp.concatenate([jnp.pad(stack, ((0, 0), (0, 0), (0, most - stack.shape[2]))) for stack in stacks])


def _path(posterior: Posterior, appended: int, take: Take) -> Path:
    index, (runs, width) = np.asarray(posterior.kernel_index), posterior.points.shape

    def of_kernel(row: tuple) -> Features:
        return features_of(row[0].kernel, anchors_for(posterior.points, row[1]), row[1])

    normals = [take(length_of(stack), WAVES + 1, width + appended) for stack in posterior.kernels]
    features = [jax.lax.map(of_kernel, rows) for rows in zip(posterior.kernels, normals, strict=True)]
    at_runs = observed(partial(_feature_values, features), posterior.points, posterior.tangents)
    weights = take(*index.shape, at_runs.shape[2])
    drawn = by_kernel(posterior, at_runs, weights) + jnp.sqrt(posterior.noise)[index] * take(*index.shape, runs)
    if posterior.tangents is not None:
        bias = jnp.sqrt(each_kernel(posterior, lambda kernel: kernel.bias))[index, None]
        drawn += bias * are_derivatives(posterior.tangents) * by_kernel(posterior, at_runs, take(*weights.shape))
    slack = posterior.inducing_std[index] * take(*index.shape, runs)
    white = by_kernel(posterior, posterior.whitener, drawn) + slack
    return Path(features, weights, by_kernel(posterior, posterior.whitener.mT, white), take(2, *index.shape))


def _paths(model: Model, take: Take) -> Paths:
    parts = [basis.part for basis in model.decoder.bases]
    # Input maps append at most this many coordinates: directions, and no more dimensions of places than labels.
    appended = MOST_DIRECTIONS + len(model.box.sources) - model.box.continuous
    return {part: [_path(level.posterior, appended, take) for level in model.parts[part].levels] for part in parts}


def normals_needed(model: Model) -> int:
    """How many standard normals one function draw takes."""
    shapes = []

    def take(*shape: int) -> Array:
        shapes.append(shape)
        return jnp.zeros(shape, model.box.centre.dtype)

    with like_numpy():
        jax.eval_shape(lambda model: _paths(model, take), jax.tree.map(_outline, model))
    return sum(map(prod, shapes))


def _outline(leaf: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def paths_from(model: Model, normals: Float[Array, " needed"]) -> Paths:
    """One function draw for each level of each part, from one vector: each call of a generator is slow to compile."""
    used = 0

    def take(*shape: int) -> Array:
        nonlocal used
        used += prod(shape)
        return normals[used - prod(shape) : used].reshape(shape)

    return _paths(model, take)


def follow_paths(model: Model, paths: Paths, x: Float[Array, "m inputs"]) -> dict[str, Float[Array, "m latents"]]:
    """Each part's drawn latents at each input."""
    return {name: _follow(model.parts[name].levels, own, model.box.standardise(x)) for name, own in paths.items()}


def _follow(levels: Levels, paths: list[Path], u: Float[Array, "m varying"]) -> Float[Array, "m latents"]:
    def step(f: int, points: Array, _: Array) -> tuple[Array, None]:
        posterior, path = levels[f].posterior, paths[f]
        cross = cross_covariance(posterior, points)
        prior = by_kernel(posterior, _feature_values(path.features, points), path.weights)
        nugget = jnp.sqrt(nuggets(posterior, points))[np.asarray(posterior.kernel_index)] * path.steady[0][..., None]
        deviations = prior - by_kernel(posterior, cross, path.correction) + nugget
        deviations *= jnp.sqrt(local_scale(posterior, prior_variances(posterior, points), cross))
        return mixed_draw(posterior, by_kernel(posterior, cross, posterior.alpha), deviations, path.steady[1]), None

    features = sum(len(level.posterior.noise) for level in levels) * max(path.weights.shape[2] for path in paths)
    return in_batches(lambda rows: walk(levels, rows, step)[0], u, values_per_input(levels) + features)
