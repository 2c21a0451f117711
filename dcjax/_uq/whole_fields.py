"""Statistics over the inputs for a model that is not linear in its latents: sums over whole fields, a few at a time."""

from collections.abc import Callable, Mapping
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dcjax._model.model import Model, field_shape
from dcjax._predict.beliefs import belief_from
from dcjax._predict.decoding import values_per_field
from dcjax._predict.draws import Draw, Draws, decoded_field, decoded_fields
from dcjax._predict.latents import BATCH_VALUES, LatentMoments, in_batches
from dcjax._predict.mixtures import map_normals, mixture_moments
from dcjax._predict.prediction import DRAWS
from dcjax._predict.views import probed
from dcjax._runtime.compiling import compiled
from dcjax._runtime.devices import spread_like
from dcjax._runtime.processes import on_host
from dcjax._runtime.reporting import progress

# Samples of the inputs share this many draws of the map, and each has at least a few.
ALL_MAPS, LEAST_MAPS = 2**14, 4
# A sum over the field is estimated from this many of its cells.
SOME_CELLS = 1024


def weighted_sum(function: Callable[[Any], Any], rows: Any, weights: Float[Array, " m"], values_each: int) -> Any:
    """Of a function of each row, with a bounded number of rows at a time."""
    count = len(weights)
    batches = -(-count // max(1, BATCH_VALUES // values_each))
    order = np.arange(batches * -(-count // batches)).reshape(batches, -1)

    def of_batch(index: Int[Any, " batch"]) -> Any:
        values = jax.vmap(function)(jax.tree.map(lambda leaf: leaf[index % count], rows))
        shares = jnp.where(index < count, weights[index % count], 0)
        return jax.tree.map(lambda leaf: jnp.tensordot(shares, leaf, 1, precision="highest"), values)

    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(of_batch, order[0]))
    return jax.lax.scan(lambda total, index: (jax.tree.map(jnp.add, total, of_batch(index)), None), zero, order)[0]


def power_sums(
    model: Model, latents: Mapping[str, LatentMoments], weights: Float[Array, " m"], centre: Array, samples: int
) -> Float[Array, "3 *field"]:
    """Over some of this many samples: of the mean's distance from a centre, of its square, and of the variance.

    The samples take the opposite pairs of the map's draws in turn.
    """
    top = len(model.levels) - 1
    normals = map_normals(model, top, None, DRAWS)
    half = max(len(normals) // 2, 1)
    each = min(half, max(ALL_MAPS // samples, LEAST_MAPS) // 2)
    pairs = np.arange(len(weights) * each).reshape(-1, each) % half
    own = normals[np.c_[pairs, pairs + half][:, : len(normals)]]

    def at_input(row: tuple) -> Float[Array, "3 *field"]:
        field = mixture_moments(model, top, *row)
        return jnp.stack([field.mean - centre, (field.mean - centre) ** 2, field.variance])

    beliefs = {name: belief_from(latent) for name, latent in latents.items()}
    return weighted_sum(at_input, (beliefs, own), weights, values_per_field(model, top, own.shape[1]))


@compiled()
def _independent_fields(model: Model, draws: Draws, key: PRNGKeyArray) -> Float[Array, "samples *field"]:
    rows = draws, jax.random.split(key, len(jax.tree.leaves(draws)[0]))
    return in_batches(
        jax.vmap(lambda row: decoded_field(model, *row)), rows, values_per_field(model, len(model.levels) - 1)
    )


def quantiles_of(model: Model, draws: Draws, shares: np.ndarray, key: PRNGKeyArray, most_values: int) -> Array:
    """Of one drawn field for each sample, a block of cells at a time. A sample keeps its map and branch in all."""
    shape, samples = field_shape(model), len(jax.tree.leaves(draws)[0])
    cells, blocks = prod(shape), -(-prod(shape) // max(1, most_values // samples))
    found = []
    for block in progress(np.resize(np.arange(cells), (blocks, -(-cells // blocks))), "quantiles"):
        fields = on_host(_independent_fields(probed(model, block, "cells") if blocks > 1 else model, draws, key))
        found.append(np.quantile(fields.reshape(samples, -1), shares, axis=0).astype(fields.dtype))
    result, offset = np.hstack(found)[:, :cells].reshape(len(shares), *shape), model.levels[-1].offset
    return spread_like(result, offset) if model.readout is None else jnp.asarray(result)


def saltelli_variances(
    model: Model, latents: Mapping[str, Float[Array, "inputs+2 samples latents"]], key: PRNGKeyArray | None = None
) -> Float[Array, "2*inputs+1 *field"]:
    """Saltelli's first-order and Jansen's total estimators for each cell, then its variance. A key picks a branch."""
    rows = {name: Draw(own.swapaxes(0, 1)) for name, own in latents.items()}
    designs, samples = next(iter(latents.values())).shape[:2]
    # Squares are summed about one of the fields, which keeps their digits.
    centre = decoded_field(model, jax.tree.map(lambda leaf: leaf[0, 0], rows), key)

    def terms(row: Draws) -> tuple[Array, ...]:
        fields = decoded_fields(model, row, key) - centre[None]
        change = fields[2:] - fields[:1]
        return fields[1:2] * change, change, change**2 / 2, fields[:2].mean(0), jnp.mean(fields[:2] ** 2, axis=0)

    weights = jnp.full(samples, 1 / samples, centre.dtype)
    values_each = designs * values_per_field(model, len(model.levels) - 1)
    product, change, total, mean, square = weighted_sum(terms, rows, weights, values_each)
    variance = square - mean**2
    # A cell that varies by no more than its rounding does not vary.
    variance = jnp.where(variance <= (4 * jnp.finfo(centre.dtype).eps * centre) ** 2, 0, variance)
    return jnp.concatenate([product - mean[None] * change, total, variance[None]])


def cell_weights(model: Model) -> Float[Array, "*field"]:
    """In the user's units. Without quantities every cell counts, since a feature may reach one that no run moved."""
    if model.readout is not None or not model.plan.schema.meshes[-1].quantities.any():
        return jnp.ones(field_shape(model), model.box.centre.dtype)
    return model.bases[-1].cell_weights ** model.plan.transform.power


def thinned(model: Model, sizes: Float[np.ndarray, "*#field"] | None = None) -> Model:
    """The model of a random choice of its cells, which may be in proportion to their sizes."""
    cells = prod(field_shape(model))
    if cells <= SOME_CELLS:
        return model
    chances = None if sizes is None else np.broadcast_to(sizes / sizes.mean() / cells, field_shape(model)).ravel()
    chosen = np.random.default_rng(0).choice(cells, SOME_CELLS, replace=sizes is not None, p=chances)
    return probed(model, np.sort(chosen), "cells")
