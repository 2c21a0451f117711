"""The mean and pointwise variance of the field at new inputs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._decode.beliefs import KnownFields
from dcjax._model.float32 import usable
from dcjax._model.model import Model, check_model
from dcjax._predict.driver import drive
from dcjax._predict.inference import DRAWS, Method, beliefs_at, normals_for
from dcjax._predict.known import check_known
from dcjax._predict.positions import placed
from dcjax._predict.queries import check_count, check_key, check_query, require_fields
from dcjax._runtime.compiling import compiled

Rows = tuple[Float[Array, "m inputs"], KnownFields]


class Prediction(NamedTuple):
    """The mean and the pointwise variance of the field at each input."""

    mean: Float[Array, "m *field"]
    var: Float[Array, "m *field"]

    @property
    def std(self) -> Float[Array, "m *field"]:
        """The square root of the variance."""
        return jnp.sqrt(self.var)


@compiled("top", "method", "draws", "noise", "bare")
def _predict(
    model: Model, rows: Rows, key: Any, top: int, method: Method, draws: int, noise: bool, bare: bool = False
) -> Prediction:
    decoder = model.decoder.at_level(top)
    beliefs = beliefs_at(model, decoder, *rows, method, key, draws, noise)
    mean, variance = decoder.moments(beliefs, normals_for(decoder, None if method == "mean" else key, draws))
    prediction = Prediction(mean, jnp.where(jnp.isinf(model.loss), jnp.inf, variance))
    return jax.tree.map(lambda part: part[0], prediction) if bare else prediction


@compiled("top", "bare")
def _predict_mean(model: Model, rows: Rows, top: int, bare: bool = False) -> Array:
    return _predict(model, rows, None, top, "mean", DRAWS, False, bare).mean


class Query(NamedTuple):
    """What was asked, once it is checked."""

    model: Model
    top: int
    rows: Rows
    bare: bool
    """Whether the inputs came as one bare point."""
    trimmed: Callable[[Array], Array]
    """From the model's fields to those that were asked for."""

    def answer(self, program: Callable[..., Any], draws: int, *more: Any) -> Any:
        """`program(model, rows, *more, top=)`, for all the rows."""
        found = drive(partial(program, top=self.top), self.model, self.top, self.rows, self.bare, draws, *more)
        return jax.tree.map(self.trimmed, found)


def checked_query(model: Model, level: int, inputs: Any, known: Any, on: Any, fields: int, what: str) -> Query:
    """It raises unless this many fields can be held for each input."""
    model, top = usable(model), check_model(model, level)
    x, bare = check_query(model, inputs)
    asked, trimmed = model, lambda fields: fields
    if on is not None:
        there = placed(model, top, on, "on", whole=known is not None)
        asked, trimmed = replace(model, decoder=there.decoder), there.trimmed
    require_fields(asked, top, fields * x.shape[0], what.format(x.shape[0]))
    return Query(asked, top, (x, check_known(model, known, inputs, x.shape[0], bare, top)), bare, trimmed)


def predict_mean(
    model: Model, x: Any, *, level: int = -1, known: Any = None, on: Any = None
) -> Float[Array, "m *field"]:
    """The field at each input, with means passed upward and no sampling.

    Args:
        model: A fitted model.
        x: Inputs as `(m, inputs)`. One bare point gives one bare field.
        level: The fidelity to predict.
        known: Cheap fields that were computed at `x`, as `{level: fields}`. A bare array is level 0's.
        on: As in `predict`.
    """
    return checked_query(model, level, x, known, on, 1, "Predicting {} fields").answer(_predict_mean, 1)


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
    on: Any = None,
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
        on: A `Mesh`, or positions `(k, dimensions)`, to take the place of the field's own. It is NaN at those outside
            the body. A tuple has positions or None for each axis of the field.
    """
    if method not in ("monte_carlo", "moments", "mean"):
        raise ValueError(f"method is {method!r}; choose 'monte_carlo', 'moments' or 'mean'.")
    query = checked_query(model, level, x, known, on, 3, "Predicting {} fields with their variance")
    key, draws = None if key is None else check_key(key), check_count(draws, "draws", 2)
    return query.answer(partial(_predict, method=method, draws=draws, noise=bool(noise)), draws, key)
