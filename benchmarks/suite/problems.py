"""The problems of the suite, with their designs. Simulations are cached in `.cache/suite`."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import dcjax
from benchmarks.harness import Case
from benchmarks.suite import elements, engineering, fronts, physics
from dcjax import simulators
from dcjax._model.files import writing

CACHE = Path(".cache/suite")
TESTS = 64
# The truth of a stochastic simulator is the mean of this many runs.
TRUE_REPEATS = 1000
Solver = Callable[[Float[np.ndarray, "runs inputs"], int, np.random.Generator], Float[np.ndarray, "runs *field"]]
Design = Callable[[int, Sequence[int], np.random.Generator], list[np.ndarray]]


def nested(inputs: int, runs: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
    """Sobol points, each level's among those below."""
    return dcjax.nested_design([0] * inputs, [1] * inputs, runs, int(rng.integers(2**31)))


def apart(inputs: int, runs: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
    """Random points, with none in common."""
    return [rng.random((count, inputs)) for count in runs]


def repeated(inputs: int, runs: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
    """Nested, with each input of the top level run between one and twenty times."""
    *lower, top = nested(inputs, runs, rng)
    return [*lower, np.repeat(top, rng.choice([1, 1, 2, 5, 20], len(top)), axis=0)]


def factorial(inputs: int, runs: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
    """A full grid for each level."""
    margin = rng.uniform(0, 0.05)
    axes = [np.linspace(margin, 1 - margin, round(count ** (1 / inputs))) for count in runs]
    return [np.array(list(product(axis, repeat=inputs))) for axis in axes]


def one_at_a_time(inputs: int, runs: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
    """A top level that moves each input alone from a base run."""
    base, steps = rng.uniform(0.4, 0.6, inputs), np.linspace(0, 1, (runs[-1] - 1) // inputs)
    moved = [np.where(np.arange(inputs) == axis, step, base) for axis in range(inputs) for step in steps]
    return [*nested(inputs, runs[:-1], rng), np.vstack([base, *moved])]


class Problem(NamedTuple):
    """A simulator on the unit cube, and the numbers of runs to try it with."""

    solve: Solver
    inputs: int
    sizes: Sequence[Sequence[int]]
    design: Design = nested
    coords: Callable[[int], np.ndarray] | None = None
    mean: Solver | None = None
    """The response without its noise, if it has any."""


def _exact(solve: Callable) -> Solver:
    return lambda x, level, _: solve(x, level)


def _on_meshes(solve: Callable, shape: str, cells: tuple[int, int], inputs: int, sizes: list) -> Problem:
    def coords(level: int) -> np.ndarray:
        return elements.triangles(shape, cells[level]).p.T

    return Problem(lambda x, level, _: solve(x, cells[level]), inputs, sizes, coords=coords)


def _from_paper(name: str, coarsest: int, points: int) -> Problem:
    solve, (low, high) = getattr(simulators, name), np.array(getattr(simulators, f"{name.upper()}_BOUNDS"))

    def on_cube(x: np.ndarray, level: int, _: np.random.Generator) -> np.ndarray:
        return np.asarray(solve(low + (high - low) * x, coarsest * 2**level, points))

    return Problem(on_cube, len(low), [(64, 16, 4)])


def _stochastic(solve: Solver, inputs: int, sizes: list) -> Problem:
    def mean(x: np.ndarray, level: int, rng: np.random.Generator) -> np.ndarray:
        return np.array([solve(np.tile(row, (TRUE_REPEATS, 1)), level, rng).mean(0) for row in x])

    return Problem(solve, inputs, sizes, repeated, mean=mean)


def _with_solver_noise(solve: Callable, inputs: int, sizes: list, share: float) -> Problem:
    """Fine runs that stopped short of convergence: they carry a smooth error and a rough one."""

    def noisy(x: np.ndarray, level: int, rng: np.random.Generator) -> np.ndarray:
        fields = solve(x, level)
        drift = rng.normal(size=fields.shape).cumsum(-1) / fields.shape[-1] ** 0.5
        return fields + level * share * fields.std(0).mean() * (drift + 0.5 * rng.normal(size=fields.shape))

    return Problem(noisy, inputs, sizes, mean=_exact(solve))


def _among_many(solve: Callable, parameters: int, inputs: int, sizes: list) -> Problem:
    """Each parameter follows one input, and several others a little."""

    def mixed(x: np.ndarray, level: int, _: np.random.Generator) -> np.ndarray:
        groups = x.reshape(len(x), parameters, -1)
        return solve(0.85 * groups[..., 0] + 0.15 * groups[..., 1:].mean(2), level)

    return Problem(mixed, inputs, sizes)


DEVELOPMENT = {
    "bracket": _on_meshes(elements.bracket, "bracket", (8, 28), 48, [(128, 8), (128, 24)]),
    "darcy": _on_meshes(elements.darcy, "square", (6, 22), 32, [(128, 4), (128, 64)]),
    "duffing": Problem(_exact(physics.duffing), 4, [(64, 3), (64, 10), (128, 32)]),
    "airfoil": Problem(_exact(physics.airfoil), 4, [(64, 2), (64, 5), (128, 12)]),
    "reactor": Problem(_exact(physics.reactor), 5, [(64, 6), (64, 20)], apart),
    "predators": Problem(_exact(physics.predators), 4, [(64, 4), (64, 16)]),
    "unrelated": Problem(_exact(physics.unrelated), 4, [(64, 4), (64, 12)]),
    "noisy reactor": _with_solver_noise(physics.reactor, 5, [(64, 8), (64, 48)], share=0.1),
    "epidemic": _stochastic(physics.epidemic, 3, [(64, 6), (64, 20)]),
    "factorial duffing": Problem(_exact(physics.duffing), 4, [(81, 16)], factorial),
    "stepwise airfoil": Problem(_exact(physics.airfoil), 4, [(64, 9), (64, 17)], one_at_a_time),
    "airfoil of 36 inputs": _among_many(physics.airfoil, 4, 36, [(128, 8), (128, 24)]),
    "duffing of 32 inputs": _among_many(physics.duffing, 4, 32, [(128, 12), (256, 32)]),
    "heat": _from_paper("heat", 16, 40),
    "burgers": _from_paper("burgers", 16, 40),
    "poisson": _from_paper("poisson", 16, 40),
}
# No choice in the model may rest on these. Once one has, it moves to the table above and a new one takes its place.
RESERVED = {
    "holed plate": _on_meshes(elements.holed_plate, "hole", (6, 20), 36, [(128, 6), (128, 30)]),
    "cantilever": Problem(_exact(physics.cantilever), 4, [(64, 2), (64, 6), (64, 24)]),
    "pendulum": Problem(_exact(physics.pendulum), 3, [(64, 4), (64, 12), (128, 64)]),
    "noisy cantilever": _with_solver_noise(physics.cantilever, 4, [(64, 8), (64, 32)], share=0.05),
    "queue": _stochastic(physics.queue, 3, [(128, 6), (128, 16)]),
    "factorial pendulum": Problem(_exact(physics.pendulum), 3, [(125, 27)], factorial),
    "pendulum of 30 inputs": _among_many(physics.pendulum, 3, 30, [(128, 10), (128, 32)]),
    "cavity": _from_paper("cavity", 8, 12),
}
ENGINEERING = {
    "fin": Problem(_exact(engineering.fin), 5, [(96, 10)]),
    "fin alone": Problem(_exact(engineering.fine(engineering.fin)), 5, [(40,)], apart),
    "dispersion": Problem(_exact(engineering.dispersion), 4, [(64, 12)]),
    "dispersion alone": Problem(_exact(engineering.fine(engineering.dispersion)), 4, [(50,)], apart),
    "factorial dispersion": Problem(_exact(engineering.dispersion), 4, [(256, 16)], factorial),
    "inclusion": Problem(_exact(engineering.inclusion), 2, [(30,)], apart),
    "wing": Problem(_exact(engineering.wing), 24, [(100, 12)]),
    "wing forces of 50 inputs": Problem(_exact(engineering.fine(engineering.wing_forces)), 50, [(40,)], apart),
    "wing forces of 20 inputs": Problem(_exact(engineering.fine(engineering.wing_forces)), 20, [(40,)], apart),
    "misjudged": Problem(_exact(engineering.misjudged), 6, [(96, 20)]),
    "pipe": Problem(_exact(engineering.pipe), 3, [(96, 24)]),
    "wall": Problem(_exact(engineering.wall), 10, [(80, 30)]),
}
ENGINEERING_RESERVED = {
    "well": Problem(_exact(engineering.well), 5, [(96, 16)]),
    "well alone": Problem(_exact(engineering.fine(engineering.well)), 5, [(50,)], apart),
    "exchanger": Problem(_exact(engineering.exchanger), 4, [(64, 12)]),
    "exchanger alone": Problem(_exact(engineering.fine(engineering.exchanger)), 4, [(30,)], apart),
    "tower": Problem(_exact(engineering.tower), 30, [(100, 12)]),
    "tower alone": Problem(_exact(engineering.fine(engineering.tower)), 45, [(40,)], apart),
    "noisy exchanger": _with_solver_noise(engineering.exchanger, 4, [(64, 24)], share=0.05),
    "snap": Problem(_exact(engineering.snap), 3, [(96, 24)]),
}
MOVING = {
    "dam break": Problem(_exact(fronts.dam_break), 3, [(64, 4), (128, 16)]),
    "flame": Problem(_exact(fronts.flame), 4, [(96, 12)]),
    "invasion": Problem(_exact(fronts.invasion), 3, [(64, 10)]),
    "resonance": Problem(_exact(fronts.resonance), 3, [(64, 10)], apart),
    "resonances": Problem(_exact(fronts.resonances), 3, [(128, 16)]),
    "soliton": Problem(_exact(fronts.soliton), 3, [(64, 8)]),
    "two spots": Problem(_exact(fronts.two_spots), 4, [(96, 12)]),
    "cloud": Problem(_exact(fronts.cloud), 4, [(64, 10)]),
    "salt wedge": Problem(_exact(fronts.salt_wedge), 3, [(64, 10)], coords=fronts.scattered),
    "transition": Problem(_exact(fronts.transition), 3, [(64, 12)], coords=fronts.outline),
}
MOVING_RESERVED = {
    "waterflood": Problem(_exact(fronts.waterflood), 3, [(64, 5), (128, 16)]),
    "traffic": Problem(_exact(fronts.traffic), 3, [(64, 10)]),
    "chromatogram": Problem(_exact(fronts.chromatogram), 4, [(96, 12)], apart),
    "oblique shock": Problem(_exact(fronts.oblique_shock), 3, [(64, 10)]),
    "blast": Problem(_exact(fronts.blast), 3, [(64, 8)]),
    "melt pool": Problem(_exact(fronts.melt_pool), 3, [(64, 10)], coords=fronts.scattered),
    "seismogram": Problem(_exact(fronts.seismogram), 3, [(96, 12)]),
}


def cached(name: str, make: Callable[[], tuple]) -> tuple:
    """What `make` gave the first time."""
    path = CACHE / f"{name}.pickle"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        contents = pickle.dumps(make())
        with writing(path) as file:  # Another process may be reading it.
            file.write(contents)
    return pickle.loads(path.read_bytes())


def _case(name: str, problem: Problem, runs: Sequence[int], seed: int) -> Case:
    def tests() -> tuple:
        rng = np.random.default_rng(0)
        x = rng.random((TESTS, problem.inputs))
        return x, (problem.mean or problem.solve)(x, len(runs) - 1, rng)

    def training() -> tuple:
        rng = np.random.default_rng([seed, *runs])
        xs = problem.design(problem.inputs, runs, rng)
        return xs, [problem.solve(x, level, rng) for level, x in enumerate(xs)]

    coords = None if problem.coords is None else [problem.coords(level) for level in range(len(runs))]
    return Case(*cached(f"{name} {runs} {seed}", training), *cached(name, tests), coords)


def cases(problems: dict[str, Problem], seeds: Sequence[int]) -> Iterator[tuple[str, Case]]:
    """Every size of every problem, with a design for each seed."""
    for name, problem in problems.items():
        for runs, seed in product(problem.sizes, seeds):
            yield f"{name} {'/'.join(map(str, runs))}", _case(name, problem, runs, seed)
