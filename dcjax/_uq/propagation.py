"""The field's distribution when the inputs are uncertain."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._model.float32 import usable
from dcjax._model.model import Model, field_shape, is_linear, latent_gain, parts_of
from dcjax._model.pruning import pruned
from dcjax._predict.draws import Draw, Draws, error_normals
from dcjax._predict.fields import latent_forms, masked, mean_field, truncation_variance
from dcjax._predict.latents import LatentMoments, antithetic, covariance_root, in_batches, monte_carlo, values_per_input
from dcjax._predict.prediction import DRAWS, latent_moments, predict_mean
from dcjax._predict.queries import check_key, check_query
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.compiling import compiled
from dcjax._runtime.devices import by_shard
from dcjax._runtime.processes import collective, on_host
from dcjax._runtime.reporting import progress
from dcjax._uq.whole_fields import power_sums, quantiles_of
from dcjax.gp import dot

# Each sample has a covariance of all latents, so only so many are held.
SAMPLES_AT_ONCE = 2048
# From here on the samples themselves average out the Monte Carlo draws.
MANY_SAMPLES = 8192
# Values of drawn fields held at once.
QUANTILE_VALUES = 2**23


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


def _moments_in_turns(model: Model, x: Float[Array, "m inputs"]) -> LatentMoments:
    """Each sample takes one opposite pair of the Monte Carlo draws, in turn. Many samples together use them all."""
    top = len(model.levels) - 1
    normals = antithetic(None, DRAWS, len(model.levels[top].feature_map), x.dtype)
    pairs = jnp.stack(jnp.split(normals, 2), axis=1)[np.arange(len(x)) % (len(normals) // 2)]

    def one(row: tuple[Array, Array]) -> LatentMoments:
        return jax.tree.map(lambda part: part[0], monte_carlo(model, row[0][None], top, {}, row[1]))

    return in_batches(jax.vmap(one), (model.box.standardise(x), pairs), values_per_input(model, top, 2))


def _latents(model: Model, x: Array, samples: int, key: PRNGKeyArray | None) -> tuple[LatentMoments, Array | None]:
    """The latents at some of this many samples and, with a key, a draw of them."""
    top = len(model.levels) - 1
    latent = _moments_in_turns(model, x) if samples > MANY_SAMPLES and top else latent_moments(model, x, top, {})
    if key is None:
        return latent, None
    normals = jax.random.normal(key, latent.mean.shape, x.dtype)
    return latent, latent.mean + jax.lax.map(
        lambda pair: dot(covariance_root(pair[0]), pair[1]), (latent.covariance, normals)
    )


@compiled("samples")
def _absorb(model: Model, x: Array, live: Array, key: PRNGKeyArray | None, samples: int) -> tuple[Array, tuple]:
    """What is summed over the samples, and what is kept of each."""
    latent, drawn = _latents(model, x, samples, key)
    return jnp.tensordot(live, latent.covariance, 1, precision="highest"), (latent.mean, latent.truncation, drawn)


@compiled("samples")
def _absorb_fields(
    model: Model, x: Array, live: Array, key: PRNGKeyArray | None, samples: int, centre: Array
) -> tuple[Array, Draws]:
    """The same for a model that is not linear."""
    latents, draws = {}, {}
    for index, (name, part) in enumerate(parts_of(model).items()):
        keys: Any = [None] if key is None else jax.random.split(jax.random.fold_in(key, index))
        latents[name], drawn = _latents(part, x, samples, keys[0])
        if drawn is not None:
            draws[name] = Draw(drawn, latents[name].truncation, error_normals(part, keys[1], len(x)))
    return power_sums(model, latents, live, centre, samples), draws


@compiled()
def _moments(model: Model, means: Array, truncation: Array, covariance: Array) -> tuple[Array, Array, Array, Array]:
    top, mean = len(model.levels) - 1, means.mean(0, keepdims=True)
    of_means = dot((means - mean).T, means - mean) / len(means)
    forms = latent_forms(model, top, jnp.stack([of_means, covariance]))
    inputs, own = masked(model, top, jnp.maximum(forms(model.bases[-1].vectors), 0))
    own += truncation_variance(model, top, truncation.mean(0, keepdims=True))[0]
    return mean_field(model, top, mean)[0], inputs + own, inputs, own


@compiled()
def _moments_about(model: Model, centre: Array, sums: Float[Array, "3 *field"]) -> tuple[Array, Array, Array, Array]:
    mean, inputs = centre + sums[0], jnp.maximum(sums[1] - sums[0] ** 2, 0)
    return model.plan.transform.clip(mean) if model.readout is None else mean, inputs + sums[2], inputs, sums[2]


@compiled()
def _other_rows(model: Model) -> Float[Array, "2*levels+1 *field"]:
    """The standard deviations of the truncation error, then the offset."""
    basis = model.bases[-1]
    reducible = jnp.sqrt(jnp.sum(basis.error_modes**2, axis=1) + basis.error_std**2)
    return jnp.concatenate([reducible, basis.irreducible_std, model.levels[-1].offset[None]])


def _quantiles(model: Model, drawn: np.ndarray, truncation: np.ndarray, shares: np.ndarray) -> Array:
    """A block of cells at a time, on the host: sorting is far faster in NumPy than through XLA."""
    gain, step = on_host(model.levels[-1].gain), max(1, QUANTILE_VALUES // len(drawn))
    sizes = np.c_[np.sqrt(truncation), np.ones_like(truncation)] * np.tile(gain, 2)
    weights = np.c_[
        drawn * on_host(latent_gain(model, -1)), sizes * np.random.default_rng(0).standard_normal(sizes.shape)
    ]

    def of_cells(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
        shape, (vectors, others) = others.shape[1:], (rows.reshape(len(rows), -1) for rows in (vectors, others))
        result = np.empty((len(shares), others.shape[1]), others.dtype)
        for start in progress(range(0, others.shape[1], step), "quantiles"):
            block = slice(start, start + step)
            draws = np.r_[vectors[:, block], others[:-1, block]].T @ weights.T
            result[:, block] = np.quantile(draws, shares, axis=1) + others[-1, block]
        return result.reshape(len(shares), *shape)

    return by_shard(of_cells, model.levels[-1].offset, model.bases[-1].vectors, _other_rows(model))


@collective
def propagate(model: Model, x: Any, quantiles: Sequence[float] = (), key: PRNGKeyArray | None = None) -> Propagation:
    """The field's mean, variance and quantiles over samples of the inputs, in memory bounded by the model's own.

    Args:
        model: A fitted model.
        x: Samples of the inputs, `(samples, inputs)`.
        quantiles: Probabilities in [0, 1]. They cost time in samples × outputs, and cannot be traced. Each cell has
            its own, and the largest of them is less than the quantile of the field's peak.
        key: For the emulator's part of the quantiles. Without it the draws are fixed.
    """
    model = pruned(usable(model))
    x, shares = check_query(model, x)[0], np.atleast_1d(np.asarray(quantiles, float))
    if not len(x):
        raise ValueError("x has no samples; pass draws of the inputs as (samples, inputs).")
    if shares.ndim != 1 or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"quantiles is {quantiles}; pass probabilities in [0, 1], such as (0.05, 0.95).")
    key = jax.random.key(0) if key is None else check_key(key)
    traced = is_traced((model, x, key))
    if len(shares) and traced:
        raise TypeError("quantiles cannot be computed under jit, vmap or grad; leave them out there.")
    size, parts, total = len(x) if traced else min(len(x), SAMPLES_AT_ONCE), [], jnp.zeros((), x.dtype)
    # Squares are summed about one of the fields, which keeps their digits.
    centre = None if is_linear(model) else predict_mean(model, x[:1])[0]
    absorb = _absorb if centre is None else partial(_absorb_fields, centre=centre)
    for start in progress(range(0, len(x), size), "propagating"):
        rows = np.arange(start, start + size)
        live = ((rows < len(x)) / len(x)).astype(x.dtype)
        own_key = jax.random.fold_in(key, start) if len(shares) else None
        part, kept = absorb(
            model, x[rows % len(x)], live, own_key, len(x) if len(x) <= size else 1 << (len(x) - 1).bit_length()
        )
        parts.append(kept)
        total = jax.block_until_ready(total + part)
    join = jnp.concatenate if is_traced(parts) else lambda leaves: np.concatenate([on_host(leaf) for leaf in leaves])
    kept = jax.tree.map(lambda *leaves: join(leaves)[: len(x)], *parts)
    none = jnp.zeros((0, *field_shape(model)), x.dtype)
    if centre is None:
        means, truncation, drawn = kept
        found = _quantiles(model, drawn, truncation, shares) if len(shares) else none
        result = Propagation(*_moments(model, means, truncation, total), found)
    else:
        own_key = jax.random.fold_in(key, len(x))
        found = quantiles_of(model, kept, shares, own_key, QUANTILE_VALUES) if len(shares) else none
        result = Propagation(*_moments_about(model, centre, total), found)
    result.probabilities = tuple(shares.tolist())
    return result
