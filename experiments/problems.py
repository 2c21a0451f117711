"""The paper's problems, and their simulations cached on disk."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from dcjax import simulators
from dcjax._uq.design import nested_design

CHUNK = 4
# The cavity's finest mesh is solved in single precision, which halves its time and moves the pressure by about 1e-6.
SINGLE_PRECISION_MESH = 128
CELLS_AT_ONCE = 8192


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
            self._solve(self.x[:1], self.meshes[level])
            times.append(time.perf_counter() - start)
        return min(times)

    @property
    def tested(self) -> list[int]:
        """The levels that some study predicts."""
        return sorted({1, 2, len(self.meshes) - 1})

    def rotated(self) -> tuple[list[np.ndarray], dict[int, np.ndarray]]:
        """Every level's fields and the test fields, in an orthogonal basis of the space that they span.

        Every method but HOGP sees fields only through their inner products, so it has the same RMSE on these
        1472 values a run as on the cavity's million, and hundreds of trials need not each read gigabytes.
        """
        path = self.cache / f"{self.name}-rotated-{self.runs}x{self.points}.npy"
        if not path.exists():
            arrays = [*map(self.y, range(len(self.meshes))), *map(self.y_test, self.tested)]
            arrays, cells, gram = [y.reshape(len(y), -1) for y in arrays], arrays[0][0].size, np.zeros(())
            for start in tqdm(range(0, cells, CELLS_AT_ONCE), path.stem, disable=None, leave=False):
                block = np.vstack([y[:, start : start + CELLS_AT_ONCE] for y in arrays], dtype=float)
                gram = gram + block @ block.T
            values, vectors = np.linalg.eigh(gram)
            np.save(path.with_suffix(".tmp.npy"), vectors * np.sqrt(np.maximum(values, 0) * len(gram) / cells))
            path.with_suffix(".tmp.npy").replace(path)
        train, test = np.split(np.load(path), [self.runs * len(self.meshes)])
        return np.split(train, len(self.meshes)), dict(zip(self.tested, np.split(test, len(self.tested)), strict=True))

    def _solve(self, x: np.ndarray, mesh: int) -> np.ndarray:
        with jax.enable_x64(mesh < SINGLE_PRECISION_MESH):
            return np.asarray(self.solver(x, mesh, self.points))

    def _simulate(self, x: np.ndarray, level: int, split: str) -> np.ndarray:
        """Fill a file a few runs at a time. A counter beside it says where to resume."""
        mesh = self.meshes[level]
        path = self.cache / f"{self.name}-{mesh}-{split}-{len(x)}x{self.points}.npy"
        counter = path.with_suffix(".done")
        done = int(counter.read_text() or 0) if counter.exists() and path.exists() else 0
        self.cache.mkdir(parents=True, exist_ok=True)
        starts = range(done, len(x), CHUNK)
        for start in tqdm(starts, path.stem, disable=None if starts else True, leave=False):
            fields = self._solve(x[start : start + CHUNK], mesh)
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
