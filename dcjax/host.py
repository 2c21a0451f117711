"""Running compiled programs from plain Python: few distinct shapes, and every core busy."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401  Loads the BLAS that JAX calls, so that its threads can be found.
from tqdm.auto import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_WORKERS = 8
QUIET_SECONDS = 2.0
# Compiling is most of a first fit on a CPU. These halve it, and the programs run as fast.
QUICK_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# Optimising a program for this few rows takes longer than all its runs.
FEW_ROWS = 24


def working_dtype() -> np.dtype:
    """float64 if the caller has switched it on in JAX, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def as_working(tree: Item) -> Item:
    """Every leaf as a NumPy array in the working precision."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, working_dtype()), tree)


def warn(message: str) -> None:
    """A warning that points at the user's own line, however deep in the package it arises."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("dcjax", "contextlib"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)


def bucket(size: int) -> int:
    """The size to pad to. Each lies just above a round number, so that one more run seldom needs a new program."""
    for limit in (FEW_ROWS, 72, 136, 264):
        if size <= limit:
            return limit
    return size + -(size - 8) % 64


def padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """Zeros appended to the leading axes, up to `shape`."""
    result = np.zeros((*shape, *array.shape[len(shape) :]), array.dtype)
    result[tuple(slice(size) for size in array.shape)] = array
    return result


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array that JAX's CPU backend can adopt without a copy."""
    size = int(np.prod(shape)) * working_dtype().itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(working_dtype()).reshape(shape)


def is_traced(tree: Any) -> bool:
    """Whether any value is unknown until a transformed function runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_one_cpu(array: Any) -> bool:
    """Whether NumPy can read this array where it lies."""
    if isinstance(array, jax.core.Tracer) or not isinstance(array, jax.Array):
        return isinstance(array, np.ndarray)
    return [device.platform for device in array.devices()] == ["cpu"]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _quick_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    trivial, known = jax.jit(lambda x: x).lower(0.0), {}
    options: dict[str, Any] = QUICK_OPTIONS | {"xla_cpu_parallel_codegen_split_count": _cores()}
    for name, value in options.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            trivial.compile({name: value})
            known[name] = value
    return known


@cache
def _compiled(function: Callable[..., Result], optimised: bool) -> Callable[..., Result]:
    options = dict(_quick_options())
    if not optimised and "xla_backend_optimization_level" in options:
        options["xla_backend_optimization_level"] = 0
    return jax.jit(function, compiler_options=options)


def quickly_compiled(function: Callable[..., Result], rows: int) -> Callable[..., Result]:
    """`jit`, for a function that is called from plain Python and that spends its time in BLAS and LAPACK."""
    return _compiled(function, rows > FEW_ROWS)


@cache
def _blas() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread, if threadpoolctl is installed: on small matrices more only wait on each other."""
    if _blas() is None:
        yield
    else:
        with _blas().limit(limits=1, user_api="blas"):
            yield


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    """A bar for a slow loop, on a terminal or in a notebook only."""
    in_notebook = any(base.__module__ == "tqdm.notebook" for base in tqdm.__mro__)
    return tqdm(items, label, total, leave=False, delay=QUIET_SECONDS, disable=False if in_notebook else None)


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], label: str, most: int = MOST_WORKERS
) -> Iterator[Result]:
    """`map` on a thread for each core, in order. Call it under `serial_blas`."""
    items, double = list(items), working_dtype() == np.float64

    def call(item: Item) -> Result:
        with jax.enable_x64(double):  # The caller may have set it for their own thread alone.
            return function(item)

    pool = ThreadPoolExecutor(1 if _blas() is None else min(_cores(), most))
    try:
        yield from progress(pool.map(call, items), label, len(items))
    finally:
        pool.shutdown(cancel_futures=True)
