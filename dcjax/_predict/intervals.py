"""Intervals that follow the shape of the predicted distribution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from dcjax._model.float32 import usable
from dcjax._model.model import Model, check_model, is_linear, readout_of
from dcjax._model.pruning import pruned
from dcjax._predict.decoding import Branch, as_fields, values_per_field
from dcjax._predict.eager import is_eager
from dcjax._predict.known import KnownFields, check_known
from dcjax._predict.latents import in_batches
from dcjax._predict.mixtures import Beliefs, map_normals, over_mixture
from dcjax._predict.prediction import DRAWS, beliefs_at, by_rows, predict
from dcjax._predict.queries import check_query, require_fields
from dcjax._runtime.arrays import is_traced, like_numpy, root, working_dtype
from dcjax._runtime.compiling import compiled

# They narrow the range of the components' own quantiles, which holds the mixture's.
BISECTIONS = 12
# Beyond this many deviations, a component has no say in where a quantile moves.
FAR = 12


class Interval(NamedTuple):
    """A pair that `to_xarray` can tell from a mean and a variance."""

    low: Float[Array, "m *field"]
    high: Float[Array, "m *field"]


def _quantile(branches: list[Branch], share: Float[Array, ""]) -> Float[Array, " cells"]:
    """Of the mixture. The bounds only gather its tails at a limit, so they come last."""
    parts = [(one.transform.unbounded, one.mean, root(one.variance)) for one in branches]
    own = jnp.concatenate([transform.backward(mean + ndtri(share) * deviation) for transform, mean, deviation in parts])
    if len(own) == 1:
        return branches[0].transform.clip(own[0])
    weights = jnp.concatenate([jnp.broadcast_to(one.weight / len(one.mean), one.mean.shape) for one in branches])
    tiny = jnp.finfo(own.dtype).tiny ** 0.5

    def scores(value: Float[Array, " cells"]) -> list[Float[Array, "components cells"]]:
        found = [(transform.forward(value) - mean) / (deviation + tiny) for transform, mean, deviation in parts]
        return jax.lax.stop_gradient([one.clip(-FAR, FAR) for one in found])

    def halved(_: int, ends: Float[Array, "2 cells"]) -> Float[Array, "2 cells"]:
        middle = ends.mean(0)
        below = jnp.sum(weights * ndtr(jnp.concatenate(scores(middle))), axis=0) < share
        return jax.lax.stop_gradient(jnp.where(below, jnp.stack([middle, ends[1]]), jnp.stack([ends[0], middle])))

    found = jax.lax.fori_loop(0, BISECTIONS, halved, jax.lax.stop_gradient(jnp.stack([own.min(0), own.max(0)]))).mean(0)
    # For the gradient alone: the quantile moves with each component, in proportion to its density there.
    values, log_densities = [], []
    for (transform, mean, deviation), score in zip(parts, scores(found), strict=True):
        values.append(transform.backward(mean + score * deviation))
        width = deviation * transform.power * abs(transform.forward(found)) ** (transform.power - 1)
        log_densities.append(-(score**2) / 2 - jnp.log(width + tiny))
    pull = jax.lax.stop_gradient(jax.nn.softmax(jnp.concatenate(log_densities) + jnp.log(weights + tiny), axis=0))
    moved = jnp.sum(pull * jnp.concatenate(values), axis=0)
    return branches[0].transform.clip(found + (moved - jax.lax.stop_gradient(moved)))


@compiled("top", "noise")
@like_numpy()
def _interval(model: Model, x: Array, known: KnownFields, tail: Array, top: int, noise: bool) -> Interval:
    normals = map_normals(model, top, None, DRAWS)

    def of_block(branches: list[Branch], _: None) -> Float[Array, "2 cells"]:
        return jnp.stack([_quantile(branches, tail), _quantile(branches, 1 - tail)])

    def at_input(beliefs: Beliefs) -> Float[Array, "2 *field"]:
        ends = as_fields(model, top, over_mixture(model, top, beliefs, normals, of_block))
        everything = model.plan.transform.clip(jnp.array([-jnp.inf, jnp.inf], ends.dtype))
        return jnp.where(jnp.isinf(model.loss), everything.reshape(2, *[1] * (ends.ndim - 1)), ends)

    beliefs = beliefs_at(model, x, top, known, noise)
    ends = in_batches(jax.vmap(at_input), beliefs, values_per_field(model, top, len(normals)))
    return Interval(ends[:, 0], ends[:, 1])


def _tail(coverage: Any) -> Float[Array, ""]:
    """The probability beyond each end."""
    if not is_traced(coverage):
        value = np.asarray(coverage)
        if value.shape or value.dtype.kind != "f" or not 0 < value < 1:
            raise ValueError(f"coverage is {coverage!r}; pass a probability between 0 and 1, such as 0.95.")
    return jnp.asarray((1 - coverage) / 2, working_dtype())


def interval(
    model: Model, x: Any, coverage: float = 0.95, *, level: int = -1, known: Any = None, noise: bool = False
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
    """
    model, top = pruned(usable(model)), check_model(model, level)
    tail = _tail(coverage)
    if is_linear(model) or readout_of(model, top) is not None:
        prediction = predict(model, x, level=level, known=known, noise=noise)
        reach = -ndtri(tail) * root(prediction.var)
        return Interval(prediction.mean - reach, prediction.mean + reach)
    query = x
    x, bare = check_query(model, query)
    require_fields(model, top, 4 * x.shape[0], f"Finding the intervals of {x.shape[0]} fields")
    known = check_known(model, known, query, x.shape[0], bare, top)
    if not is_traced(tail) and is_eager(model, x, known):
        return by_rows(
            lambda rows: _interval(model, *rows, tail, top, bool(noise)), model, top, (x, known), bare, DRAWS
        )
    ends = _interval(model, x, known, tail, top, bool(noise))
    return Interval(ends.low[0], ends.high[0]) if bare else ends
