"""A traced program, restated in the operations that jax2onnx converts well and onnxruntime runs in float64.

The rules concern single operations of JAX, and know nothing of the model.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from dcjax._runtime.arrays import is_traced

# A known result is stored in the file if it has no more values than this, or than its operands.
SMALL = 4096


class HostCallError(Exception):
    """The program calls back into Python, which no file can hold."""


def _as_it_is(equation: JaxprEqn, *operands: Any) -> Any:
    parameters = equation.primitive.get_bind_params(equation.params)
    if isinstance(parameters, tuple):  # Older versions of JAX pair them with a list of functions.
        parameters = parameters[1]
    return equation.primitive.bind(*operands, **parameters)


def _inlined(name: str, equation: JaxprEqn, *operands: Any) -> list[Any]:
    return _replay(equation.params[name], *operands)


def _conditional(equation: JaxprEqn, index: Any, *operands: Any) -> list[Any]:
    branches = [partial(_replay, branch, *operands) for branch in equation.params["branches"]]
    if equation.params.get("branches_platforms"):
        return branches[-1]()  # The one for any platform.
    return jax.lax.switch(index, branches) if is_traced(index) else branches[int(index)]()


def _loop(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """A scan. Operands and results that are stacked over its steps have one more axis than in its body."""
    body, steps = equation.params["jaxpr"], equation.params["length"]
    kinds: list[Any] = [result.aval for result in equation.outvars]
    carried = sum(outer.ndim == inner.ndim for outer, inner in zip(kinds, body.out_avals, strict=True))
    whole = sum(np.ndim(outer) == inner.ndim for outer, inner in zip(operands, body.in_avals, strict=True))
    fixed, first, stacked = operands[: whole - carried], list(operands[whole - carried : whole]), operands[whole:]

    def step(carry: list[Any], rows: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        results = _replay(body, *fixed, *carry, *rows)
        return results[:carried], results[carried:]

    if steps == 1:
        last, rows = step(first, [one.reshape(one.shape[1:]) for one in stacked])
        return [*last, *(one[None] for one in rows)]
    last, rows = jax.lax.scan(step, first, stacked, steps, equation.params["reverse"])
    return [*last, *rows]


def _cholesky(_: JaxprEqn, matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """ONNX has none, and the converter's own writes out every one of its n³ steps."""
    size = matrix.shape[-1]

    def eliminate(rest: Array, masks: tuple[Any, Any]) -> tuple[Array, Array]:
        own, from_own_on = masks
        column = (rest * own).sum(-1) * from_own_on
        column /= jnp.sqrt((column * own).sum(-1, keepdims=True))
        return rest - column[..., :, None] * column[..., None, :], column

    masks = np.eye(size, dtype=matrix.dtype), np.triu(np.ones((size, size), matrix.dtype))
    return jnp.moveaxis(jax.lax.scan(eliminate, matrix, masks)[1], 0, -1)


def _concatenate(equation: JaxprEqn, *parts: Any) -> Array:
    return jax.lax.concatenate([part for part in parts if part.size], equation.params["dimension"])


def _stack(equation: JaxprEqn, *parts: Any) -> Array:
    axis = equation.params["axis"]
    return jax.lax.concatenate([jax.lax.expand_dims(part, [axis]) for part in parts], axis)


def _asinh(_: JaxprEqn, x: Array) -> Array:
    return jnp.sign(x) * jnp.log(abs(x) + jnp.sqrt(x * x + 1))


def _refuse(*_: Any) -> Any:
    raise HostCallError


RULES: dict[str, Callable[..., Any]] = {
    "jit": partial(_inlined, "jaxpr"),
    "custom_jvp_call": partial(_inlined, "call_jaxpr"),
    "cond": _conditional,
    "scan": _loop,
    "cholesky": _cholesky,
    "concatenate": _concatenate,
    "stack": _stack,
    "asinh": _asinh,
    "pure_callback": _refuse,
}


def _results(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    kinds: list[Any] = [result.aval for result in equation.outvars]
    is_known = not is_traced(operands) and not any(map(_holds_program, equation.params.values()))
    if is_known and sum(kind.size for kind in kinds) <= max(SMALL, sum(map(np.size, operands))):
        with jax.core.eval_context():
            found = jax.device_get(_as_it_is(equation, *operands))
    else:
        found = RULES.get(equation.primitive.name, _as_it_is)(equation, *operands)
    found = found if equation.primitive.multiple_results else [found]
    # ONNX reads a size of zero as "keep this axis", so no operation may get or give an empty array.
    return [one if kind.size else np.zeros(kind.shape, kind.dtype) for one, kind in zip(found, kinds, strict=True)]


def _holds_program(parameter: Any) -> bool:
    return any(hasattr(leaf, "eqns") for leaf in jax.tree.leaves(parameter))


def _replay(program: ClosedJaxpr, *arguments: Any) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(name: Any) -> Any:
        kind = name.aval
        if not kind.size:
            return np.zeros(kind.shape, kind.dtype)
        return np.asarray(name.val, kind.dtype) if isinstance(name, Literal) else values[name]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _results(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _traced(function: Callable, example: jax.ShapeDtypeStruct) -> ClosedJaxpr:
    """Without what its results do not need."""
    program = jax.make_jaxpr(function)(example)
    return ClosedJaxpr(dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), True)[0], program.consts)


def portable(function: Callable, example: jax.ShapeDtypeStruct) -> ClosedJaxpr:
    """The program of a function of one array."""
    return _traced(partial(_replay, _traced(function, example)), example)
