"""Posterior draws: of the field at given inputs, and of the whole function."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._decode.beliefs import Belief
from dcjax._model.float32 import usable
from dcjax._model.model import Model, field_shape
from dcjax._model.posterior import (
    Posterior,
    by_kernel,
    cross_covariance,
    local_scale,
    mixed_draw,
    nuggets,
    posterior_covariance,
    prior_variances,
)
from dcjax._predict.inference import beliefs_at
from dcjax._predict.latents import Levels, walk
from dcjax._predict.paths import Paths, follow_paths, normals_needed, paths_from
from dcjax._predict.prediction import checked_query
from dcjax._predict.queries import check_count, check_key, check_query, require_fields
from dcjax._runtime.compiling import compiled
from dcjax._runtime.memory import require_memory
from dcjax.gp import factorise


def error_normals(basis: Any, key: PRNGKeyArray, *batch: int) -> Float[Array, "*batch levels modes+1"]:
    """For `Belief.errors`."""
    modes = basis.frame.error_modes
    return jax.random.normal(key, (*batch, len(modes), modes.shape[1] + 1), modes.dtype)


def _fields(model: Model, latents: Mapping[str, Array], x: Float[Array, "m inputs"], key: PRNGKeyArray) -> Array:
    """From each part's drawn latents. Its truncation error is one pattern, scaled for each input."""
    draws, (key, *keys) = {}, jax.random.split(key, 1 + len(latents))
    beliefs = beliefs_at(model, model.decoder, x, method="mean")
    for basis, own in zip(model.decoder.bases, keys, strict=True):
        errors = error_normals(basis, own)
        errors = jnp.broadcast_to(errors, (x.shape[0], *errors.shape))
        draws[basis.part] = Belief(latents[basis.part], beliefs[basis.part].variances, errors=errors)
    return model.decoder.draws(draws, key)


def covariance_factor(
    covariance: Float[Array, "m m"], nugget: Float[Array, " m"], more: Float[Array, " m"]
) -> Float[Array, "m m"]:
    """A factor of the covariance plus the nugget. Whatever else it takes to find one, each variance stays as it is."""

    def has_factor(matrix: Array) -> Array:
        return jnp.isfinite(factorise(jax.lax.stop_gradient(matrix))).all()

    variance = jnp.maximum(jnp.diag(covariance), 0) + nugget
    # Rounding spoils a covariance of many close points. More jitter mends it, or at worst independent draws do.
    exact, jittered = covariance + jnp.diag(nugget), covariance + jnp.diag(more)
    matrix = jax.lax.cond(
        has_factor(exact), lambda: exact, lambda: jnp.where(has_factor(jittered), jittered, jnp.diag(variance))
    )
    return factorise(matrix) * jnp.sqrt(variance / jnp.diag(matrix))[:, None]


def _joint_draw(
    posterior: Posterior, points: Float[Array, "m width"]
) -> Callable[[PRNGKeyArray], Float[Array, "m rank"]]:
    """A sampler of the latents, jointly over the points."""
    cross = cross_covariance(posterior, points)
    means = by_kernel(posterior, cross, posterior.alpha)
    covariance = posterior_covariance(posterior, points, points)
    roots = jax.lax.map(
        lambda parts: covariance_factor(*parts),
        (covariance, nuggets(posterior, points), nuggets(posterior, points, len(points))),
    )
    roots *= jnp.sqrt(local_scale(posterior, prior_variances(posterior, points), cross))[:, None]

    def draw(key: PRNGKeyArray) -> Array:
        normals = jax.random.normal(key, (*posterior.variance_scale.shape, len(points) + 1), points.dtype)
        return mixed_draw(posterior, means, by_kernel(posterior, roots, normals[..., 1:]), normals[..., 0])

    return draw


def _through_levels(levels: Levels, u: Float[Array, "m inputs"]) -> Callable[[PRNGKeyArray], Float[Array, "m latents"]]:
    """A sampler of all latents, each level fed by the draw below."""
    first = _joint_draw(levels[0].posterior, u)

    def draw(key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, len(levels))

        def step(f: int, points: Array, _: Array) -> tuple[Array, None]:
            return (_joint_draw(levels[f].posterior, points) if f else first)(keys[f]), None

        return walk(levels, u, step)[0]

    return draw


@compiled("n")
def _sample(model: Model, x: Array, key: PRNGKeyArray, n: int) -> Array:
    u = model.box.standardise(x)
    samplers = {basis.part: _through_levels(model.parts[basis.part].levels, u) for basis in model.decoder.bases}

    def one(key: PRNGKeyArray) -> Array:
        key, *keys = jax.random.split(key, 1 + len(samplers))
        return _fields(
            model, {name: draw(own) for (name, draw), own in zip(samplers.items(), keys, strict=True)}, x, key
        )

    return jax.lax.map(one, jax.random.split(key, n))


def sample(model: Model, x: Any, key: PRNGKeyArray, n: int, *, on: Any = None) -> Float[Array, "n m *field"]:
    """Draw `n` sets of fields, each jointly over the inputs `x` and through all levels. `on` is as in `predict`."""
    n = check_count(n, "n", 0)
    model, _, (x, _), bare, trimmed = checked_query(model, -1, x, None, on, n, f"Sampling {n} × {{}} fields")
    size = 3 * max(len(level.posterior.whitener) for level in model.levels) * len(x) ** 2 * x.dtype.itemsize
    require_memory(
        size, f"Sampling jointly at {len(x)} inputs", "use dcjax.sample_function, whose cost is linear in them"
    )
    if not len(x):
        return trimmed(jnp.zeros((n, 0, *field_shape(model)), x.dtype))
    draws = trimmed(_sample(model, x, check_key(key), n))
    return draws[:, 0] if bare else draws


@compiled()
def draw_paths(model: Model, key: PRNGKeyArray) -> Paths:
    """`paths_from` a key."""
    return paths_from(model, jax.random.normal(key, (normals_needed(model),), model.levels[0].posterior.points.dtype))


@compiled()
def _evaluate(model: Model, paths: Paths, key: PRNGKeyArray, x: Array) -> Array:
    return _fields(model, follow_paths(model, paths, x), x, key)


def _call(double: bool, model: Model, paths: Paths, keys: PRNGKeyArray, x: Any) -> Array:
    model = usable(model)
    if (
        double != model.levels[0].posterior.double
    ):  # Paths that were drawn in float64 survive rounding no better than it.
        paths = draw_paths(model, keys[0])
    x, bare = check_query(model, x)
    require_fields(model, -1, 2 * x.shape[0], f"Drawing {x.shape[0]} fields")
    fields = _evaluate(model, paths, keys[1], x)
    return fields[0] if bare else fields


_CALLS = {double: partial(_call, double) for double in (False, True)}


def sample_function(model: Model, key: PRNGKeyArray) -> Callable[[Any], Float[Array, "m *field"]]:
    """One posterior draw, as a differentiable function from inputs `(m, inputs)` to fields.

    The same input always gives the same field. Over many keys, the mean and variance are those of `predict`.
    """
    model, keys = usable(model), jax.random.split(check_key(key))
    return Partial(_CALLS[model.levels[0].posterior.double], model, draw_paths(model, keys[0]), keys)
