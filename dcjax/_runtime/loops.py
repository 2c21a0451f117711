"""Loops over the rows of arrays, in bounded memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcjax._runtime.arrays import is_traced
from dcjax._runtime.trees import length_of, rows_of

Result = TypeVar("Result")
# Values that one batch of rows may hold. It bounds the memory of a prediction at any number of inputs.
BATCH_VALUES = 2**21


def map_rows(function: Callable[..., Result], *stacks: Any) -> Result:
    """A function of each row of some stacked pytrees, stacked again. Batched factorisations can deadlock a CPU."""
    if is_traced(stacks):
        return jax.lax.map(lambda rows: function(*rows), stacks)
    results = [function(*rows_of(stacks, row)) for row in range(length_of(stacks))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def for_rows(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`vmap`, which a single row is spared: XLA gathers more slowly along a batch, even of one."""

    def call(rows: Any) -> Any:
        return rows_of(function(rows_of(rows, 0)), None) if length_of(rows) == 1 else jax.vmap(function)(rows)

    return call


def in_batches(function: Callable[[Any], Any], rows: Any, values_each: int) -> Any:
    """Apply a function of many rows to a bounded number of them at a time."""
    count, most = length_of(rows), max(1, BATCH_VALUES // values_each)
    if not isinstance(count, int) or count <= most:
        return function(rows)
    batches = -(-count // most)
    order = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    results = jax.lax.map(function, rows_of(rows, order))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def summed_in_batches(
    function: Callable[[Any, Float[Array, " batch"]], Result], rows: Any, weights: Float[Array, " m"], values_each: int
) -> Result:
    """The sum of a function of some rows and their weights. Padding has a weight of zero."""
    count = len(weights)
    batches = -(-count // max(1, BATCH_VALUES // values_each))
    if batches == 1:
        return function(rows, weights)
    order = np.arange(batches * -(-count // batches)).reshape(batches, -1)

    @jax.jit
    def of_batch(index: Int[Any, " batch"]) -> Result:
        return function(rows_of(rows, index % count), jnp.where(index < count, weights[index % count], 0))

    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(of_batch, order[0]))
    return jax.lax.scan(lambda total, index: (jax.tree.map(jnp.add, total, of_batch(index)), None), zero, order)[0]
