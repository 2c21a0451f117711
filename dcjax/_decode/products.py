"""Products with basis vectors. Only their leading axes are contracted, so a sharded field stays sharded."""

from collections.abc import Callable
from functools import reduce
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._runtime.arrays import LONG_ROWS

# Products of basis vectors held at once.
PRODUCT_VALUES = 2**22
Forms = Callable[[Float[Array, "rows *field"]], Float[Array, "m *field"]]
"""Quadratic forms, as a function of the basis vectors in any cells."""


def combine(weights: Float[Array, "*batch k"], rows: Float[Array, "rows *field"]) -> Float[Array, "..."]:
    """Weighted sums of the first rows."""
    # XLA would copy a slice of the rows, so the weights are padded instead.
    weights = jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, len(rows) - weights.shape[-1])])
    return jnp.tensordot(weights, rows, 1, precision="highest")


def _one_form(form: Float[Array, "k k"], independent: int, vectors: Float[Array, "rows *field"]) -> Array:
    twice = np.where(np.arange(len(form)) < independent, 2, 1).astype(form.dtype)[None]
    mixed = combine(form[independent:] * twice, vectors)
    # A row at a time, the sum is one fused pass that copies no part of the vectors.
    alone = [form[i, i] * vectors[i] ** 2 for i in range(independent)]
    together = [mixed[i - independent] * vectors[i] for i in range(independent, len(form))]
    return reduce(jnp.add, alone + together)


def are_few(count: int, size: int, independent: int) -> bool:
    """Whether this many forms take less memory one at a time than the products of their basis vectors do."""
    pairs = (size * (size + 1) - independent * (independent - 1)) // 2
    return isinstance(count, int) and count * size < pairs


def quadratic_forms(forms: Float[Array, "m k k"], independent: int = 0) -> Forms:
    """diag(Bᵀ C B), as one product of the entries of C with the products of basis vectors.

    The first `independent` latents are known to be uncorrelated, which saves their pairs.
    """
    rows, columns = np.triu_indices(forms.shape[1])
    needed = (rows == columns) | (columns >= independent)
    rows, columns = rows[needed], columns[needed]
    weights = forms[:, rows, columns] * np.where(rows == columns, 1, 2).astype(forms.dtype)[None]
    few = are_few(forms.shape[0], forms.shape[1], independent)

    def at(vectors: Float[Array, "rows *field"]) -> Float[Array, "m *field"]:
        cells = prod(vectors.shape[1:])
        # On short rows, XLA's loop costs more than the pairs do.
        if len(rows) * cells > PRODUCT_VALUES or few and cells >= LONG_ROWS:
            return jax.lax.map(lambda form: _one_form(form, independent, vectors), forms)
        return combine(weights, vectors[rows] * vectors[columns])

    return at


def inner_products(
    a: Float[Array, "i *field"], b: Float[Array, "j *field"], cell_weights: Float[Array, "*field"]
) -> Float[Array, "i j"]:
    """Between two sets of fields, with cells of no weight ignored."""
    a, b = (jnp.where(cell_weights[None] > 0, rows, 0) * cell_weights[None] for rows in (a, b))
    cells = list(range(1, a.ndim))
    return jnp.tensordot(a, b, (cells, cells), precision="highest")
