"""Control flow that Python runs on NumPy's values, and XLA on traced ones."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dcjax._runtime.arrays import is_traced, namespace
from dcjax._runtime.threads import in_parallel

State = TypeVar("State")
Result = TypeVar("Result")


def each_while(
    condition: Callable[[Any, State], Any], step: Callable[[Any, State], State], fixed: Any, state: State
) -> State:
    """A `while` loop for each row of stacked pytrees. NumPy takes one step for all the unfinished rows at once."""
    if namespace(fixed, state) is jnp:
        return jax.lax.map(
            lambda row: jax.lax.while_loop(partial(condition, row[0]), partial(step, row[0]), row[1]), (fixed, state)
        )
    state = jax.tree.map(np.array, state)
    while len(unfinished := np.flatnonzero(condition(fixed, state))):
        stepped = step(*jax.tree.map(operator.itemgetter(unfinished), (fixed, state)))
        for whole, part in zip(jax.tree.leaves(state), jax.tree.leaves(stepped), strict=True):
            whole[unfinished] = part
    return state


def in_groups(function: Callable[..., Result], *stacks: Any, groups: int, label: str) -> Result:
    """A function of stacked pytrees. NumPy's rows are dealt into groups, which run in parallel."""
    if namespace(stacks) is jnp:
        return function(*stacks)
    count = len(jax.tree.leaves(stacks)[0])
    dealt = [np.arange(first, count, groups) for first in range(min(groups, count))]
    results = in_parallel(lambda rows: function(*jax.tree.map(operator.itemgetter(rows), stacks)), dealt, label)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[np.concatenate(dealt).argsort()], *results)


def map_rows(function: Callable[..., Result], *stacks: Any, label: str | None = None) -> Result:
    """A function of each row of some stacked pytrees, stacked again. With a label, NumPy's rows go in parallel.

    A loop, not `vmap`: batched Cholesky factorisations inside an optimiser can deadlock the CPU backend.
    """
    if is_traced(stacks):
        return jax.lax.map(lambda rows: function(*rows), stacks)

    def at_row(index: int) -> Result:
        return function(*jax.tree.map(operator.itemgetter(index), stacks))

    rows = range(len(jax.tree.leaves(stacks)[0]))
    results = map(at_row, rows) if label is None else in_parallel(at_row, rows, label)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def vectorised(function: Callable[[Any], Result], stack: Any, *others: Any) -> Result:
    """`vmap` over a stacked pytree, or a loop if that and the `others` that the function uses are NumPy's."""
    return map_rows(function, stack) if namespace(stack, others) is np else jax.vmap(function)(stack)
