"""From drawn latents to drawn fields."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._model.model import Model, field_shape
from dcjax._predict.beliefs import Gaussian
from dcjax._predict.decoding import Branch, as_fields, over_cells, readout_rows, values_per_field
from dcjax._predict.fields import combine, mean_field
from dcjax._predict.latents import in_batches
from dcjax._runtime.arrays import like_numpy, root
from dcjax.gp import dot


class Draw(NamedTuple):
    """Of one linear model, at one input. For several, each entry has one more axis in front."""

    latents: Float[Array, " latents"]
    truncation: Float[Array, " levels"] | None = None
    """The factors on the truncation error's variance. None leaves that error out."""
    normals: Float[Array, "levels modes+1"] | None = None
    """For each level's lost cells, then for its modes."""


Draws = Mapping[str, Draw]
"""For each of a model's parts."""


def error_normals(model: Model, key: PRNGKeyArray, *batch: int) -> Float[Array, "*batch levels modes+1"]:
    """The normals of a `Draw`."""
    modes = model.bases[-1].error_modes
    return jax.random.normal(key, (*batch, len(modes), modes.shape[1] + 1), modes.dtype)


def realised(model: Model, draw: Draw) -> Gaussian:
    """The top level's field. Only what is independent from cell to cell is still to be drawn."""
    top, basis, gain = len(model.levels) - 1, model.bases[-1], model.levels[-1].gain
    field = mean_field(model, top, draw.latents[None])[0]
    variance = jnp.zeros_like(field)
    if draw.truncation is not None and draw.normals is not None:
        sizes = jnp.sqrt(draw.truncation) * gain
        field += combine((sizes[:, None] * draw.normals[:, 1:]).ravel(), basis.error_modes.reshape(-1, *field.shape))
        # How lost cells are correlated is unknown. Moving together, they leave no sum over them too certain.
        field += combine(draw.normals[:, 0] * gain, basis.irreducible_std)
        variance = combine(sizes**2, basis.error_std**2)
    return Gaussian(field, variance, field[None][:0])


def linear_fields(model: Model, draws: Draw, key: PRNGKeyArray) -> Float[Array, "m *field"]:
    """The fields of a linear model. Its independent cells get the same normals at every input."""
    fields = jax.vmap(realised, (None, 0))(model, draws)
    white = jax.random.normal(key, fields.mean.shape[1:], fields.mean.dtype)
    return fields.mean + root(fields.independent) * white[None]


@like_numpy()
def decoded_field(model: Model, draws: Draws, key: PRNGKeyArray | None = None) -> Float[Array, "*field"]:
    """The field at one input. A key picks a branch and draws the independent cells. None averages the branches."""
    top, alignment, offset = len(model.levels) - 1, model.alignment, model.levels[-1].offset
    shifts = None if alignment is None else realised(alignment.motion, draws["motion"]).mean[None]
    share, white = None if alignment is None else alignment.weight, jnp.zeros(offset.size, offset.dtype)
    if key is not None:
        keys = jax.random.split(key)
        white = jax.random.normal(keys[0], white.shape, white.dtype)
        share = None if share is None else jax.random.bernoulli(keys[1], share).astype(share.dtype)

    def of_block(branches: list[Branch], extras: tuple[Array, Array | None]) -> Array:
        white, readout = extras
        values = (one.weight * one.transform.backward(one.mean[0] + root(one.variance[0]) * white) for one in branches)
        field = model.plan.transform.clip(jnp.asarray(sum(values)))
        return field if readout is None else dot(field, readout)

    fields, readout = {name: partial(realised, draw=draw) for name, draw in draws.items()}, readout_rows(model, top)
    blocks = over_cells(model, top, fields, shifts, share, of_block, (white, readout))
    return as_fields(model, top, blocks) if readout is None else blocks.sum(0).reshape(field_shape(model))


def decoded_fields(model: Model, draws: Draws, key: PRNGKeyArray | None = None) -> Float[Array, "m *field"]:
    """`decoded_field` at several inputs, with the same key at each."""
    return in_batches(
        jax.vmap(partial(decoded_field, model, key=key)), draws, values_per_field(model, len(model.levels) - 1)
    )
