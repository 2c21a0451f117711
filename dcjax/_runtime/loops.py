"""Control flow that Python runs on NumPy's values, and XLA on traced ones."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from dcjax._runtime.arrays import is_traced, namespace
from dcjax._runtime.threads import in_parallel

State = TypeVar("State")
Result = TypeVar("Result")


def repeat_while(xp: Any, condition: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """`lax.while_loop`, for a step that computes in this namespace."""
    if xp is jnp:
        return jax.lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def either(condition: Bool[Any, ""], first: State, second: State) -> State:
    """The first pytree if the condition holds, and otherwise the second."""
    if namespace(condition) is np:
        return first if condition else second
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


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
