"""The latents of all levels at new inputs: means passed upward, or Monte Carlo through the levels."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._decode.beliefs import Belief, Projection
from dcjax._model.model import Level
from dcjax._model.posterior import moments
from dcjax._runtime.compiling import compiled
from dcjax.gp import factorise, invert

Levels = Sequence[Level]
Projections = dict[int, Projection]
Step = Callable[[int, Float[Array, "*batch width"], Float[Array, "*batch lower_latents"]], tuple[Array, Any]]
"""From a level's number, its points and the latents below it, to its own latents and anything else to keep."""


def walk(levels: Levels, u: Float[Array, "*batch inputs"], step: Step) -> tuple[Float[Array, "*batch latents"], list]:
    """Up the levels. Each sees the inputs beside features of the latents that the steps below it gave."""
    latents, kept = u[..., :0], []
    for f, level in enumerate(levels):
        # After an empty operand here, jaxlib 0.10 can miscompile a later Cholesky factorisation in the user's program.
        points = jnp.concatenate([u, latents @ level.feature_map], axis=-1) if level.feature_map.size else u
        own, extra = step(f, points, latents)
        latents = jnp.concatenate([latents, own], axis=-1) if f else own
        kept.append(extra)
    return latents, kept


def by_level(levels: Levels, values: Float[Any, "*batch latents"]) -> list[Any]:
    """The last axis, split into these levels."""
    stops = np.cumsum([level.posterior.rank for level in levels])
    return [values[..., start:stop] for start, stop in zip([0, *stops], stops, strict=False)]


@compiled()
def mean_points(levels: Levels, u: Float[Array, "m varying"]) -> list[Float[Array, "m _"]]:
    """What each level's kernels see of these inputs, with the means passed upward."""
    return walk(levels, u, lambda f, points, _: (moments(levels[f].posterior, points)[0], points))[1]


def _level_moments(
    levels: Levels, projections: Projections, f: int, points: Array, lower: Array
) -> tuple[Array, Array]:
    if f in projections:
        mean = projections[f].direct - lower @ projections[f].overlap
        return mean, jnp.zeros_like(mean)
    # As one list of points, which spares XLA several transposes of the kernels' values.
    found = moments(levels[f].posterior, points.reshape(-1, points.shape[-1]))
    mean, variance = (part.reshape(*points.shape[:-1], part.shape[-1]) for part in found)
    return mean, variance


def _diagonal(variances: Float[Array, "m k"]) -> Float[Array, "m k k"]:
    return variances[:, :, None] * jnp.eye(variances.shape[1], dtype=variances.dtype)


def plug_in(levels: Levels, u: Float[Array, "m inputs"], projections: Projections) -> Belief:
    """Means passed upward: no level hears of the uncertainty below it."""
    means, each = walk(levels, u, lambda *where: _level_moments(levels, projections, *where))
    return Belief(means, jnp.hstack(each), _diagonal(jnp.hstack(each)))


@cache
def _fixed_normals(count: int, size: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).standard_normal((count, size)))[0] * np.sqrt(count)


def antithetic(key: PRNGKeyArray | None, draws: int, size: int, dtype: Any) -> Float[Array, "draws size"]:
    """Normal draws in opposite pairs, whitened so that whatever is linear in them has exactly the right moments."""
    count = max(-(-draws // 2), size + 2)
    if not size:
        return jnp.zeros((1, 0), dtype)
    if key is None:
        half = jnp.asarray(_fixed_normals(count, size), dtype)
    else:
        half = jax.random.normal(key, (count, size), dtype)
        half = half @ invert(factorise(half.T @ half / count)).T
    return jnp.vstack([half, -half])


def monte_carlo(
    levels: Levels, u: Float[Array, "m inputs"], projections: Projections, normals: Float[Array, "draws lower_latents"]
) -> Belief:
    """Draw the latents that feed a higher level. The top level contributes its closed-form moments for each draw."""
    noises, top = by_level(levels[:-1], normals), len(levels) - 1

    def step(f: int, points: Array, lower: Array) -> tuple[Array, tuple[Array, Array]]:
        moved = f in projections or levels[f].feature_map.size  # Otherwise all draws have the same moments.
        mean, variance = _level_moments(levels, projections, f, points if moved else u[None], lower)
        shift = 0 if f == top or f in projections else jnp.sqrt(variance) * noises[f][:, None]
        return jnp.broadcast_to(mean + shift, (len(normals), *mean.shape[1:])), (mean.mean(0), variance.mean(0))

    drawn, each = walk(levels, jnp.broadcast_to(u, (len(normals), *u.shape)), step)
    means, variances = (jnp.hstack(parts) for parts in zip(*each, strict=True))
    centred = drawn - drawn.mean(0, keepdims=True)
    covariance = jnp.einsum("smi,smj->mij", centred, centred) / len(normals)
    return Belief(means, variances, covariance + _diagonal(jnp.pad(each[-1][1], ((0, 0), (normals.shape[1], 0)))))


def values_per_input(levels: Levels, draws: int = 1) -> int:
    """How many kernel values one input needs."""
    sizes = [level.posterior.noise.size + level.posterior.variance_scale.size for level in levels]
    return sizes[0] + draws * sum(sizes[1:])
