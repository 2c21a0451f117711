"""The mean and pointwise variance of the field at new inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._model.float32 import usable
from dcjax._model.model import Model, check_model, is_linear, parts_of
from dcjax._model.pruning import pruned
from dcjax._predict.beliefs import Belief, belief_from
from dcjax._predict.blocks import compiling, in_numpy, stretch_for, through_program
from dcjax._predict.decoding import values_per_field
from dcjax._predict.eager import as_result, in_fixed_batches, is_eager
from dcjax._predict.fields import Forms, field_variance, latent_forms, mean_field, noise_factor, noise_variance
from dcjax._predict.known import KnownFields, check_known, project, remainder
from dcjax._predict.latents import (
    LatentMoments,
    Projection,
    Projections,
    antithetic,
    in_batches,
    monte_carlo,
    plug_in,
    upward,
    values_per_input,
)
from dcjax._predict.locating import locate
from dcjax._predict.mixtures import Beliefs, map_normals, mixture_moments
from dcjax._predict.moment_matching import moment_matching
from dcjax._predict.queries import check_count, check_key, check_query, require_fields
from dcjax._runtime.arrays import is_traced, namespace, possibly
from dcjax._runtime.compiling import compiled

Method = Literal["monte_carlo", "moments", "mean"]
DRAWS = 64


class Prediction(NamedTuple):
    """The mean and the pointwise variance of the field at each input."""

    mean: Float[Array, "m *field"]
    var: Float[Array, "m *field"]

    @property
    def std(self) -> Float[Array, "m *field"]:
        """The square root of the variance."""
        return jnp.sqrt(self.var)


def _batched(function: Any, model: Model, x: Array, projections: Projections, values_each: int) -> Any:
    def on_rows(rows: tuple[Array, dict[int, Array]]) -> Any:
        return function(rows[0], {f: Projection(direct, projections[f].overlap) for f, direct in rows[1].items()})

    return in_batches(
        on_rows, (model.box.standardise(x), {f: given.direct for f, given in projections.items()}), values_each
    )


def latent_means(
    model: Model, x: Float[Array, "m inputs"], top: int, projections: Projections
) -> Float[Array, "m latents"]:
    """The latents, with means passed upward."""
    return _batched(
        lambda u, given: upward(model, u, top, given)[0], model, x, projections, values_per_input(model, top)
    )


def latent_moments(
    model: Model,
    x: Float[Array, "m inputs"],
    top: int,
    projections: Projections,
    method: Method = "monte_carlo",
    key: PRNGKeyArray | None = None,
    draws: int = DRAWS,
) -> LatentMoments:
    """The joint distribution of the latents up to level `top`."""
    if method == "mean" or top == 0:
        return _batched(
            lambda u, given: plug_in(model, u, top, given), model, x, projections, values_per_input(model, top)
        )
    if method == "moments":
        return moment_matching(model, model.box.standardise(x), top, projections)
    normals = antithetic(key, draws, len(model.levels[top].feature_map), x.dtype)
    values_each = values_per_input(model, top, len(normals))
    return _batched(lambda u, given: monte_carlo(model, u, top, given, normals), model, x, projections, values_each)


_latent_means = partial(compiled("top")(latent_means), quick=True)
_latent_moments = partial(compiled("top", "method", "draws")(latent_moments), quick=True)


def _belief(model: Model, x: Array, top: int, known: KnownFields, noise: bool, **options: Any) -> Belief:
    latent = latent_moments(model, x, top, project(model, known), **options)
    beyond, complete = remainder(model, known, top, latent.mean)
    scatter = jnp.sqrt(noise_factor(model, top, x)) if noise and model.levels[top].noise else None
    return belief_from(latent, ~complete)._replace(
        noise=scatter, beyond=jnp.asarray(beyond) if complete.any() else None
    )


def beliefs_at(model: Model, x: Array, top: int, known: KnownFields, noise: bool = False, **options: Any) -> Beliefs:
    """For each part of a model, at each input. The options are those of `latent_moments`."""
    given = {"plain": {f: model.plan.transform.forward(fields) for f, fields in known.items()}, "motion": {}}
    given["shapes"], located = {}, Projections()
    if model.alignment is not None and known:
        given["shapes"], located = locate(model.alignment, model.box.standardise(x), known)
    beliefs = {name: _belief(part, x, top, given[name], noise, **options) for name, part in parts_of(model).items()}
    if model.alignment is not None and located:
        # A search for the features can fail, so the map moves but stays as uncertain as it was.
        latents = latent_means(model.alignment.motion, x, top, located)
        beliefs["motion"] = beliefs["motion"]._replace(latents=latents)
    return beliefs


def decoded(model: Model, top: int, beliefs: Beliefs, normals: Float[Array, "maps factors"]) -> Prediction:
    """The moments at each input, for a model that is not linear."""

    def at_input(own: Beliefs) -> Prediction:
        field = mixture_moments(model, top, own, normals)
        return Prediction(field.mean, field.variance)

    return in_batches(jax.vmap(at_input), beliefs, values_per_field(model, top, len(normals)))


@compiled("top", "bare")
def _predict_mean(model: Model, x: Array, known: KnownFields, top: int, bare: bool) -> Array:
    if not is_linear(model):
        return _predict(model, x, known, None, top, "mean", DRAWS, False, bare).mean
    latents = latent_means(model, x, top, project(model, known))
    mean = mean_field(model, top, latents) + remainder(model, known, top, latents)[0]
    return mean[0] if bare else mean


@compiled("top", "method", "draws", "noise", "bare")
def _predict(
    model: Model, x: Array, known: KnownFields, key: Any, top: int, method: Method, draws: int, noise: bool, bare: bool
) -> Prediction:
    if is_linear(model):
        latent = latent_moments(model, x, top, project(model, known), method, key, draws)
        prediction = _linear_prediction(model, x, known, top, noise, latent, forms_of(model, top, latent))
    else:
        beliefs = beliefs_at(model, x, top, known, noise, method=method, key=key, draws=draws)
        prediction = decoded(model, top, beliefs, map_normals(model, top, None if method == "mean" else key, draws))
    return jax.tree.map(lambda part: part[0], prediction) if bare else prediction


def forms_of(model: Model, top: int, latent: LatentMoments) -> Forms:
    """The variance that these latents give the field. The first level's are uncorrelated."""
    return latent_forms(model, top, latent.covariance, independent=model.levels[0].posterior.rank)


def _linear_prediction(
    model: Model, x: Any, known: KnownFields, top: int, noise: bool, latent: LatentMoments, forms: Forms
) -> Prediction:
    xp, (beyond, complete) = namespace(latent), remainder(model, known, top, latent.mean)
    variance = field_variance(model, top, forms, latent.truncation, ~complete)
    variance = variance + noise_variance(model, top, x) if noise else variance
    # No mean is better than its own rounding, which shows in float32 when a field varies little for its size.
    rounding = (np.finfo(variance.dtype).eps * model.levels[top].offset[None] / 2) ** 2
    if possibly(variance < rounding):
        variance = xp.where(variance > 0, xp.maximum(variance, rounding), variance)
    mean = mean_field(model, top, latent.mean)
    return Prediction(mean + beyond if known else mean, variance)


def _mean_decoder(_: Model, top: int, latents: Float[Any, "m latents"]) -> Callable[[Model], Any]:
    return lambda cells: mean_field(cells, top, latents)


@dataclass(frozen=True)
class _MomentDecoder:
    """A `Decoder` that is equal to any other with the same option, so that they share a program."""

    noise: bool

    def __call__(self, model: Model, top: int, rows: tuple[Any, LatentMoments]) -> Callable[[Model], Prediction]:
        x, latent = rows
        forms = forms_of(model, top, latent)
        return lambda cells: _linear_prediction(cells, x, {}, top, self.noise, latent, forms)


def _linear_in_blocks(
    model: Model, x: np.ndarray, top: int, noise: bool, latents_at_x: Callable[[], LatentMoments]
) -> Prediction:
    count, size, decoder = len(x), sum(level.posterior.rank for level in model.levels[: top + 1]), _MomentDecoder(noise)
    stretch = stretch_for(count, model.levels[top].offset.size, size)
    if stretch is None:
        # A cell holds its results, a few copies of its basis, and a mixture of that for each input or else its pairs.
        values_each = count + size * (2 + min(count, size))
        return in_numpy(decoder, model, top, (x, latents_at_x()), values_each)
    blank = LatentMoments._make(np.zeros((1, *shape), x.dtype) for shape in [(size,), (size, size), (top + 1,)])
    with compiling(decoder, model, top, stretch, like=(x[:1], blank)):
        latent = latents_at_x()
    return through_program(decoder, model, top, stretch, (x, latent))


def by_rows(program: Callable[[Any], Any], model: Model, top: int, rows: Any, bare: bool, draws: int) -> Any:
    """A compiled function from inputs and known fields to whole fields, in batches of fixed sizes."""
    values_each = max(values_per_input(model, top, draws), values_per_field(model, top, draws))
    return as_result(model, in_fixed_batches(program, rows, values_each), bare)


def predict_mean(model: Model, x: Any, *, level: int = -1, known: Any = None) -> Float[Array, "m *field"]:
    """The field at each input, with means passed upward and no sampling.

    Args:
        model: A fitted model.
        x: Inputs as `(m, inputs)`. One bare point gives one bare field.
        level: The fidelity to predict.
        known: Cheap fields that were computed at `x`, as `{level: fields}`. A bare array is level 0's.
    """
    model, top = pruned(usable(model)), check_model(model, level)
    query = x
    x, bare = check_query(model, query)
    require_fields(model, top, x.shape[0], f"Predicting {x.shape[0]} fields")
    known = check_known(model, known, query, x.shape[0], bare, top)
    if not is_eager(model, x, known):
        return _predict_mean(model, x, known, top, bare)
    if known or not is_linear(model):
        return by_rows(lambda rows: _predict_mean(model, *rows, top, False), model, top, (x, known), bare, 1)
    latents = in_fixed_batches(lambda rows: _latent_means(model, rows, top, {}), x, values_per_input(model, top))
    return as_result(model, in_numpy(_mean_decoder, model, top, latents, sum(latents.shape)), bare)


def predict(
    model: Model,
    x: Any,
    key: PRNGKeyArray | None = None,
    *,
    level: int = -1,
    known: Any = None,
    method: Method = "monte_carlo",
    draws: int = DRAWS,
    noise: bool = False,
) -> Prediction:
    """The mean and the pointwise variance of the field at each input.

    Args:
        model: A fitted model.
        x: Inputs as `(m, inputs)`. One bare point gives one bare field.
        key: Makes the draws random. Without it the result is a smooth, repeatable function of each input.
        level: The fidelity to predict.
        known: Cheap fields that were computed at `x`, as `{level: fields}`. A bare array is level 0's.
        method: How uncertainty passes upward: by `"monte_carlo"`, by matching Gaussian `"moments"`, or not
            at all, with only the `"mean"` passed on.
        draws: The least number of Monte Carlo draws. It rises to twice the number of lower latents.
        noise: Give the variance of a new run, not of the mean response. It adds the scatter that repeated runs have
            shown. Without repeats, noise cannot be told from roughness, and the variance holds it either way.
    """
    model, top = pruned(usable(model)), check_model(model, level)
    if method not in ("monte_carlo", "moments", "mean"):
        raise ValueError(f"method is {method!r}; choose 'monte_carlo', 'moments' or 'mean'.")
    query = x
    x, bare = check_query(model, query)
    require_fields(model, top, 3 * x.shape[0], f"Predicting {x.shape[0]} fields with their variance")
    known = check_known(model, known, query, x.shape[0], bare, top)
    key = None if key is None else check_key(key)
    draws, noise = check_count(draws, "draws", 2), bool(noise)
    if is_traced(key) or not is_eager(model, x, known):
        return _predict(model, x, known, key, top, method, draws, noise, bare)
    if known or not is_linear(model):
        options = key, top, method, draws, noise, False
        return by_rows(lambda rows: _predict(model, *rows, *options), model, top, (x, known), bare, draws)
    program = partial(_latent_moments, model, top=top, projections={}, method=method, key=key, draws=draws)
    latents_at_x = partial(in_fixed_batches, program, x, values_per_input(model, top, draws))
    return as_result(model, _linear_in_blocks(model, np.asarray(x), top, noise, latents_at_x), bare)
