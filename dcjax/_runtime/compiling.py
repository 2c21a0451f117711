"""Ways to compile a pure function: for a user's program, for the matrices of a fit, and for blocks of fields."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from dcjax._runtime.arrays import is_staging, is_traced, like_numpy, namespace
from dcjax._runtime.devices import on_automatic_axes, transformable
from dcjax._runtime.padding import FEW_ROWS
from dcjax._runtime.processes import meet
from dcjax._runtime.threads import cores

Result = TypeVar("Result")
# On a CPU these shorten compilation, and a linear model's programs run as fast. Those that read fields through a map
# run three times as slowly. jax 0.12 knows only the second.
QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def compiled(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jit` with these static arguments, for a function of arrays that may lie on the user's mesh.

    A call with `quick=True` takes the `QUICK_OPTIONS`.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        traceable = on_automatic_axes(function)
        plain = jax.jit(traceable, static_argnames=static)
        quickly = cache(lambda: jax.jit(traceable, static_argnames=static, compiler_options=_quick_options()))

        @wraps(function)
        def call(*arguments: Any, quick: bool = False, **options: Any) -> Result:
            meet()
            arguments, options = transformable((arguments, options))
            # Only the outermost `jit` may have compiler options.
            program = quickly() if quick and not (is_traced((arguments, options)) or is_staging()) else plain
            return program(*arguments, **options)

        return call

    return decorate


def once(always: Bool[Array, ""], function: Callable[..., Result], *arguments: Any) -> Result:
    """A traced function's result, kept in memory. The condition must hold, in a way that the compiler cannot know.

    On a CPU, XLA repeats a cheap-looking chain of operations for each use of its result, and ignores a barrier. It
    does not look into a conditional.
    """
    program = jax.jit(function)
    zeros = partial(jax.tree.map, lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(program, *arguments))
    return jax.lax.cond(always, lambda: program(*arguments), zeros)


@cache
def _quick_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    trivial, known = jax.jit(lambda x: x).lower(0.0), {}
    options: dict[str, Any] = QUICK_OPTIONS | {"xla_cpu_parallel_codegen_split_count": cores()}
    for name, value in options.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            trivial.compile({name: value})
            known[name] = value
    return known


@cache
def _quickly_compiled(function: Callable[..., Result], optimised: bool, static: tuple[int, ...] = ()) -> Callable:
    options = dict(_quick_options())
    if not optimised and "xla_backend_optimization_level" in options:
        options["xla_backend_optimization_level"] = 0
    return jax.jit(function, static_argnums=static, compiler_options=options)


def jit_unless_numpy(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function of either namespace. On JAX's arrays it is `jit`, so a program that calls it often traces it once."""
    program = jax.jit(function)

    @wraps(function)
    def call(*arguments: Any) -> Result:
        if namespace(arguments) is jnp:
            return program(*arguments)
        with np.errstate(all="ignore"):  # As under XLA: the caller checks the result.
            return function(*arguments)

    return call


def through_xla(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a JAX function. NumPy arguments give NumPy results."""
    if is_traced(arguments):
        return function(*arguments)
    return jax.tree.map(np.asarray, _quickly_compiled(function, True)(*arguments))


def each_through_xla(function: Callable[..., tuple], *arguments: Any, part: int, rows: int) -> Any:
    """One part of a JAX function's result: for traced arguments, or for each row of NumPy's stacks."""
    if is_traced(arguments):
        return function(*arguments)[part]
    # Optimising a program for matrices of few rows takes longer than all its runs.
    program, (stacks, structure) = _quickly_compiled(function, rows > FEW_ROWS), jax.tree.flatten(arguments)
    # All are started before any is awaited.
    results = [program(*jax.tree.unflatten(structure, row))[part] for row in zip(*stacks, strict=True)]
    return jax.tree.map(lambda *leaves: np.array([np.asarray(leaf) for leaf in leaves]), *results)


def where_arrays_lie(function: Callable[..., Result], static: tuple[int, ...] = ()) -> Callable[..., Result]:
    """A function of either namespace, which is compiled if its arguments are on a device."""
    traceable = like_numpy()(function)

    @wraps(function)
    def call(*arguments: Any) -> Result:
        if namespace(arguments) is np:
            with np.errstate(invalid="ignore", over="ignore"):  # As under XLA: the caller checks the result.
                return function(*arguments)
        return (traceable if is_traced(arguments) else _quickly_compiled(traceable, True, static))(*arguments)

    return call
