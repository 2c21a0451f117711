"""The field at mesh size zero, for several schemes: from three levels, and from two with the formal order."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

import dcjax
from benchmarks.harness import Case, geometric_mean
from experiments.claims import table

TIMES = np.linspace(0, 4, 9)


class Scheme(NamedTuple):
    solve: Callable[[np.ndarray, int], np.ndarray]
    exact: Callable[[np.ndarray], np.ndarray]
    counts: tuple[int, int, int]
    order: int


def _predators(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.array([u[0] * (1 + x[0] / 2 - u[1]), u[1] * (u[0] - 0.8 - x[1] / 2)])


def _stepped(nodes: list[float], weights: list[float]) -> Callable:
    """By a Runge–Kutta method whose stages each use only the one before."""

    def solve(x: np.ndarray, steps: int) -> np.ndarray:
        path, step = [np.array([1.5, 0.8])], TIMES[-1] / steps
        for _ in range(steps):
            slopes = [np.zeros(2)]
            for node in nodes:
                slopes.append(_predators(x, path[-1] + node * step * slopes[-1]))
            path.append(path[-1] + step * np.dot(weights, slopes[1:]))
        return np.array(path)[:: steps // (len(TIMES) - 1)]

    return solve


def _integrated(x: np.ndarray) -> np.ndarray:
    return solve_ivp(
        lambda _, u: _predators(x, u), TIMES[[0, -1]], [1.5, 0.8], "DOP853", TIMES, rtol=1e-12, atol=1e-12
    ).y.T


def _poisson(x: np.ndarray, cells: int) -> np.ndarray:
    """By central differences, on the mesh's own nodes."""
    s, line = np.linspace(0, 1, cells + 1)[1:-1], sparse.diags([-1.0, 2, -1], [-1, 0, 1], (cells - 1,) * 2)
    source = np.exp(-((s[:, None] - 0.35 - 0.3 * x[0]) ** 2 + (s - 0.5) ** 2) / (0.02 + 0.03 * x[1]))
    return np.pad(spsolve(sparse.kronsum(line, line).tocsc() * cells**2, source.ravel()).reshape(source.shape), 1)


def _advected(x: np.ndarray, cells: int) -> np.ndarray:
    """A smooth pulse on a ring, by upwind steps, at 16 points."""
    u, courant = _pulse(x, np.arange(cells) / cells), 0.3 + 0.3 * x[0]
    for _ in range(cells // 2):
        u = u - courant * (u - np.roll(u, 1))
    return u[:: cells // 16]


def _pulse(x: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.exp((1 + 2 * x[1]) * (np.cos(2 * np.pi * places) - 1))


SCHEMES = {
    "Euler's method, with steps in the ratios 2 and 1.5": Scheme(_stepped([0], [1]), _integrated, (32, 64, 96), 1),
    "Heun's method": Scheme(_stepped([0, 1], [0.5, 0.5]), _integrated, (8, 16, 32), 2),
    "Classical Runge–Kutta": Scheme(
        _stepped([0, 0.5, 0.5, 1], np.array([1, 2, 2, 1]) / 6), _integrated, (8, 16, 24), 4
    ),
    "Upwind advection": Scheme(
        _advected, lambda x: _pulse(x, np.arange(16) / 16 - 0.15 - 0.15 * x[0]), (32, 64, 128), 1
    ),
    "Poisson's equation, on three grids": Scheme(
        _poisson, lambda x: (4 * _poisson(x, 128)[::4, ::4] - _poisson(x, 64)[::2, ::2]) / 3, (8, 16, 32), 2
    ),
}


def _scores(scheme: Scheme, seed: int) -> list[float]:
    xs, x = dcjax.nested_design([0, 0], [1, 1], [48, 24, 16], seed), np.random.default_rng(seed).random((24, 2))
    ys = [np.array([scheme.solve(one, count) for one in own]) for own, count in zip(xs, scheme.counts, strict=True)]
    case, sizes = Case(xs, ys, x, np.array([scheme.exact(one) for one in x])), [1 / count for count in scheme.counts]
    model = case.fit()
    error, inside, _ = case.score(model)
    found = [inside]
    for limit in (dcjax.extrapolate(model, sizes), dcjax.extrapolate(model, [None, *sizes[1:]], order=scheme.order)):
        own, inside, spread = case.score(limit)
        found += [own / error, inside, spread]
    return found


def main() -> None:
    rows = []
    for name, scheme in SCHEMES.items():
        with warnings.catch_warnings(record=True) as caught:
            inside, *columns = np.transpose([_scores(scheme, seed) for seed in range(2)])
        rows.append([name + " (with a warning)" * bool(caught), f"{inside.mean():.0%}"])
        for errors, covered, spreads in (columns[:3], columns[3:]):
            rows[-1].append(f"{geometric_mean(errors):.2f}, {covered.mean():.0%}, {geometric_mean(spreads):.1f}")
        jax.clear_caches()
    print(
        table(["Scheme", "Inside the finest level's intervals", "From three levels", "From two, and the order"], rows)
    )


if __name__ == "__main__":
    main()
