"""The mean and pointwise variance of the field at new inputs."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._model.float32 import usable
from dcjax._model.model import Model, basis_of, check_model
from dcjax._predict.fields import field_variance, mean_field, mean_field_on_host, noise_variance
from dcjax._predict.known import KnownFields, check_known, project, remainder
from dcjax._predict.latents import (
    LatentMoments,
    Projection,
    Projections,
    antithetic,
    covariance_root,
    in_batches,
    monte_carlo,
    plug_in,
    upward,
    values_per_input,
)
from dcjax._predict.moment_matching import moment_matching
from dcjax._predict.queries import check_count, check_key, check_query, require_fields
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.compiling import compiled
from dcjax._runtime.devices import on_one_cpu
from dcjax.gp import dot

Method = Literal["monte_carlo", "moments", "mean"]
DRAWS = 64
# The values in a result from which fresh memory costs more than the arithmetic.
LARGE_RESULT = 2**22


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


_latent_means = compiled("top")(latent_means)


@compiled("top", "bare")
def _predict_mean(model: Model, x: Array, known: KnownFields, top: int, bare: bool) -> Array:
    latents = latent_means(model, x, top, project(model, known))
    mean = mean_field(model, top, latents) + remainder(model, known, top, latents)[0]
    return mean[0] if bare else mean


@compiled("top", "method", "draws", "noise", "bare")
def _predict(
    model: Model, x: Array, known: KnownFields, key: Any, top: int, method: Method, draws: int, noise: bool, bare: bool
) -> Prediction:
    latent = latent_moments(model, x, top, project(model, known), method, key, draws)
    beyond, complete = remainder(model, known, top, latent.mean)
    variance = field_variance(model, top, latent.covariance, latent.truncation, ~complete)
    variance = variance + noise_variance(model, top, x) if noise else variance
    # No mean is better than its own rounding, which shows in float32 when a field varies little for its size.
    rounding = (jnp.finfo(variance.dtype).eps * model.levels[top].offset[None] / 2) ** 2
    variance = jnp.where(variance > 0, jnp.maximum(variance, rounding), variance)
    prediction = Prediction(mean_field(model, top, latent.mean) + beyond, variance)
    return jax.tree.map(lambda part: part[0], prediction) if bare else prediction


def predict_mean(model: Model, x: Any, *, level: int = -1, known: Any = None) -> Float[Array, "m *field"]:
    """The field at each input, with means passed upward and no sampling.

    Args:
        model: A fitted model.
        x: Inputs as `(m, inputs)`. One bare point gives one bare field.
        level: The fidelity to predict.
        known: Cheap fields that were computed at `x`, as `{level: fields}`. A bare array is level 0's.
    """
    model, top = usable(model), check_model(model, level)
    x, bare = check_query(model, x)
    require_fields(model, top, x.shape[0], f"Predicting {x.shape[0]} fields")
    plain = known is None and not bare and not is_traced(x) and on_one_cpu(basis_of(model, top).vectors)
    if plain and len(x) * model.levels[top].offset.size > LARGE_RESULT:
        latents = _latent_means(model, x, top, {})
        if on_one_cpu(latents):  # Inside a user's `jit` they are traced, even if the inputs are not.
            return mean_field_on_host(model, top, latents)
    return _predict_mean(model, x, check_known(model, known, x.shape[0], bare, top), top, bare)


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
    model, top = usable(model), check_model(model, level)
    if method not in ("monte_carlo", "moments", "mean"):
        raise ValueError(f"method is {method!r}; choose 'monte_carlo', 'moments' or 'mean'.")
    x, bare = check_query(model, x)
    require_fields(model, top, 3 * x.shape[0], f"Predicting {x.shape[0]} fields with their variance")
    known = check_known(model, known, x.shape[0], bare, top)
    key = None if key is None else check_key(key)
    return _predict(model, x, known, key, top, method, check_count(draws, "draws", 2), bool(noise), bare)


@compiled()
def _variance_by_level(model: Model, x: Array) -> Array:
    top = len(model.levels) - 1
    latent = latent_moments(model, x, top, {})
    kernel_index = np.repeat(np.arange(top + 1), [level.posterior.rank for level in model.levels])

    def shares(covariance: Array) -> Array:
        # In a Cholesky factor, a level's columns hold what is new there, and all that it moves above.
        root = covariance_root(covariance)
        return jnp.stack([dot(root[:, kernel_index == f], root[:, kernel_index == f].T) for f in range(top + 1)])

    parts = jax.lax.map(shares, latent.covariance)
    own = np.eye(top + 1, dtype=bool)
    return jnp.stack([field_variance(model, top, parts[:, f], latent.truncation, own[f]) for f in range(top + 1)])


def variance_by_level(model: Model, x: Any) -> Float[Array, "levels m *field"]:
    """The variance of `predict`, split by the fidelity where the uncertainty arises. The parts sum to the whole.

    A level's part includes its effect on the levels above it, so a large one says where runs are missing.
    """
    model, top = usable(model), check_model(model)
    x, bare = check_query(model, x)
    require_fields(model, top, (top + 2) * x.shape[0], f"Splitting the variance of {x.shape[0]} fields")
    parts = _variance_by_level(model, x)
    return parts[:, 0] if bare else parts
