"""Ways to compile a pure function: for a user's program, for the matrices of a fit, and for blocks of fields."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial, wraps
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dcjax._runtime.arrays import is_staging, is_traced, like_numpy, namespace
from dcjax._runtime.devices import on_automatic_axes, transformable
from dcjax._runtime.processes import meet
from dcjax._runtime.threads import cores, in_parallel
from dcjax._runtime.trees import length_of, rows_of

Result = TypeVar("Result")
# On a CPU these shorten compilation, and a linear model's programs run as fast. Those that read fields through a map
# run three times as slowly. jax 0.12 knows only the second.
QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def compiled(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jit` with these static arguments, for a function of arrays that may lie on the user's mesh. It is `like_numpy`.

    A call with `quick=True` takes the `QUICK_OPTIONS`.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        traceable = on_automatic_axes(like_numpy()(function))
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


def once(function: Callable[..., Result], *arguments: Any) -> Result:
    """A traced function's result, kept in memory.

    On a CPU, XLA repeats a cheap-looking chain of operations for each use of its result, and ignores a barrier. It
    does not look into a conditional, and a barrier does hide that the condition always holds.
    """
    program = jax.jit(function)
    zeros = partial(jax.tree.map, lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(program, *arguments))
    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda: program(*arguments), zeros)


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


def through_xla(function: Callable[..., Result], *arguments: Any, small: bool = False) -> Result:
    """Call a JAX function. Known arguments give NumPy's results. A `small` job is not worth optimising."""
    if is_traced(arguments):
        return _traceable(function)(*arguments)
    return jax.device_get(_quickly_compiled(_traceable(function), not small)(*arguments))


@cache
def _traceable(function: Callable[..., Result]) -> Callable[..., Result]:
    """A program that calls it several times traces it once."""
    return jax.jit(like_numpy()(function))


class Job(NamedTuple):
    """A JAX function of one row of a stacked pytree, and of further arguments that all rows have in common."""

    function: Callable
    stack: Any
    common: tuple = ()
    small: bool = False


def in_batch() -> bool:
    """Whether rows go through a device together. On a CPU, batched factorisations are slow and can deadlock."""
    return jax.default_backend() != "cpu"


@cache
def _batched(function: Callable[..., Result]) -> Callable[..., Result]:
    return lambda stack, *common: jax.vmap(lambda row: _traceable(function)(row, *common))(stack)


def _as_batch(job: Job) -> Any:
    return _quickly_compiled(_batched(job.function), True)(job.stack, *job.common)


def _one_row(job: Job, row: int) -> Any:
    # A CPU runs the programs of several threads at once only if each thread waits for its own.
    return through_xla(job.function, rows_of(job.stack, row), *job.common, small=job.small)


def for_each_row(jobs: Sequence[Job], label: str = "training") -> list[Any]:
    """Each job's results, stacked. An accelerator takes each stack as a batch, and is awaited once for all."""
    if is_traced([(job.stack, job.common) for job in jobs]):
        return [_traced_rows(job) for job in jobs]
    if in_batch():
        return jax.device_get([_as_batch(job) for job in jobs])
    rows = [(job, row) for job in jobs for row in range(length_of(job.stack))]
    found = iter(list(in_parallel(lambda pair: _one_row(*pair), rows, label)))
    return [jax.tree.map(lambda *leaves: np.stack(leaves), *islice(found, length_of(job.stack))) for job in jobs]


def _traced_rows(job: Job) -> Any:
    if in_batch():
        return _batched(job.function)(job.stack, *job.common)
    return jax.lax.map(lambda row: _traceable(job.function)(row, *job.common), job.stack)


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
