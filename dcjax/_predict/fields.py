"""From latents to fields. Only the leading axes of a basis are contracted, so a sharded field stays sharded."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._model.model import Model, basis_of, latent_gain
from dcjax._runtime.arrays import LONG_ROWS, namespace, possibly, summed_products
from dcjax._runtime.loops import map_rows

# Products of basis vectors held at once.
PRODUCT_VALUES = 2**22
LEAST_PRODUCTS = 32
Forms = Callable[[Float[Any, "rows *field"]], Float[Any, "m *field"]]
"""Quadratic forms, as a function of the basis vectors in any cells."""


def combine(weights: Float[Any, "*batch k"], rows: Float[Any, "rows *field"]) -> Float[Any, "..."]:
    """Weighted sums of the first rows."""
    count = weights.shape[-1]
    if namespace(weights, rows) is np:
        return (weights @ rows[:count].reshape(count, -1)).reshape(weights.shape[:-1] + rows.shape[1:])
    # XLA would copy a slice of the rows, so the weights are padded instead.
    weights = jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, len(rows) - count)])
    return jnp.tensordot(weights, rows, 1, precision="highest")


def mean_field(model: Model, level: int, latents: Float[Any, "m latents"]) -> Float[Any, "m *field"]:
    """The field for these latents."""
    vectors, offset, count = basis_of(model, level).vectors, model.levels[level].offset, latents.shape[0]
    xp, weights = namespace(latents, offset), latents * latent_gain(model, level)[None]
    if isinstance(count, int) and count > 2 * len(vectors):
        # Adding the offset would copy the result, which is larger than a copy of the basis.
        rows = xp.concatenate([vectors[: weights.shape[1]], offset[None]])
        return combine(xp.hstack([weights, xp.ones_like(weights[:, :1])]), rows)
    return combine(weights, vectors) + offset[None]


def masked(model: Model, level: int, values: Float[Any, "..."]) -> Float[Any, "..."]:
    """NaN wherever the level's field is."""
    xp = namespace(values, model.levels[level].offset)
    mask = xp.isnan(model.levels[level].offset)
    return xp.where(xp.broadcast_to(mask, values.shape), xp.nan, values) if possibly(mask) else values


def _one_form(form: Float[Any, "k k"], independent: int, vectors: Float[Any, "rows *field"]) -> Float[Any, "*field"]:
    twice = np.where(np.arange(len(form)) < independent, 2, 1).astype(form.dtype)[None]
    first, others = vectors[:independent], vectors[independent : len(form)]
    variances = form.diagonal()[:independent].reshape(-1, *[1] * (vectors.ndim - 1))
    mixed = combine(form[independent:] * twice, vectors)
    return summed_products(variances * first, first) + summed_products(mixed, others)


def _pairs_in_chunks(weights: Array, rows: np.ndarray, columns: np.ndarray, chunks: int, vectors: Array) -> Array:
    size = -(-len(rows) // chunks)
    weights = jnp.pad(weights, ((0, 0), (0, chunks * size - len(rows)))).reshape(-1, chunks, size).swapaxes(0, 1)

    def add(total: Array, chunk: tuple) -> tuple[Array, None]:
        return total + combine(chunk[0], vectors[chunk[1]] * vectors[chunk[2]]), None

    zero = jnp.zeros_like(vectors, shape=(weights.shape[1], *vectors.shape[1:]))
    return jax.lax.scan(add, zero, (weights, np.resize(rows, (chunks, size)), np.resize(columns, (chunks, size))))[0]


def quadratic_forms(forms: Float[Any, "m k k"], independent: int = 0) -> Forms:
    """diag(Bᵀ C B), as one product of the entries of C with the products of basis vectors.

    The first `independent` latents are known to be uncorrelated, which saves their pairs.
    """
    rows, columns = np.triu_indices(forms.shape[1])
    needed = (rows == columns) | (columns >= independent)
    rows, columns = rows[needed], columns[needed]
    weights = forms[:, rows, columns] * np.where(rows == columns, 1, 2).astype(forms.dtype)[None]
    few_forms = isinstance(forms.shape[0], int) and forms.shape[0] * forms.shape[1] < len(rows)

    def at(vectors: Float[Any, "rows *field"]) -> Float[Any, "m *field"]:
        on_host, cells = namespace(forms, vectors) is np, prod(vectors.shape[1:])
        chunks = -(-len(rows) // max(LEAST_PRODUCTS, PRODUCT_VALUES // max(1, cells)))
        # One at a time, a few forms move less memory than the pairs. On short rows XLA's loop costs more than that.
        if few_forms and (on_host or cells >= LONG_ROWS or chunks > 1):
            return map_rows(lambda form: _one_form(form, independent, vectors), forms)
        if on_host or chunks == 1:
            return combine(weights, vectors[rows] * vectors[columns])
        return _pairs_in_chunks(weights, rows, columns, chunks, vectors)

    return at


def latent_forms(model: Model, level: int, covariance: Float[Any, "m latents latents"], independent: int = 0) -> Forms:
    """The pointwise variance that latents with this covariance give a level's field. Rounding may leave it negative."""
    gain = latent_gain(model, level)
    return quadratic_forms(covariance * (gain[:, None] * gain[None])[None], independent)


def truncation_variance(
    model: Model, level: int, truncation: Float[Any, "m levels"], counted: np.ndarray | bool = True
) -> Float[Any, "m *field"]:
    """The variance of what the bases cannot express, from the levels that are `counted`."""
    basis, shares = basis_of(model, level), model.levels[level].gain ** 2 * counted
    xp, modes = namespace(basis, truncation), basis.error_modes.swapaxes(0, 1)
    patterns = summed_products(modes, modes) + basis.error_std**2
    variance = combine(truncation * shares[None], patterns)
    variance += combine(shares[None], basis.irreducible_std**2)
    failed = xp.isinf(patterns[:1])  # There a share of zero would give NaN.
    return xp.where(failed, xp.inf, variance) if possibly(failed) else variance


def field_variance(
    model: Model, level: int, forms: Forms, truncation: Float[Any, "m levels"], counted: np.ndarray | bool = True
) -> Float[Any, "m *field"]:
    """The whole pointwise variance of a prediction, from its `latent_forms`."""
    variance = forms(basis_of(model, level).vectors)
    variance = namespace(variance).maximum(variance, 0) if possibly(variance < 0) else variance
    variance += truncation_variance(model, level, truncation, counted)
    return masked(model, level, variance)


def noise_factor(model: Model, level: int, x: Float[Array, "m inputs"]) -> Float[Array, " m"]:
    """The variance of a new run, over that in the middle of the box. The trend stops at the box."""
    noise, u = model.levels[level].noise, model.box.standardise(x).clip(-1, 1)
    xp = namespace(u)
    return xp.zeros_like(u[:, 0]) if noise is None else xp.exp((u * noise.trend[None]).sum(1))


def noise_variance(model: Model, level: int, x: Float[Array, "m inputs"]) -> Float[Array, "m *field"] | float:
    """How a new run scatters about the mean response, as far as repeats have shown."""
    noise = model.levels[level].noise
    if noise is None:
        return 0.0
    return combine(noise_factor(model, level, x)[:, None], ((noise.modes**2).sum(0) + noise.std**2)[None])


def missed_share(model: Model, level: int, truncation: float) -> Float[Array, "*field"]:
    """The share of each cell's variation over the runs that the bases miss, with their patterns at this weight."""
    held = combine(latent_gain(model, level) ** 2, basis_of(model, level).vectors ** 2)
    missed = truncation_variance(model, level, np.full((1, level + 1), truncation, held.dtype))[0]
    return missed / namespace(held).where(missed > 0, held + missed, 1)


def inner_products(
    a: Float[Array, "i *field"], b: Float[Array, "j *field"], cell_weights: Float[Array, "*field"]
) -> Float[Array, "i j"]:
    """Between two sets of fields, with quantities weighted as in the fit and masked cells ignored."""
    a, b = (jnp.where(cell_weights[None] > 0, rows, 0) * cell_weights[None] for rows in (a, b))
    cells = list(range(1, a.ndim))
    return jnp.tensordot(a, b, (cells, cells), precision="highest")
