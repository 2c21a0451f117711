"""Intervals that follow the shape of the predicted distribution."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._model.model import Model
from dcjax._predict.inference import DRAWS, beliefs_at, normals_for
from dcjax._predict.prediction import Rows, checked_query
from dcjax._runtime.arrays import as_working, is_traced
from dcjax._runtime.compiling import compiled


class Interval(NamedTuple):
    """A pair that `to_xarray` can tell from a mean and a variance."""

    low: Float[Array, "m *field"]
    high: Float[Array, "m *field"]


@compiled("top", "noise", "bare")
def _interval(model: Model, rows: Rows, tail: Array, top: int, noise: bool, bare: bool = False) -> Interval:
    decoder = model.decoder.at_level(top)
    beliefs = beliefs_at(model, decoder, *rows, noise=noise)
    ends = decoder.quantiles(beliefs, normals_for(decoder), jnp.stack([tail, 1 - tail]))
    everything = decoder.confined(jnp.array([-jnp.inf, jnp.inf], ends.dtype))
    found = Interval(*(jnp.where(jnp.isinf(model.loss), everything[end], ends[:, end]) for end in range(2)))
    return jax.tree.map(lambda part: part[0], found) if bare else found


def _tail(coverage: Any) -> Float[Array, ""]:
    """The probability beyond each end."""
    if not is_traced(coverage):
        value = np.asarray(coverage)
        if value.shape or value.dtype.kind != "f" or not 0 < value < 1:
            raise ValueError(f"coverage is {coverage!r}; pass a probability between 0 and 1, such as 0.95.")
    return as_working((1 - coverage) / 2)


def interval(
    model: Model,
    x: Any,
    coverage: float = 0.95,
    *,
    level: int = -1,
    known: Any = None,
    noise: bool = False,
    on: Any = None,
) -> tuple[Float[Array, "m *field"], Float[Array, "m *field"]]:
    """The lower and the upper end of a central interval for each cell, within the field's bounds.

    Near a limit or a moving feature it is not symmetric about the mean. For a `functional` it is Gaussian.

    Args:
        model: A fitted model.
        x: Inputs as `(m, inputs)`. One bare point gives one bare field.
        coverage: The probability between the ends.
        level: As in `predict`.
        known: As in `predict`.
        noise: As in `predict`.
        on: As in `predict`.
    """
    query = checked_query(model, level, x, known, on, 4, "Finding the intervals of {} fields")
    return query.answer(partial(_interval, noise=bool(noise)), DRAWS, _tail(coverage))
