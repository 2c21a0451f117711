"""The field's distribution when the inputs are uncertain."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax.fields import latent_variance, masked, mean_field, outside_variance
from dcjax.gp import dot
from dcjax.host import is_traced, progress
from dcjax.latents import Belief, antithetic, covariance_root, in_batches, monte_carlo, values_per_input
from dcjax.model import Model, check_model, latent_gain
from dcjax.precision import usable
from dcjax.prediction import DRAWS, believe
from dcjax.queries import check_key, check_query, standardise

SAMPLES_AT_ONCE = 2048
MANY_SAMPLES = 8192
QUANTILE_VALUES = 2**23


class Propagation(NamedTuple):
    """The field's distribution over the inputs and the emulator's own uncertainty."""

    mean: Float[Array, "*field"]
    var: Float[Array, "*field"]
    """The sum of `input_var` and `emulator_var`."""
    input_var: Float[Array, "*field"]
    """The variance of the predicted mean over the inputs."""
    emulator_var: Float[Array, "*field"]
    """The mean of the predicted variance. More runs reduce it."""
    quantiles: Float[Array, "quantiles *field"]


def _believe_in_turns(model: Model, x: Float[Array, "m inputs"]) -> Belief:
    """Each sample takes one opposite pair of the Monte Carlo draws, in turn. Many samples together use them all."""
    top = len(model.levels) - 1
    normals = antithetic(None, DRAWS, len(model.levels[top].feed), x.dtype)
    pairs = jnp.stack(jnp.split(normals, 2), axis=1)[np.arange(len(x)) % (len(normals) // 2)]

    def one(row: tuple[Array, Array]) -> Belief:
        return jax.tree.map(lambda part: part[0], monte_carlo(model, row[0][None], top, {}, row[1]))

    return in_batches(jax.vmap(one), (standardise(model, x), pairs), values_per_input(model, top, 2))


@partial(jax.jit, static_argnames="many")
def _absorb(
    model: Model, x: Array, live: Array, key: PRNGKeyArray | None, many: bool
) -> tuple[Array, Array, Array, Array | None]:
    top = len(model.levels) - 1
    belief = _believe_in_turns(model, x) if many and top else believe(model, x, top, {})
    drawn = None
    if key is not None:
        normals = jax.random.normal(key, belief.mean.shape, x.dtype)
        drawn = belief.mean + jax.lax.map(
            lambda pair: dot(covariance_root(pair[0]), pair[1]), (belief.covariance, normals)
        )
    return belief.mean, belief.outside, jnp.tensordot(live, belief.covariance, 1, precision="highest"), drawn


@jax.jit
def _moments(model: Model, means: Array, outside: Array, covariance: Array) -> tuple[Array, Array, Array, Array]:
    top, mean = len(model.levels) - 1, means.mean(0, keepdims=True)
    of_means = dot((means - mean).T, means - mean) / len(means)
    inputs, own = masked(model, top, latent_variance(model, top, jnp.stack([of_means, covariance])))
    own += outside_variance(model, top, outside.mean(0, keepdims=True))[0]
    return mean_field(model, top, mean)[0], inputs + own, inputs, own


def _quantiles(model: Model, drawn: np.ndarray, outside: np.ndarray, shares: np.ndarray) -> Array:
    """A block of cells at a time, on the host: sorting is far faster in NumPy than through XLA."""
    frame, level, rng = model.frames[-1], model.levels[-1], np.random.default_rng(0)
    cells = level.offset.size
    basis, offset = np.asarray(frame.basis).reshape(-1, cells), np.asarray(level.offset).ravel()
    patterns = jnp.sqrt(jnp.sum(frame.shapes**2, axis=1) + frame.scatter**2)
    deviation = np.concatenate([patterns, frame.lost]).reshape(-1, cells)
    sizes = np.c_[np.sqrt(outside), np.ones_like(outside)] * np.tile(level.gain, 2)
    noise = sizes * rng.standard_normal(sizes.shape)
    weights = np.c_[drawn * np.asarray(latent_gain(model, -1)), noise]
    result, step = np.empty((len(shares), cells), offset.dtype), max(1, QUANTILE_VALUES // len(drawn))
    for start in progress(range(0, cells, step), "quantiles"):
        block = slice(start, start + step)
        result[:, block] = (
            np.quantile(np.r_[basis[:, block], deviation[:, block]].T @ weights.T, shares, axis=1) + offset[block]
        )
    return jnp.asarray(result.reshape(len(shares), *level.offset.shape))


def propagate(model: Model, x: Any, quantiles: Sequence[float] = (), key: PRNGKeyArray | None = None) -> Propagation:
    """The field's mean, variance and quantiles over samples of the inputs, in memory bounded by the model's own.

    Args:
        model: A fitted model.
        x: Samples of the inputs, `(samples, inputs)`.
        quantiles: Probabilities in [0, 1]. They cost time in samples × outputs, and cannot be traced.
        key: For the emulator's part of the quantiles. Without it the draws are fixed.
    """
    model, top = usable(model), check_model(model)
    x, shares = check_query(model, x)[0], np.atleast_1d(np.asarray(quantiles, float))
    if not len(x):
        raise ValueError("x has no samples; pass draws of the inputs as (samples, inputs).")
    if shares.ndim != 1 or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"quantiles is {quantiles}; pass probabilities in [0, 1], such as (0.05, 0.95).")
    traced = is_traced((model, x))
    if len(shares) and traced:
        raise TypeError("quantiles cannot be computed under jit, vmap or grad; leave them out there.")
    key = jax.random.key(0) if key is None else check_key(key)
    size, parts, covariance = len(x) if traced else min(len(x), SAMPLES_AT_ONCE), [], jnp.zeros((), x.dtype)
    for start in progress(range(0, len(x), size), "propagating"):
        rows = np.arange(start, start + size)
        live = ((rows < len(x)) / len(x)).astype(x.dtype)
        own_key = jax.random.fold_in(key, start) if len(shares) else None
        mean, outside, part, drawn = _absorb(model, x[rows % len(x)], live, own_key, len(x) > MANY_SAMPLES)
        parts.append((mean, outside, drawn))
        covariance = jax.block_until_ready(covariance + part)
    join = jnp.vstack if traced else np.vstack
    means, outside, drawn = jax.tree.map(lambda *leaves: join(leaves)[: len(x)], *parts)
    none = jnp.zeros((0, *model.levels[top].offset.shape), x.dtype)
    found = _quantiles(model, drawn, outside, shares) if len(shares) else none
    return Propagation._make([*_moments(model, means, outside, covariance), found])
