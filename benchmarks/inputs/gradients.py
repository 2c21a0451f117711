"""Gradients as data, beside the fit without them, SMT's GEKPLS and plain gradient-enhanced kriging.

`python -m benchmarks.inputs.gradients [--reserved]`. Only the top level has gradients, which are central differences.
"""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import cho_factor, cho_solve
from smt.design_space import DesignSpace
from smt.surrogate_models import GEKPLS

import dcjax
from benchmarks.harness import Case
from benchmarks.inputs.scoring import ratios_table
from benchmarks.suite import engineering, physics
from benchmarks.suite.problems import cached

SEEDS, TESTS, RANK, STEP = (0, 1, 2), 128, 8, 1e-4
Solver = Callable[[np.ndarray, int], np.ndarray]


class Problem(NamedTuple):
    """A solver on the unit cube."""

    solve: Solver
    inputs: int
    runs: tuple[int, ...]
    inexact: float = 0.0
    """The share by which the gradients are off."""


def reshaped(solve: Solver, parameters: int) -> Solver:
    """Each parameter is a smooth weighting of many inputs, as the bumps on an airfoil set its camber."""

    def of_many(x: np.ndarray, level: int) -> np.ndarray:
        weights = np.cos(np.outer(np.linspace(0, 3, x.shape[1]), np.arange(parameters)) + 0.5)
        bumps = (x - 0.5) * (1 + 0.3 * x)
        return solve(0.5 + 0.5 * np.tanh(1.5 * bumps @ (weights / np.linalg.norm(weights, axis=0))), level)

    return of_many


def forces(solve: Solver) -> Solver:
    """Two numbers for each run, as adjoints give them."""

    def two(x: np.ndarray, level: int) -> np.ndarray:
        fields = solve(x, level).reshape(len(x), -1)
        return np.c_[fields.mean(1), (fields**2).mean(1) ** 0.5]

    return two


DEVELOPMENT = {
    "Fin": Problem(engineering.fin, 5, (10,)),
    "Duffing": Problem(physics.duffing, 4, (12,)),
    "Reactor, two levels": Problem(physics.reactor, 5, (48, 6)),
    "Dispersion, inexact": Problem(engineering.dispersion, 4, (20,), 0.1),
    "Wall": Problem(engineering.wall, 10, (12,)),
    "Airfoil's forces, inexact": Problem(forces(reshaped(physics.airfoil, 4)), 18, (40,), 0.1),
    "Wing's forces, inexact": Problem(forces(engineering.wing), 50, (40,), 0.1),
}
RESERVED = {
    "Exchanger": Problem(engineering.exchanger, 4, (8,)),
    "Pendulum, two levels": Problem(physics.pendulum, 3, (48, 6)),
    "Well, inexact": Problem(engineering.well, 5, (16,), 0.1),
    "Tower": Problem(engineering.tower, 20, (16,)),
    "Cantilever's forces, inexact": Problem(forces(reshaped(physics.cantilever, 4)), 18, (40,), 0.1),
    "Predators' means, inexact": Problem(forces(reshaped(physics.predators, 4)), 50, (40,), 0.1),
}


def case_for(problem: Problem, seed: int) -> tuple[Case, np.ndarray]:
    """With the top level's gradients. Their errors are a bias for each input, a drift over the box, and noise."""
    rng, inputs = np.random.default_rng(seed), problem.inputs
    xs, query = dcjax.nested_design([0] * inputs, [1] * inputs, problem.runs, seed), rng.random((TESTS, inputs))
    ys, x = [problem.solve(one, f + 2 - len(xs)).reshape(len(one), -1) for f, one in enumerate(xs)], xs[-1]
    steps = [problem.solve(x + step, 1) - problem.solve(x - step, 1) for step in STEP * np.eye(inputs)]
    dy = np.stack(steps, axis=1).reshape(len(x), inputs, -1) / (2 * STEP)
    drift = (x - 0.5) @ rng.normal(size=(inputs, inputs)) * (12 / inputs) ** 0.5
    errors = (rng.normal(size=inputs) + drift + rng.normal(size=x.shape)) / 3**0.5
    truth = problem.solve(query, 1).reshape(TESTS, -1)
    return Case(xs, ys, query, truth), dy * (1 + problem.inexact * errors[..., None])


def gekpls_error(case: Case, dy: np.ndarray) -> float:
    """The least RMSE of SMT's GEKPLS on principal components, among three of its settings."""
    (x, y), errors, inputs = (case.xs[-1], case.ys[-1]), [], case.x.shape[1]
    basis = np.linalg.svd(np.vstack([y - y.mean(0), *(dy / 4)]), full_matrices=False)[2][:RANK]
    for extra in {0, 2, min(inputs, 5)}:
        with warnings.catch_warnings(action="ignore"), suppress(ValueError, np.linalg.LinAlgError):
            mean = y.mean(0)
            for vector in basis:
                space, count = DesignSpace(np.tile([0.0, 1.0], (inputs, 1))), min(inputs, 3)
                options = {"n_comp": count, "theta0": [0.01] * count, "n_start": 2, "print_global": False}
                kriging = GEKPLS(design_space=space, extra_points=extra, delta_x=1e-2, **options)
                kriging.set_training_values(x, (y - y.mean(0)) @ vector)
                for k in range(inputs):
                    kriging.set_training_derivatives(x, dy[:, k] @ vector[:, None], k)
                kriging.train()
                mean = mean + kriging.predict_values(case.x) * vector
            errors.append(np.sqrt(np.mean((mean - case.truth) ** 2)))
    return float(np.nanmin(errors))


def plain_error(case: Case, dy: np.ndarray) -> float:
    """The RMSE of the textbook's model of the top level, with the likeliest of some lengths and gradient noises."""
    (x, y), inputs, best = (case.xs[-1], case.ys[-1]), case.x.shape[1], (np.inf, np.nan)
    targets, apart = np.vstack([y - y.mean(0), *dy]), x[:, None] - x[None]
    for length, noise in product(np.geomspace(0.25, 8, 6) * inputs**0.5, np.geomspace(1e-8, 0.1, 8)):

        def cross(a: np.ndarray, length: float = length) -> np.ndarray:
            values = np.exp(-((a[:, None] - x[None]) ** 2).sum(2) / (2 * length**2))
            return np.hstack([values, (values[..., None] * (a[:, None] - x[None]) / length**2).reshape(len(a), -1)])

        top = cross(x)
        second = (np.eye(inputs) - apart[..., None] * apart[:, :, None] / length**2) / length**2
        second = (second * top[:, : len(x), None, None]).transpose(0, 2, 1, 3).reshape(x.size, x.size)
        matrix = np.vstack([top, np.hstack([top[:, len(x) :].T, second + noise / length**2 * np.eye(x.size)])])
        factor = cho_factor(matrix + 1e-10 * np.eye(len(matrix)))
        alpha = cho_solve(factor, targets)
        loss = len(matrix) / 2 * np.log(np.sum(alpha * targets)) + np.log(factor[0].diagonal()).sum()
        best = min(best, (loss, np.sqrt(np.mean((y.mean(0) + cross(case.x) @ alpha - case.truth) ** 2))))
    return float(best[1])


def rivals(name: str, problem: Problem, seed: int) -> tuple:
    """The errors of the two peers."""
    return cached(
        f"gradients {name} {seed}", lambda: tuple(f(*case_for(problem, seed)) for f in (gekpls_error, plain_error))
    )


def main(problems: dict[str, Problem]) -> None:
    """Print a row for each problem, and one for all."""
    found: dict[str, list] = {name: [] for name in problems}
    for name, problem in problems.items():
        for seed in SEEDS:
            case, dy = case_for(problem, seed)
            gradients = [*[None] * (len(case.xs) - 1), dy]
            error, covered, spread = case.score(dcjax.fit(case.xs, case.ys, gradients=gradients))
            others = case.score(case.fit())[0], *rivals(name, problem, seed)
            found[name].append([*(error / other for other in others), spread, covered])
        jax.clear_caches()
    print(ratios_table(["RMSE over that without gradients", "Over SMT's", "Over plain kriging's"], found))


if __name__ == "__main__":
    main(RESERVED if "--reserved" in sys.argv else DEVELOPMENT)
