"""From latents to fields. Only the leading axes of a basis are contracted, so a sharded field stays sharded."""

from functools import reduce
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._model.model import Model, basis_of, latent_gain
from dcjax._runtime.arrays import aligned

# Products of basis vectors held at once.
PRODUCT_VALUES = 2**22
LEAST_PRODUCTS = 32


def combine(weights: Float[Array, "*batch k"], rows: Float[Array, "rows *field"]) -> Float[Array, "..."]:
    """Weighted sums of the first rows. Padding the weights spares a copy of them."""
    weights = jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, len(rows) - weights.shape[-1])])
    return jnp.tensordot(weights, rows, 1, precision="highest")


def mean_field(model: Model, level: int, latents: Float[Array, "m latents"]) -> Float[Array, "m *field"]:
    """The field for these latents."""
    vectors, offset, count = basis_of(model, level).vectors, model.levels[level].offset, latents.shape[0]
    weights = latents * latent_gain(model, level)[None]
    if isinstance(count, int) and count > 2 * len(vectors):
        # Adding the offset would copy the result, which is larger than a copy of the basis.
        rows = jnp.concatenate([vectors[: weights.shape[1]], offset[None]])
        return combine(jnp.pad(weights, ((0, 0), (0, 1)), constant_values=1), rows)
    return combine(weights, vectors) + offset[None]


def mean_field_on_host(model: Model, level: int, latents: Float[Array, "m latents"]) -> Float[Array, "m *field"]:
    """The same, written by NumPy. It asks for huge pages, and so fills a large result in half of XLA's time."""
    weights, offset = np.asarray(latents * latent_gain(model, level)[None]), np.asarray(model.levels[level].offset)
    vectors = np.asarray(basis_of(model, level).vectors)[: weights.shape[1]].reshape(-1, offset.size)
    fields = aligned((len(weights), *offset.shape))
    np.matmul(weights, vectors, out=fields.reshape(len(weights), -1))
    fields += offset
    return jax.device_put(fields)


def masked(model: Model, level: int, values: Float[Array, "..."]) -> Float[Array, "..."]:
    """NaN wherever the level's field is."""
    return jnp.where(jnp.broadcast_to(jnp.isnan(model.levels[level].offset), values.shape), jnp.nan, values)


def _one_form_at_a_time(
    vectors: Float[Array, "rows *field"], forms: Float[Array, "m k k"], independent: int
) -> Float[Array, "m *field"]:
    size = forms.shape[1]
    twice = np.where(np.arange(size) < independent, 2, 1).astype(forms.dtype)[None]

    def one(form: Float[Array, "k k"]) -> Float[Array, "*field"]:
        mixed = combine(form[independent:] * twice, vectors)
        # Written out, the sum is one fused pass. XLA reduces along a leading axis several times more slowly.
        terms = [form[i, i] * vectors[i] if i < independent else mixed[i - independent] for i in range(size)]
        return reduce(jnp.add, (term * vectors[i] for i, term in enumerate(terms)))

    return jax.lax.map(one, forms)


def quadratic_forms(
    vectors: Float[Array, "rows *field"], forms: Float[Array, "m k k"], independent: int = 0
) -> Float[Array, "m *field"]:
    """diag(Bᵀ C B), as one product of the entries of C with the products of basis vectors.

    The first `independent` latents are known to be uncorrelated, which saves their pairs.
    """
    rows, columns = np.triu_indices(forms.shape[1])
    needed = (rows == columns) | (columns >= independent)
    rows, columns = rows[needed], columns[needed]
    weights = forms[:, rows, columns] * np.where(rows == columns, 1, 2).astype(forms.dtype)[None]
    chunks = -(-len(rows) // max(LEAST_PRODUCTS, PRODUCT_VALUES // max(1, prod(vectors.shape[1:]))))
    if chunks == 1:
        return combine(weights, vectors[rows] * vectors[columns])
    if isinstance(forms.shape[0], int) and forms.shape[0] * forms.shape[1] < len(rows):
        return _one_form_at_a_time(vectors, forms, independent)  # It moves less memory than the pairs.
    size = -(-len(rows) // chunks)
    weights = jnp.pad(weights, ((0, 0), (0, chunks * size - len(rows)))).reshape(-1, chunks, size).swapaxes(0, 1)

    def add(total: Array, chunk: tuple) -> tuple[Array, None]:
        return total + combine(chunk[0], vectors[chunk[1]] * vectors[chunk[2]]), None

    zero = jnp.zeros_like(vectors, shape=(forms.shape[0], *vectors.shape[1:]))
    return jax.lax.scan(add, zero, (weights, np.resize(rows, (chunks, size)), np.resize(columns, (chunks, size))))[0]


def latent_variance(
    model: Model, level: int, covariance: Float[Array, "m latents latents"], independent: int = 0
) -> Float[Array, "m *field"]:
    """The pointwise variance that latents with this covariance give a level's field."""
    gain = latent_gain(model, level)
    forms = covariance * jnp.outer(gain, gain)[None]
    return jnp.maximum(quadratic_forms(basis_of(model, level).vectors, forms, independent), 0)


def truncation_variance(
    model: Model, level: int, truncation: Float[Array, "m levels"], counted: np.ndarray | bool = True
) -> Float[Array, "m *field"]:
    """The variance of what the bases cannot express, from the levels that are `counted`."""
    basis, shares = basis_of(model, level), model.levels[level].gain ** 2 * counted
    patterns = jnp.sum(basis.error_modes**2, axis=1) + basis.error_std**2
    variance = combine(truncation * shares[None], patterns) + combine(shares[None], basis.irreducible_std**2)
    return jnp.where(jnp.isinf(patterns[:1]), jnp.inf, variance)  # A failed fit, where a share of zero would give NaN.


def field_variance(
    model: Model,
    level: int,
    covariance: Float[Array, "m latents latents"],
    truncation: Float[Array, "m levels"],
    counted: np.ndarray | bool = True,
) -> Float[Array, "m *field"]:
    """The whole pointwise variance of a prediction."""
    inside = latent_variance(model, level, covariance, independent=model.levels[0].posterior.rank)
    return masked(model, level, inside + truncation_variance(model, level, truncation, counted))


def noise_factor(model: Model, level: int, x: Float[Array, "m inputs"]) -> Float[Array, " m"]:
    """The variance of a new run, over that in the middle of the box. The trend stops at the box."""
    noise, u = model.levels[level].noise, model.box.standardise(x).clip(-1, 1)
    return jnp.zeros_like(u[:, 0]) if noise is None else jnp.exp(jnp.sum(u * noise.trend[None], axis=1))


def noise_variance(model: Model, level: int, x: Float[Array, "m inputs"]) -> Float[Array, "m *field"] | float:
    """How a new run scatters about the mean response, as far as repeats have shown."""
    noise = model.levels[level].noise
    if noise is None:
        return 0.0
    return combine(noise_factor(model, level, x)[:, None], (jnp.sum(noise.modes**2, axis=0) + noise.std**2)[None])


def missed_share(model: Model, level: int, truncation: float) -> Float[Array, "*field"]:
    """The share of each cell's variation over the runs that the bases miss, with their patterns at this weight."""
    held = combine(latent_gain(model, level) ** 2, basis_of(model, level).vectors ** 2)
    missed = truncation_variance(model, level, jnp.full((1, level + 1), truncation, held.dtype))[0]
    return missed / jnp.where(missed > 0, held + missed, 1)


def inner_products(
    a: Float[Array, "i *field"], b: Float[Array, "j *field"], cell_weights: Float[Array, "*field"]
) -> Float[Array, "i j"]:
    """Between two sets of fields, with quantities weighted as in the fit and masked cells ignored."""
    a, b = (jnp.where(cell_weights[None] > 0, rows, 0) * cell_weights[None] for rows in (a, b))
    cells = list(range(1, a.ndim))
    return jnp.tensordot(a, b, (cells, cells), precision="highest")
