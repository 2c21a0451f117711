"""Runs that are meshed anew: the map that dcjax finds, beside an exact one, the fine runs alone and a grid."""

import argparse
from collections.abc import Sequence

import jax
import numpy as np

import dcjax
from benchmarks.harness import geometric_mean
from benchmarks.shapes.problems import PROBLEMS, RESERVED, Problem, Run
from dcjax._geometry.cells import body_of, grid_cells
from dcjax._geometry.taps import interpolation_matrix
from experiments.claims import table

TESTS = 24
# The peak of a run is this share of its nodes: those with the highest values.
PEAK = 0.01
Levels = Sequence[Sequence[Run]]


def _mesh(run: Run) -> dcjax.Mesh:
    return dcjax.Mesh(run.points, run.cells)


def _at(run: Run, positions: np.ndarray) -> np.ndarray:
    """Through the run's own cells, and continued from its boundary."""
    return interpolation_matrix(body_of(_mesh(run), "run"), positions) @ run.values


def unaided(xs: Sequence[np.ndarray], levels: Levels, x: np.ndarray, tests: Sequence[Run]) -> np.ndarray:
    """The mean, the deviation and the interval's ends, at the nodes of all tests."""
    ys, coords = [[run.values for run in level] for level in levels], [list(map(_mesh, level)) for level in levels]
    model, found = dcjax.fit(xs, ys, coords=coords), []
    for point, test in zip(x, tests, strict=True):
        prediction = dcjax.predict(model, point, on=_mesh(test))
        found.append([prediction.mean, prediction.std, *dcjax.interval(model, point, on=_mesh(test))])
    return np.hstack(found)


def on_one_mesh(
    xs: Sequence[np.ndarray], levels: Levels, x: np.ndarray, tests: Sequence[Run], common: Run
) -> np.ndarray:
    """The mean, from runs that are interpolated onto a common mesh."""
    model = dcjax.fit(
        xs, [np.array([_at(run, common.points) for run in level]) for level in levels], coords=[_mesh(common)] * len(xs)
    )
    means = np.asarray(dcjax.predict(model, x).mean)
    return np.hstack([_at(common._replace(values=mean), test.points) for mean, test in zip(means, tests, strict=True)])


def _exactly_mapped(problem: Problem, x: np.ndarray, run: Run) -> Run:
    centre = np.mean([problem.low, problem.high], axis=0)
    columns = map(np.interp, run.points.T, problem.knots(x), problem.knots(centre))
    return run._replace(points=np.stack(list(columns), axis=1))


def _grid(runs: Sequence[Run]) -> Run:
    """Over all the shapes, with eight times the nodes of one."""
    extent = np.max([run.points.max(0) for run in runs], axis=0)
    step = (extent.prod() / 8 / len(runs[-1].points)) ** (1 / len(extent))
    points = np.stack(np.meshgrid(*(np.linspace(0, one, round(one / step)) for one in extent), indexing="ij"), axis=-1)
    return Run(points.reshape(-1, len(extent)), grid_cells(points.shape[:-1]), np.zeros(0))


def _scores(problem: Problem, seed: int) -> list[float]:
    xs = dcjax.nested_design(problem.low, problem.high, problem.runs, seed=seed)
    x = np.random.default_rng(seed).uniform(problem.low, problem.high, (TESTS, len(problem.low)))
    levels = [[problem.solve(one, size) for one in own] for own, size in zip(xs, problem.sizes, strict=True)]
    tests = [problem.solve(one, problem.sizes[-1]) for one in x]
    truth = np.hstack([test.values for test in tests])
    peak = np.hstack([test.values >= np.quantile(test.values, 1 - PEAK) for test in tests])
    mean, std, low, high = unaided(xs, levels, x, tests)
    *mapped, mapped_tests = (
        [_exactly_mapped(problem, one, run) for one, run in zip(own, runs, strict=True)]
        for own, runs in zip([*xs, x], [*levels, tests], strict=True)
    )
    central = problem.solve(np.mean([problem.low, problem.high], axis=0), problem.sizes[-1])
    rivals = [
        on_one_mesh(xs, mapped, x, mapped_tests, central),
        unaided(xs[-1:], levels[-1:], x, tests)[0],
        on_one_mesh(xs, levels, x, tests, _grid(levels[0] + levels[-1])),
    ]
    error, inside = np.linalg.norm(mean - truth), (low <= truth) & (truth <= high)
    # Only the fine runs alone may misplace the shape so far as to leave a node outside.
    ratios = [error / np.sqrt(np.nanmean((rival - truth) ** 2) * len(truth)) for rival in rivals]
    spreads = [np.linalg.norm(std[where]) / np.linalg.norm((mean - truth)[where]) for where in (slice(None), peak)]
    return [error / np.linalg.norm(truth), *ratios, *spreads, inside.mean(), inside[peak].mean()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reserved", action="store_true", help="also the problems that are kept for reporting")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="one design of each problem for each")
    arguments, rows = parser.parse_args(), []
    for name, problem in (PROBLEMS | RESERVED if arguments.reserved else PROBLEMS).items():
        error, *ratios, spread, at_peak, inside, peak = np.transpose(
            [_scores(problem, seed) for seed in arguments.seeds]
        )
        rows.append([name, f"{geometric_mean(error):.2%}", *(f"{geometric_mean(one):.2f}" for one in ratios)])
        rows[-1] += [
            f"{inside.mean():.0%}, {peak.mean():.0%}",
            f"{geometric_mean(spread):.1f}, {geometric_mean(at_peak):.1f}",
        ]
        jax.clear_caches()
    header = "Problem", "Relative error", "Over the exact map's", "Over the fine runs' alone", "Over the grid's"
    print(table([*header, "Inside: overall, at the peak", "Predicted over real error: overall, at the peak"], rows))


if __name__ == "__main__":
    main()
