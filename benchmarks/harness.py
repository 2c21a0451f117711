"""Timing, memory, fresh processes and the data that several benchmarks share."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil

import dcjax
from dcjax import simulators

jax.config.update("jax_enable_x64", True)


class Case(NamedTuple):
    """Runs to fit, and a test set at the top level."""

    xs: list[np.ndarray]
    ys: list[np.ndarray]
    x: np.ndarray
    truth: np.ndarray
    coords: list[np.ndarray] | None = None

    @property
    def alone(self) -> "Case":
        """Without its cheap levels."""
        return self._replace(xs=self.xs[-1:], ys=self.ys[-1:], coords=self.coords and self.coords[-1:])

    def fit(self, config: dcjax.Config | None = None) -> dcjax.Model:
        """A model of all its levels."""
        return dcjax.fit(self.xs, self.ys, config, coords=self.coords)

    def score(self, model: dcjax.Model) -> tuple[float, float, float]:
        """The RMSE, the coverage of 95% intervals, and the predicted error over the real one."""
        mean, var = (np.asarray(part, float) for part in dcjax.predict(model, self.x))
        squares = (mean - self.truth) ** 2
        return squares.mean() ** 0.5, np.mean(squares <= 1.96**2 * var), (var.mean() / squares.mean()) ** 0.5


def simulated(name: str, runs: Sequence[int], points: int = 100, seed: int = 0, tests: int = 128) -> Case:
    """One of the paper's problems on its coarsest meshes."""
    solve, bounds = getattr(simulators, name), getattr(simulators, f"{name.upper()}_BOUNDS")
    meshes = [(8 if name == "cavity" else 16) * 2**level for level in range(len(runs))]
    xs, x = dcjax.nested_design(*bounds, runs, seed), np.random.default_rng(1).uniform(*bounds, (tests, len(bounds[0])))
    ys = [np.asarray(solve(one, mesh, points)) for one, mesh in zip(xs, meshes, strict=True)]
    return Case(xs, ys, x, np.asarray(solve(x, meshes[-1], points)))


def read(path: Path) -> Case:
    """A case from an `.npz` file with `x_0`, `y_0`, `x_1`, `y_1` and so on, `x_test`, `y_test`, and any `coords_0`."""
    with np.load(path) as stored:
        levels = [f for f in range(len(stored)) if f"x_{f}" in stored]
        xs, ys, coords = ([stored.get(f"{name}_{f}") for f in levels] for name in ("x", "y", "coords"))
        return Case(xs, ys, stored["x_test"], stored["y_test"], coords if "coords_0" in stored else None)


def geometric_mean(values: Sequence[float]) -> float:
    """The mean that suits ratios."""
    return float(np.exp(np.mean(np.log(values))))


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """The least time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


def shown(seconds: float) -> str:
    """Three digits, with a unit."""
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def with_range(ratios: np.ndarray) -> str:
    """Their median, and their least and greatest."""
    return f"{np.median(ratios):.1f}× ({ratios.min():.1f} to {ratios.max():.1f})"


@contextmanager
def peak_memory() -> Iterator[Callable[[], float]]:
    """Gives a function for the GiB by which the resident memory has risen at most."""
    process, stop = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch() -> None:
        while not stop.wait(0.01):
            seen.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield lambda: (max(seen) - seen[0]) / 2**30
    finally:
        stop.set()


def in_fresh_process(function: Callable, *arguments: Any) -> Any:
    """So that nothing is compiled already, in memory or on disk."""
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def machine() -> str:
    """What the figures were measured on."""
    return f"jax {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores"
