"""The latents of all levels at new inputs: means passed upward, or Monte Carlo through the levels."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._model.model import Level, Model
from dcjax._model.posterior import moments
from dcjax.gp import dot, factorise, invert

# Values of kernels held at once. It bounds the memory of a prediction at any number of inputs.
BATCH_VALUES = 2**21


class LatentMoments(NamedTuple):
    """The joint distribution of the latents at each input."""

    mean: Float[Array, "m latents"]
    covariance: Float[Array, "m latents latents"]
    truncation: Float[Array, "m levels"]
    """Multiplies the variance that each level's basis cannot express."""


class Projection(NamedTuple):
    """A level's latents where its field is known: `direct − lower latents @ overlap`."""

    direct: Float[Array, "m rank"]
    overlap: Float[Array, "lower_latents rank"]


Projections = dict[int, Projection]


def points_for(
    level: Level, u: Float[Array, "m inputs"], lower: Float[Array, "m lower_latents"]
) -> Float[Array, "m width"]:
    """The inputs beside the features of the lower latents."""
    # After an empty operand here, jaxlib 0.10 can miscompile a later Cholesky factorisation in the user's program.
    return jnp.hstack([u, dot(lower, level.feature_map)]) if level.feature_map.shape[1] else u


def truncation_factor(level: Level, variance: Float[Array, "m rank"]) -> Float[Array, " m"]:
    """What was dropped is always missing. What the runs never showed grows with the distance from them."""
    return level.error_floor + dot(variance, level.error_slope)


def _level_moments(model: Model, f: int, u: Array, lower: Array, projections: Projections) -> tuple[Array, Array]:
    if f in projections:
        mean = projections[f].direct - dot(lower, projections[f].overlap)
        return mean, jnp.zeros_like(mean)
    return moments(model.levels[f].posterior, points_for(model.levels[f], u, lower))


def upward(
    model: Model, u: Float[Array, "m inputs"], top: int, projections: Projections
) -> tuple[Float[Array, "m latents"], Float[Array, "m latents"]]:
    """Each level's mean and variance, given the means below it."""
    means = variances = u[:, :0]
    for f in range(top + 1):
        mean, variance = _level_moments(model, f, u, means, projections)
        means, variances = jnp.hstack([means, mean]), jnp.hstack([variances, variance])
    return means, variances


def by_level(model: Model, values: Float[Any, "*batch latents"]) -> list[Any]:
    """The last axis, split into the levels that it covers."""
    stops = np.cumsum([level.posterior.rank for level in model.levels])
    return [
        values[..., start:stop] for start, stop in zip([0, *stops], stops, strict=False) if stop <= values.shape[-1]
    ]


def diagonal(variances: Float[Array, "m k"]) -> Float[Array, "m k k"]:
    """A diagonal matrix for each row."""
    return variances[:, :, None] * jnp.eye(variances.shape[1], dtype=variances.dtype)[None]


def plug_in(model: Model, u: Float[Array, "m inputs"], top: int, projections: Projections) -> LatentMoments:
    """Means passed upward: no level hears of the uncertainty below it."""
    mean, variance = upward(model, u, top, projections)
    truncation = [
        truncation_factor(level, part) for level, part in zip(model.levels, by_level(model, variance), strict=False)
    ]
    return LatentMoments(mean, diagonal(variance), jnp.stack(truncation, axis=1))


@cache
def _fixed_normals(count: int, size: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).standard_normal((count, size)))[0] * np.sqrt(count)


def antithetic(key: PRNGKeyArray | None, draws: int, size: int, dtype: Any) -> Float[Array, "draws size"]:
    """Normal draws in opposite pairs, whitened so that whatever is linear in them has exactly the right moments."""
    count = max(-(-draws // 2), size + 2)
    if key is None:
        half = jnp.asarray(_fixed_normals(count, size), dtype)
    else:
        half = jax.random.normal(key, (count, size), dtype)
        half = dot(half, invert(factorise(dot(half.T, half) / count)).T)
    return jnp.vstack([half, -half])


def _for_each_draw(
    model: Model, f: int, u: Float[Array, "m inputs"], drawn: Float[Array, "draws m lower"], projections: Projections
) -> tuple[Float[Array, "draws m rank"], Float[Array, "draws m rank"]]:
    """A level's moments, given each draw of the latents below it."""
    level = model.levels[f]
    if f in projections:
        return jax.vmap(lambda lower: _level_moments(model, f, u, lower, projections))(drawn)
    if not level.feature_map.size:  # No draw moves this level.
        mean, variance = (jnp.broadcast_to(part, (len(drawn), *part.shape)) for part in moments(level.posterior, u))
        return mean, variance
    points = jax.vmap(partial(points_for, level, u))(drawn)
    # As one list of points, which spares XLA several transposes of the kernels' values.
    found = moments(level.posterior, points.reshape(-1, points.shape[2]))
    mean, variance = (part.reshape(*points.shape[:2], level.posterior.rank) for part in found)
    return mean, variance


def monte_carlo(
    model: Model,
    u: Float[Array, "m inputs"],
    top: int,
    projections: Projections,
    normals: Float[Array, "draws lower_latents"],
) -> LatentMoments:
    """Draw the latents that feed a higher level. The top level contributes its closed-form moments for each draw."""
    drawn, means, truncation = jnp.zeros((len(normals), u.shape[0], 0), u.dtype), [], []
    for f, noise in enumerate([*by_level(model, normals), None]):
        mean, variance = _for_each_draw(model, f, u, drawn, projections)
        shift = 0 if noise is None or f in projections else jnp.sqrt(variance) * noise[:, None]
        drawn = jnp.concatenate([drawn, mean + shift], axis=2)
        means.append(mean.mean(0))
        truncation.append(truncation_factor(model.levels[f], variance.mean(0)))
    centred = drawn - drawn.mean(0, keepdims=True)
    covariance = jnp.einsum("smi,smj->mij", centred, centred, precision="highest") / len(normals)
    own = jnp.pad(variance.mean(0), ((0, 0), (normals.shape[1], 0)))
    return LatentMoments(jnp.hstack(means), covariance + diagonal(own), jnp.stack(truncation, axis=1))


def values_per_input(model: Model, top: int, draws: int = 1) -> int:
    """How many kernel values one input needs."""
    sizes = [level.posterior.noise.size + level.posterior.variance_scale.size for level in model.levels[: top + 1]]
    return sizes[0] + draws * sum(sizes[1:])


def in_batches(function: Callable[[Any], Any], rows: Any, values_each: int) -> Any:
    """Apply a function of many rows to a bounded number of them at a time."""
    count, most = jax.tree.leaves(rows)[0].shape[0], max(1, BATCH_VALUES // values_each)
    if not isinstance(count, int) or count <= most:
        return function(rows)
    batches = -(-count // most)
    order = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    results = jax.lax.map(function, jax.tree.map(lambda leaf: leaf[order], rows))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def covariance_root(covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """A lower Cholesky factor of a latent covariance, whose entries span many orders of magnitude."""
    info, identity = jnp.finfo(covariance.dtype), jnp.eye(len(covariance), dtype=covariance.dtype)
    scale = jnp.sqrt(jnp.diag(covariance) + info.eps**2)
    return scale[:, None] * factorise(covariance / scale[:, None] / scale[None] + 10 * len(scale) * info.eps * identity)
