"""What the search for moving features costs: where nothing moves, and on a million outputs where something does."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import dcjax
from benchmarks.harness import in_fresh_process, machine, peak_memory, seconds, simulated
from benchmarks.moving import LINEAR
from benchmarks.suite.problems import DEVELOPMENT, cases
from experiments.claims import table

SMOOTH = ("bracket", "reactor", "poisson")
SIDE = 1000


def ring(x: np.ndarray, side: int, width: float) -> np.ndarray:
    """A front whose centre and radius follow the inputs."""
    rows, columns = np.ogrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    radius = np.hypot(rows - 0.4 - 0.2 * x[0], columns - 0.45 - 0.1 * x[1])
    return np.tanh((radius - 0.15 - 0.15 * x[2] - width) / width)


def _large_fit(config: dcjax.Config) -> list[str]:
    xs, x = dcjax.nested_design([0] * 3, [1] * 3, [64, 16]), np.random.default_rng(0).random((4, 3))
    with tempfile.TemporaryDirectory() as folder:
        ys = []
        for level, width in enumerate((0.02, 0.01)):
            np.save(Path(folder) / f"{level}.npy", [ring(row, SIDE, width) for row in xs[level]])
            ys.append(np.load(Path(folder) / f"{level}.npy", mmap_mode="r"))
        models = []
        with peak_memory() as peak:
            time = seconds(lambda: models.append(dcjax.fit(xs, ys, config)))
    error = dcjax.metrics.rmse(dcjax.predict_mean(models[0], x), np.array([ring(row, SIDE, 0.01) for row in x]))
    uses = (seconds(partial(use, models[0], x[0]), 2) for use in (dcjax.predict_mean, dcjax.predict))
    return [f"{time:.0f} s", f"{peak():.2f} GiB", *(f"{use:.2f} s" for use in uses), f"{error:.1e}"]


def main() -> None:
    smooth = dict(cases({name: DEVELOPMENT[name] for name in SMOOTH}, [0])) | {"heat": simulated("heat", [256, 16])}
    rows = []
    for name, case in smooth.items():
        times = [[seconds(partial(case.fit, config)) for config in (LINEAR, dcjax.Config())] for _ in range(5)]
        linear, default = np.min(times, axis=0)
        rows.append([name, f"{linear:.2f} s", f"{default / linear:.2f}×"])
    print(machine(), table(["Nothing moves", "Linear model", "Default over it"], rows), sep="\n\n", end="\n\n")
    configs = {"Linear model": LINEAR, "Default": dcjax.Config()}
    rows = [[name, *in_fresh_process(_large_fit, config)] for name, config in configs.items()]
    print(table(["A million outputs", "First `fit`", "Memory", "`predict_mean`", "`predict`", "RMSE"], rows))


if __name__ == "__main__":
    main()
