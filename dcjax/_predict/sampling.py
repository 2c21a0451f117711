"""Posterior draws: of the field at given inputs, and of the whole function."""

from collections.abc import Callable, Mapping
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._model.float32 import usable
from dcjax._model.model import Model, check_model, field_shape, is_linear, parts_of
from dcjax._model.posterior import Posterior, blend, by_kernel, cross_covariance, nuggets, posterior_covariance
from dcjax._predict.draws import Draw, decoded_fields, error_normals, linear_fields
from dcjax._predict.latents import in_batches, plug_in, points_for, values_per_input
from dcjax._predict.queries import check_count, check_key, check_query, require_fields
from dcjax._process.kernel import Kernel, embed, unpack
from dcjax._runtime.arrays import root
from dcjax._runtime.compiling import compiled
from dcjax._runtime.memory import require_memory
from dcjax.gp import dot, factorise
from dcjax.kernels import MATERN52, SQUARED_EXPONENTIAL

WAVES = 256


class Path(NamedTuple):
    """One draw of a level's latents: a prior draw in Fourier features, corrected at the runs (Wilson et al., 2020)."""

    frequencies: Float[Array, "kernels waves width"]
    weights: Float[Array, "candidates rank basis"]
    correction: Float[Array, "candidates rank n"]
    amplitudes: Float[Array, "kernels waves"]
    steady: Float[Array, "2 candidates rank"]
    """Normals that do not vary with the input: for the nugget, and for the candidates' disagreement."""


class _Normals(NamedTuple):
    """The standard normals that make a path."""

    directions: Float[Array, "kernels waves width"]
    shifts: Float[Array, " kernels"]
    steady: Float[Array, "2 candidates rank"]
    noise: Float[Array, "candidates rank n"]
    slack: Float[Array, "candidates rank n"]
    weights: Float[Array, "candidates rank basis"]


Paths = dict[str, list[Path]]


def _mixed(
    posterior: Posterior, means: Array, deviations: Array, disagreement: Float[Array, "candidates rank"]
) -> Float[Array, "m rank"]:
    """A draw with the mixture's mean and variance, from each candidate's mean and a draw of its kernel's deviation."""
    mean = blend(posterior.weights, means)
    apart = jnp.sqrt(posterior.variance_scale)[..., None] * deviations + disagreement[..., None] * (means - mean[None])
    return (mean + jnp.sum(root(posterior.weights)[..., None] * apart, axis=0)).T


def _fields(model: Model, latents: Mapping[str, Array], u: Float[Array, "m inputs"], key: PRNGKeyArray) -> Array:
    """From each part's drawn latents. Its truncation error is one pattern, scaled for each input."""
    draws, (key, *keys) = {}, jax.random.split(key, 1 + len(latents))
    for (name, part), own in zip(parts_of(model).items(), keys, strict=True):
        truncation, normals = plug_in(part, u, len(part.levels) - 1, {}).truncation, error_normals(part, own)
        draws[name] = Draw(latents[name], truncation, jnp.broadcast_to(normals, (u.shape[0], *normals.shape)))
    return linear_fields(model, draws["plain"], key) if is_linear(model) else decoded_fields(model, draws, key)


def _root(covariance: Float[Array, "m m"], nugget: Float[Array, " m"], more: Float[Array, " m"]) -> Float[Array, "m m"]:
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
    means = by_kernel(posterior, cross_covariance(posterior, points), posterior.alpha)
    covariance = posterior_covariance(posterior, points, points)
    roots = jax.lax.map(
        lambda parts: _root(*parts), (covariance, nuggets(posterior, points), nuggets(posterior, points, len(points)))
    )

    def draw(key: PRNGKeyArray) -> Array:
        normals = jax.random.normal(key, (*posterior.variance_scale.shape, len(points) + 1), points.dtype)
        return _mixed(posterior, means, by_kernel(posterior, roots, normals[..., 1:]), normals[..., 0])

    return draw


def _through_levels(model: Model, u: Float[Array, "m inputs"]) -> Callable[[PRNGKeyArray], Float[Array, "m latents"]]:
    """A sampler of all latents, each level fed by the draw below."""
    first = _joint_draw(model.levels[0].posterior, u)

    def draw(key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, len(model.levels))
        latents = first(keys[0])
        for f, level in enumerate(model.levels[1:], 1):
            latents = jnp.hstack([latents, _joint_draw(level.posterior, points_for(level, u, latents))(keys[f])])
        return latents

    return draw


@compiled("n")
def _sample(model: Model, x: Array, key: PRNGKeyArray, n: int) -> Array:
    u = model.box.standardise(x)
    samplers = {name: _through_levels(part, u) for name, part in parts_of(model).items()}

    def one(key: PRNGKeyArray) -> Array:
        key, *keys = jax.random.split(key, 1 + len(samplers))
        return _fields(
            model, {name: draw(own) for (name, draw), own in zip(samplers.items(), keys, strict=True)}, u, key
        )

    return jax.lax.map(one, jax.random.split(key, n))


def sample(model: Model, x: Any, key: PRNGKeyArray, n: int) -> Float[Array, "n m *field"]:
    """Draw `n` sets of fields, each jointly over the inputs `x` and through all levels."""
    model, top, n = usable(model), check_model(model), check_count(n, "n", 0)
    x, bare = check_query(model, x)
    require_fields(model, top, n * len(x), f"Sampling {n} × {len(x)} fields")
    size = 3 * max(len(level.posterior.whitener) for level in model.levels) * len(x) ** 2 * x.dtype.itemsize
    require_memory(
        size, f"Sampling jointly at {len(x)} inputs", "use dcjax.sample_function, whose cost is linear in them"
    )
    if not len(x):
        return jnp.zeros((n, 0, *field_shape(model)), x.dtype)
    draws = _sample(model, x, check_key(key), n)
    return draws[:, 0] if bare else draws


def _waves(
    kernel: Kernel, directions: Float[Array, "waves width"], shift: Float[Array, ""]
) -> tuple[Float[Array, "waves width"], Float[Array, " waves"]]:
    """Frequencies stratified far into the spectrum's tail, with amplitudes that make up for it.

    What an accurate emulator does not know lies in that tail, which plain draws from the spectrum would seldom reach.
    """
    width, dtype = directions.shape[1], kernel.theta.dtype
    on = unpack(kernel.active, width).precision
    size, matern = on.sum(), kernel.family != SQUARED_EXPONENTIAL
    # A Matérn spectrum is Student's t, with twice the smoothness as its degrees of freedom.
    freedom = jnp.where(kernel.family == MATERN52, 5, 3).astype(dtype)
    directions = directions * on[None]
    # Beyond these radii lies about 1e-11 of each spectrum.
    reach = jnp.arcsinh(jnp.where(matern, 1e12 ** (1 / freedom) * jnp.sqrt(size), 7 + jnp.sqrt(size)))
    t = reach * (jnp.arange(1, WAVES + 1, dtype=dtype) - ndtr(shift)) / WAVES
    radius = jnp.maximum(jnp.sinh(t), jnp.finfo(dtype).tiny)
    tail = jnp.where(matern, -(freedom + size) / 2 * jnp.log(freedom + radius**2), -(radius**2) / 2)
    share = jax.nn.softmax((size - 1) * jnp.log(radius) + tail + jnp.log(jnp.cosh(t)))
    frequencies = directions * (radius / jnp.linalg.norm(directions, axis=1))[:, None]
    return frequencies, jnp.sqrt(share * kernel.terms(width).amplitude)


def _prior_basis(
    kernel: Kernel, frequencies: Array, amplitudes: Array, u: Float[Array, "m width"]
) -> Float[Array, "m basis"]:
    """Functions whose sum with normal weights is a draw from the prior."""
    embedding = embed(kernel, u)
    phase = dot(embedding.points, frequencies.T)
    trend = embedding.trend * root(embedding.trend_variances)
    return jnp.hstack([amplitudes[None] * jnp.cos(phase), amplitudes[None] * jnp.sin(phase), trend])


def _prior_values(posterior: Posterior, path: Path, u: Float[Array, "m width"]) -> Float[Array, "candidates rank m"]:
    functions = jax.vmap(_prior_basis, (0, 0, 0, None))(posterior.kernels, path.frequencies, path.amplitudes, u)
    return by_kernel(posterior, functions, path.weights)


def _shapes_of_normals(posterior: Posterior) -> list[tuple[int, ...]]:
    (runs, width), kernels, latents = posterior.points.shape, len(posterior.whitener), posterior.weights.shape
    at_runs, basis = (*latents, runs), 2 * WAVES + width + 1
    return [(kernels, WAVES, width), (kernels,), (2, *latents), at_runs, at_runs, (*latents, basis)]


def _path(posterior: Posterior, normals: _Normals) -> Path:
    kernel_index = np.asarray(posterior.kernel_index)
    frequencies, amplitudes = jax.vmap(_waves)(posterior.kernels, normals.directions, normals.shifts)
    path = Path(frequencies, normals.weights, normals.noise, amplitudes, normals.steady)
    noise = jnp.sqrt(posterior.noise)[kernel_index] * normals.noise
    observed = _prior_values(posterior, path, posterior.points) + noise
    white = by_kernel(posterior, posterior.whitener, observed) + posterior.inducing_std[kernel_index] * normals.slack
    return path._replace(correction=by_kernel(posterior, posterior.whitener.swapaxes(1, 2), white))


def normals_needed(model: Model) -> int:
    """How many standard normals one function draw takes."""
    levels = [level for part in parts_of(model).values() for level in part.levels]
    return sum(prod(shape) for level in levels for shape in _shapes_of_normals(level.posterior))


def paths_from(model: Model, normals: Float[Array, " needed"]) -> Paths:
    """One function draw for each level of each part, from one vector: each call of a generator is slow to compile."""
    used = 0

    def take(shape: tuple[int, ...]) -> Array:
        nonlocal used
        used += prod(shape)
        return normals[used - prod(shape) : used].reshape(shape)

    def draw(posterior: Posterior) -> Path:
        return _path(posterior, _Normals(*map(take, _shapes_of_normals(posterior))))

    return {name: [draw(level.posterior) for level in part.levels] for name, part in parts_of(model).items()}


@compiled()
def draw_paths(model: Model, key: PRNGKeyArray) -> Paths:
    """`paths_from` a key."""
    return paths_from(model, jax.random.normal(key, (normals_needed(model),), model.levels[0].posterior.points.dtype))


def follow_paths(model: Model, paths: Paths, x: Float[Array, "m inputs"]) -> dict[str, Float[Array, "m latents"]]:
    """Each part's drawn latents at each input."""
    return {name: _follow(part, paths[name], x) for name, part in parts_of(model).items()}


def _follow(model: Model, paths: list[Path], x: Float[Array, "m inputs"]) -> Float[Array, "m latents"]:
    def on_rows(u: Array) -> Array:
        latents = u[:, :0]
        for level, path in zip(model.levels, paths, strict=True):
            posterior, points = level.posterior, points_for(level, u, latents)
            cross = cross_covariance(posterior, points)
            nugget = (
                jnp.sqrt(nuggets(posterior, points))[np.asarray(posterior.kernel_index)] * path.steady[0][..., None]
            )
            deviations = _prior_values(posterior, path, points) - by_kernel(posterior, cross, path.correction) + nugget
            latents = jnp.hstack(
                [latents, _mixed(posterior, by_kernel(posterior, cross, posterior.alpha), deviations, path.steady[1])]
            )
        return latents

    waves = sum(2 * prod(path.amplitudes.shape) for path in paths)
    return in_batches(on_rows, model.box.standardise(x), values_per_input(model, len(paths) - 1) + waves)


@compiled()
def _evaluate(model: Model, paths: Paths, key: PRNGKeyArray, x: Array) -> Array:
    return _fields(model, follow_paths(model, paths, x), model.box.standardise(x), key)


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
