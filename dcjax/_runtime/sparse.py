"""A sparse matrix that can be traced, and that SciPy multiplies where its values are known."""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array

from dcjax._runtime.arrays import namespace
from dcjax._runtime.trees import pytree, static


@pytree
class Sparse:
    """A list of entries. Those at one place add up."""

    rows: Int[Any, " entries"]
    columns: Int[Any, " entries"]
    values: Float[Any, " entries"]
    shape: tuple[int, int] = static()

    @property
    def T(self) -> "Sparse":
        """The transpose."""
        return Sparse(self.columns, self.rows, self.values, (self.shape[1], self.shape[0]))

    def __matmul__(self, dense: Float[Any, "columns *rest"]) -> Float[Any, "rows *rest"]:
        if namespace(self, dense) is jnp:
            terms = jnp.expand_dims(self.values, range(1, dense.ndim)) * jnp.asarray(dense)[self.columns]
            return jax.ops.segment_sum(terms, self.rows, self.shape[0])
        matrix, rest = coo_array((self.values, (self.rows, self.columns)), self.shape).tocsr(), dense.shape[1:]
        return (matrix @ dense.reshape(len(dense), prod(rest))).reshape(self.shape[0], *rest)


def selection(rows: Int[Any, " n"], size: int) -> Sparse:
    """The matrix that takes these of `size` rows, and zeros where a row is −1."""
    return Sparse(np.arange(len(rows)), rows.clip(0), (rows >= 0).astype(float), (len(rows), size))
