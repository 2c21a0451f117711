"""The field's distribution when the inputs are uncertain."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._decode.beliefs import Belief, Beliefs, with_roots
from dcjax._decode.decoder import Decoder
from dcjax._model.float32 import usable
from dcjax._model.model import Model
from dcjax._model.padding import padded_model
from dcjax._predict.inference import DRAWS, mean_latents, normals_for
from dcjax._predict.latents import Levels, antithetic, monte_carlo, values_per_input
from dcjax._predict.queries import check_key, check_query, generator_from, require_known
from dcjax._predict.sampling import error_normals
from dcjax._predict.views import probed
from dcjax._runtime.arrays import as_working, is_traced
from dcjax._runtime.compiling import compiled
from dcjax._runtime.devices import spread_like
from dcjax._runtime.loops import in_batches, summed_in_batches
from dcjax._runtime.padding import power_of_two
from dcjax._runtime.processes import collective, on_host
from dcjax._runtime.reporting import progress
from dcjax._runtime.trees import length_of
from dcjax._uq.draws import DRAWS_AT_ONCE, balanced_normals, column_levels, evaluate
from dcjax._uq.quantities import Function, checked_quantity

# Each sample has a covariance of all latents, so only so many are held.
SAMPLES_AT_ONCE = 2048
# Many samples themselves average out the Monte Carlo draws. So they share this many, of the latents and of a decoder.
LATENT_DRAWS, DECODER_DRAWS = 2**19, 2**14
# Values of drawn fields held at once.
QUANTILE_VALUES = 2**23
# Of a quantity, over all samples.
LEAST_VALUES = 2**12


class _Moments(NamedTuple):
    mean: Float[Array, "*field"]
    var: Float[Array, "*field"]
    """The sum of `input_var` and `emulator_var`."""
    input_var: Float[Array, "*field"]
    """The variance of the predicted mean over the inputs."""
    emulator_var: Float[Array, "*field"]
    """The mean of the predicted variance. More runs reduce it."""
    quantiles: Float[Array, "quantiles *field"]


class Propagation(_Moments):
    """The field's distribution over the inputs and the emulator's own uncertainty."""

    probabilities: tuple[float, ...] | None = None
    """Of the quantiles. They are no part of the tuple, so `jit` and `jax.tree.map` drop them."""


def _in_turns(normals: Float[Array, "draws size"], count: int, each: int) -> Float[Array, "count each size"]:
    """For each sample, all the draws if it may have that many, and otherwise some opposite pairs in turn."""
    if each >= min(len(normals), DRAWS) or len(normals) == 1:
        return jnp.broadcast_to(normals, (count, *normals.shape))
    half = len(normals) // 2
    pairs = np.arange(count * max(each // 2, 2)).reshape(count, -1) % half
    return normals[np.c_[pairs, pairs + half]]


def _belief(levels: Levels, u: Float[Array, "m varying"], samples: int) -> Belief:
    normals = _in_turns(antithetic(None, DRAWS, len(levels[-1].feature_map), u.dtype), len(u), LATENT_DRAWS // samples)

    def one(row: tuple[Array, Array]) -> Belief:
        return jax.tree.map(lambda part: part[0], monte_carlo(levels, row[0][None], {}, row[1]))

    return in_batches(jax.vmap(one), (u, normals), values_per_input(levels, normals.shape[1]))


def _drawn(decoder: Decoder, beliefs: Beliefs, key: PRNGKeyArray) -> Beliefs:
    """One draw at each sample."""
    draws, beliefs = {}, with_roots(beliefs)
    for basis, keys in zip(decoder.bases, jax.random.split(key, (len(beliefs), 2)), strict=True):
        latents, variances, _, root, *_ = beliefs[basis.part]
        shift = jnp.einsum("mij,mj->mi", jnp.asarray(root), jax.random.normal(keys[0], latents.shape, latents.dtype))
        draws[basis.part] = Belief(latents + shift, variances, errors=error_normals(basis, keys[1], len(latents)))
    return draws


@compiled()
def _coordinates(model: Model, x: Float[Array, "1 inputs"]) -> Float[Array, "*coordinates"]:
    return model.decoder.coordinates(mean_latents(model, x))[0]


@compiled("samples")
def _absorb(model: Model, x: Array, weights: Array, centre: Array, key: PRNGKeyArray | None, samples: int) -> tuple:
    """Weighted sums over some of this many samples, about a centre that keeps their digits. A key draws each too."""
    decoder, u = model.decoder, model.box.standardise(x)
    beliefs = {basis.part: _belief(model.parts[basis.part].levels, u, samples) for basis in decoder.bases}
    normals = _in_turns(normals_for(decoder), len(x), DECODER_DRAWS // samples)

    def sums(rows: tuple[Beliefs, Array], weights: Float[Array, " batch"]) -> tuple[Array, Array, Any]:
        mean, uncertainty = decoder.expected(*rows)
        weighted = (mean - centre) * weights.reshape(-1, *[1] * centre.ndim)
        average = jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1), uncertainty)
        return weighted.sum(0), decoder.products(weighted, mean - centre), average

    total = summed_in_batches(sums, (beliefs, normals), weights, decoder.values_each(normals.shape[1]))
    return total, None if key is None else _drawn(decoder, beliefs, key)


@compiled()
def _moments(model: Model, centre: Array, sums: tuple[Array, Array, Any]) -> tuple[Array, Array, Array, Array]:
    decoder, (shift, squares, uncertainty) = model.decoder, sums
    mean, own = decoder.pooled(centre + shift, uncertainty)
    own = jnp.where(jnp.isinf(model.loss), jnp.inf, own)
    form = squares - decoder.products(shift[None], shift[None])
    inputs = decoder.in_cells(form[None], lambda variances: jnp.maximum(variances, 0))[0]
    return mean, inputs + own, inputs, own


@compiled()
def _independent_fields(decoder: Decoder, draws: Beliefs, key: PRNGKeyArray) -> Float[Array, "samples *field"]:
    rows = draws, jax.random.split(key, length_of(draws))
    return in_batches(jax.vmap(lambda row: decoder.draw(*row)), rows, decoder.values_each())


def _quantiles(model: Model, draws: Beliefs, shares: np.ndarray, key: PRNGKeyArray) -> Array:
    """Of one drawn field for each sample, a block of cells at a time. Sorting is far faster in NumPy than in XLA."""
    shape, samples = model.decoder.like.shape, length_of(draws)
    cells, blocks = prod(shape), -(-prod(shape) // max(1, QUANTILE_VALUES // samples))
    found = []
    for block in progress(np.resize(np.arange(cells), (blocks, -(-cells // blocks))), "quantiles"):
        view = probed(model, block, "cells") if blocks > 1 else model
        fields = on_host(_independent_fields(view.decoder, draws, key)).reshape(samples, -1)
        found.append(np.quantile(np.ascontiguousarray(fields.T), shares, axis=1).astype(fields.dtype))
    return spread_like(np.hstack(found)[:, :cells].reshape(len(shares), *shape), model.decoder.like)


def _of_quantity(model: Model, function: Function, x: Any, shares: np.ndarray, rng: np.random.Generator) -> tuple:
    """The entries of a `Propagation`, from a few draws at each sample, or from many if the samples are few."""
    require_known(model, x, "quantity", "apply it to the draws of dcjax.sample_function there")
    quantities, emulator = (checked_quantity(model, function, "quantity"),), padded_model(model)
    draws, found = DRAWS_AT_ONCE * -(-LEAST_VALUES // (DRAWS_AT_ONCE * len(x))), []
    for rows in progress(np.array_split(x, -(-len(x) // (SAMPLES_AT_ONCE // 8))), "propagating"):
        normals = balanced_normals(rng, draws, len(rows), len(column_levels(emulator)))
        found.append(evaluate(emulator, quantities, rows, normals, rng.integers(2**31, size=draws))[..., 0])
    values = np.hstack(found)
    parts = values.mean(), values.var(), values.mean(0).var(), values.var(0).mean(), np.quantile(values, shares)
    return jax.device_put(as_working(parts))


def _with_probabilities(entries: tuple, shares: np.ndarray) -> Propagation:
    result = Propagation(*entries)
    result.probabilities = tuple(shares.tolist())
    return result


@collective
def propagate(
    model: Model,
    x: Any,
    quantiles: Sequence[float] = (),
    key: PRNGKeyArray | None = None,
    *,
    quantity: Function | None = None,
) -> Propagation:
    """The field's mean, variance and quantiles over samples of the inputs, in memory bounded by the model's own.

    Args:
        model: A fitted model.
        x: Samples of the inputs, `(samples, inputs)`.
        quantiles: Probabilities in [0, 1]. They cost time in samples × outputs, and cannot be traced. Each cell has
            its own, and the largest of them is less than the quantile of the field's peak.
        key: For the emulator's part of the quantiles. Without it the draws are fixed.
        quantity: A JAX function `quantity(field, x)` of one field and its input, such as its peak. The result is then
            of that one number, and cannot be traced.
    """
    model = usable(model)
    x, shares = check_query(model, x)[0], np.atleast_1d(np.asarray(quantiles, float))
    if not len(x):
        raise ValueError("x has no samples; pass draws of the inputs as (samples, inputs).")
    if shares.ndim != 1 or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"quantiles is {quantiles}; pass probabilities in [0, 1], such as (0.05, 0.95).")
    if quantity is not None:
        return _with_probabilities(_of_quantity(model, quantity, x, shares, generator_from(key)), shares)
    key = jax.random.key(0) if key is None else check_key(key)
    traced = is_traced((model, x, key))
    if len(shares) and traced:
        raise TypeError("quantiles cannot be computed under jit, vmap or grad; leave them out there.")
    size = len(x) if traced else min(len(x), SAMPLES_AT_ONCE)
    centre, total, drawn = _coordinates(model, x[:1]), None, []
    for start in progress(range(0, len(x), size), "propagating"):
        rows = np.arange(start, start + size)
        weights = ((rows < len(x)) / len(x)).astype(x.dtype)
        own_key = jax.random.fold_in(key, start) if len(shares) else None
        sums, draws = _absorb(model, x[rows % len(x)], weights, centre, own_key, power_of_two(len(x)))
        total = jax.block_until_ready(sums if total is None else jax.tree.map(jnp.add, total, sums))
        drawn.append(jax.tree.map(on_host, draws))
    found = jnp.zeros((0, *model.decoder.like.shape), x.dtype)
    if len(shares):
        draws = jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(x)], *drawn)
        found = _quantiles(model, draws, shares, jax.random.fold_in(key, len(x)))
    return _with_probabilities((*_moments(model, centre, total), found), shares)
