"""The paper's problems, and their simulations cached on disk."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from dcjax import simulators
from dcjax.design import nested_design

CHUNK = 4


@dataclass(frozen=True)
class Problem:
    """A simulator, its meshes from the coarsest up, and how many runs and recorded points to take."""

    name: str
    solver: Callable
    bounds: tuple
    meshes: tuple[int, ...]
    runs: int
    tests: int
    points: int
    cache: Path

    @property
    def x(self) -> Float[np.ndarray, "runs inputs"]:
        """The Sobol design."""
        return nested_design(*self.bounds, [self.runs])[0]

    @property
    def x_test(self) -> Float[np.ndarray, "tests inputs"]:
        """Uniformly drawn test inputs."""
        return np.random.default_rng(1).uniform(*self.bounds, (self.tests, len(self.bounds[0])))

    def y(self, level: int) -> Float[np.ndarray, "runs *field"]:
        """Fields at the design."""
        return self._simulate(self.x, level, "train")

    def y_test(self, level: int) -> Float[np.ndarray, "tests *field"]:
        """Fields at the test inputs."""
        return self._simulate(self.x_test, level, "test")

    def seconds(self, level: int) -> float:
        """The time one run takes: the least of three, since a busy machine only adds to it."""
        times = []
        for _ in range(3):
            start = time.perf_counter()
            self.solver(self.x[:1], self.meshes[level], self.points).block_until_ready()
            times.append(time.perf_counter() - start)
        return min(times)

    def _simulate(self, x: np.ndarray, level: int, split: str) -> np.ndarray:
        """Fill a file a few runs at a time. A counter beside it says where to resume."""
        mesh = self.meshes[level]
        path = self.cache / f"{self.name}-{mesh}-{split}-{len(x)}x{self.points}.npy"
        counter = path.with_suffix(".done")
        done = int(counter.read_text() or 0) if counter.exists() and path.exists() else 0
        self.cache.mkdir(parents=True, exist_ok=True)
        starts = range(done, len(x), CHUNK)
        for start in tqdm(starts, path.stem, disable=None if starts else True, leave=False):
            fields = np.asarray(self.solver(x[start : start + CHUNK], mesh, self.points))
            # Single precision halves the disk and memory of the cavity's million outputs.
            dtype = np.float32 if fields.ndim > 3 else np.float64
            stored = np.lib.format.open_memmap(path, "r+" if start else "w+", dtype, (len(x), *fields.shape[1:]))
            stored[start : start + CHUNK] = fields
            stored.flush()
            counter.write_text(str(start + CHUNK))
        return np.load(path, mmap_mode="r")


def problems(cache: Path, quick: bool) -> dict[str, Problem]:
    """The four problems at the paper's sizes, or at sizes that take a few minutes in all."""
    sizes = (32, 16, 24) if quick else (256, 128, 100)
    cavity_meshes, cavity_sizes = ((6, 8, 12, 16, 24), (32, 8, 16)) if quick else ((8, 16, 32, 64, 128), (256, 64, 100))
    found = [
        Problem("poisson", simulators.poisson, simulators.POISSON_BOUNDS, (16, 32, 64), *sizes, cache),
        Problem("heat", simulators.heat, simulators.HEAT_BOUNDS, (16, 32, 64), *sizes, cache),
        Problem("burgers", simulators.burgers, simulators.BURGERS_BOUNDS, (16, 32, 64), *sizes, cache),
        Problem("cavity", simulators.cavity, simulators.CAVITY_BOUNDS, cavity_meshes, *cavity_sizes, cache),
    ]
    return {problem.name: problem for problem in found}
