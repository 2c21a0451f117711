"""Keeping every core busy with small jobs."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401  Loads the BLAS that JAX calls, so that its threads can be found.
from threadpoolctl import ThreadpoolController

from dcjax._runtime.arrays import working_dtype
from dcjax._runtime.devices import on_one_cpu
from dcjax._runtime.reporting import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
# Beyond this, jobs of a few milliseconds wait on Python's lock.
MOST_WORKERS = 8
# The limit on BLAS is process-wide. The first of several overlapping fits sets it, and the last one lifts it.
_blas_limit, _blas_lock, _blas_users = ExitStack(), threading.Lock(), 0


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread: on small matrices more only wait on each other."""
    global _blas_users
    with _blas_lock:
        if _blas_users == 0:
            _blas_limit.enter_context(_blas().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.close()


def _with_callers_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """JAX's precision and default device are local to a thread."""
    double, device = working_dtype() == np.float64, jax.config.values["jax_default_device"]

    def call(*arguments: Any) -> Result:
        with jax.enable_x64(double), jax.default_device(device):
            return function(*arguments)

    return call


def workers_for(array: Any) -> int:
    """The most threads that may run programs on it. Several devices must be given their work in one order."""
    return MOST_WORKERS if on_one_cpu(array) else 1


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], label: str, most: int = MOST_WORKERS
) -> Iterator[Result]:
    """`map` on a thread for each core, in order. Call it under `serial_blas`."""
    items, pool = list(items), ThreadPoolExecutor(min(cores(), most))
    try:
        yield from progress(pool.map(_with_callers_settings(function), items), label, len(items))
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(job: Callable[[], Any]) -> Iterator[None]:
    """Run a job on another thread until the block ends. It lets one program compile while another compiles or runs."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(_with_callers_settings(job))
        yield
        running.result()
