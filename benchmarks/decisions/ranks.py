"""Simulation-based calibration (Talts et al., 2018): the truth's rank among the draws of `calibrate` must be uniform.

Each truth is drawn from the prior, and its readings come from the simulator, so the emulator's error is tested too.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import dcjax
from benchmarks.decisions.runs import Solver, on_all_cores
from benchmarks.suite import engineering, physics
from experiments.claims import table

# Each design is fitted once, and serves several truths.
DESIGNS, TRUTHS = 2, 10


class Problem(NamedTuple):
    """On the unit cube. The noise is a share of the field's spread between inputs."""

    solve: Solver
    inputs: int
    runs: tuple[int, int]
    noise: float
    sensors: int | None = None


PROBLEMS = {
    "pendulum, whole history": Problem(physics.pendulum, 3, (96, 24), 0.3),
    "duffing, whole history": Problem(physics.duffing, 4, (96, 16), 0.1),
    "duffing, six sensors": Problem(physics.duffing, 4, (96, 16), 0.1, 6),
    "exchanger, three sensors": Problem(engineering.exchanger, 4, (64, 12), 0.1, 3),
}


def ranks(name: str, seed: int) -> tuple[list, int]:
    """For each truth and input, and how many calls warned."""
    problem, rng, found = PROBLEMS[name], np.random.default_rng(seed), []
    low, high = np.zeros(problem.inputs), np.ones(problem.inputs)
    xs = dcjax.nested_design(low, high, problem.runs, seed)
    ys = [problem.solve(x, level) for level, x in enumerate(xs)]
    model, noise, cells = dcjax.fit(xs, ys), problem.noise * ys[1].std(0).mean(), ys[1].shape[1]
    sensors = np.linspace(cells / 8, cells - 1, problem.sensors).astype(int) if problem.sensors else np.arange(cells)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", UserWarning)
        for x in rng.random((TRUTHS, problem.inputs)):
            readings = rng.normal(problem.solve(x[None], 1)[0, sensors], noise)
            draws = dcjax.calibrate(model, readings, noise, sensors, low=low, high=high, draws=1024).draws
            found.append(np.mean(draws < x, axis=0))
    return found, len(warned)


def main() -> None:
    rows = []
    for name in PROBLEMS:
        each, warned = zip(*on_all_cores(ranks, [name] * DESIGNS, range(DESIGNS)), strict=True)
        found = np.concatenate(each)
        held = [f"{np.mean(abs(found - 0.5) < share / 2):.0%}" for share in (0.5, 0.95)]
        # The ranks of one truth depend on each other, so each input is tested alone, with Bonferroni's correction.
        uniform = min(1, found.shape[1] * min(stats.kstest(column, "uniform").pvalue for column in found.T))
        rows.append([name, *held, f"{uniform:.2f}", f"{sum(warned)} of {len(found)}"])
        print(*rows[-1], flush=True)
    print(table(["Problem", "Inside 50% intervals", "Inside 95% intervals", "p of uniform ranks", "Warnings"], rows))


if __name__ == "__main__":
    main()
