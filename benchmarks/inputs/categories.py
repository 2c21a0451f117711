"""Categories, beside one-hot columns and SMT's mixed-integer kriging.

`python -m benchmarks.inputs.categories [--reserved]`. Each label stands for hidden values of some of a solver's inputs.
"""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np
from smt.applications.mfk import MFK
from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
from smt.surrogate_models import KRG, MixIntKernelType

import dcjax
from benchmarks.harness import Case
from benchmarks.inputs.scoring import ratios_table
from benchmarks.peers import Posterior, glue
from benchmarks.suite import engineering, physics
from benchmarks.suite.problems import cached

SEEDS, TESTS, RANK = (0, 1, 2), 128, 8
KERNELS = MixIntKernelType.GOWER, MixIntKernelType.CONT_RELAX, MixIntKernelType.HOMO_HSPHERE


class Problem(NamedTuple):
    """A solver on the unit cube, with categories in place of some inputs."""

    solve: Callable[[np.ndarray, int], np.ndarray]
    inputs: int
    categories: dict[tuple[int, ...], int]
    """The inputs that each one sets, and its number of labels."""
    runs: tuple[int, ...]
    cheap_only: bool = False
    """Whether one label has no fine run. Only that one is tested."""


DEVELOPMENT = {
    "Fin, 6 metals": Problem(engineering.fin, 5, {(1,): 6}, (64, 12)),
    "Duffing, 5 mounts": Problem(physics.duffing, 4, {(0, 1): 5}, (64, 15)),
    "Reactor, 8 catalysts": Problem(physics.reactor, 5, {(0, 1, 2): 8}, (40,)),
    "Airfoil, 4 by 3 shapes": Problem(physics.airfoil, 4, {(1,): 4, (2,): 3}, (48, 12)),
    "Plate, 6 soils": Problem(engineering.misjudged, 6, {(0, 1): 6}, (64, 24)),
    "Dispersion, a new one of 6": Problem(engineering.dispersion, 4, {(2, 3): 6}, (64, 15), True),
    "Duffing, a new one of 5": Problem(physics.duffing, 4, {(0, 1): 5}, (64, 16), True),
}
RESERVED = {
    "Well, 7 aquifers": Problem(engineering.well, 5, {(1, 3): 7}, (64, 14)),
    "Exchanger, 5 by 2 fluids": Problem(engineering.exchanger, 4, {(2,): 5, (3,): 2}, (30,)),
    "Cantilever, 10 sections": Problem(physics.cantilever, 4, {(2, 3): 10}, (80, 20)),
    "Pendulum, 4 bobs": Problem(physics.pendulum, 3, {(1, 2): 4}, (48, 12)),
    "Cantilever, a new one of 6": Problem(physics.cantilever, 4, {(2, 3): 6}, (64, 15), True),
    "Exchanger, a new one of 6": Problem(engineering.exchanger, 4, {(2, 3): 6}, (48, 10), True),
}


def case_for(problem: Problem, seed: int) -> Case:
    """The plain inputs come first, and then each category's codes."""
    rng, counts = np.random.default_rng(seed), list(problem.categories.values())
    plain = [k for k in range(problem.inputs) if not any(k in own for own in problem.categories)]
    hidden = [rng.random((count, len(own))) for own, count in problem.categories.items()]
    sizes = np.r_[np.ones(len(plain)), counts]

    def coded(unit: np.ndarray) -> np.ndarray:
        return np.where(sizes > 1, np.floor(unit * sizes), unit)

    def solved(x: np.ndarray, level: int) -> np.ndarray:
        whole = np.empty((len(x), problem.inputs))
        whole[:, plain] = x[:, : len(plain)]
        for own, values, codes in zip(problem.categories, hidden, x[:, len(plain) :].T, strict=True):
            whole[:, own] = values[codes.astype(int)]
        return problem.solve(whole, level)

    x, query = (
        coded(dcjax.nested_design(0 * sizes, 0 * sizes + 1, problem.runs[:1], seed)[0]),
        coded(rng.random((TESTS, len(sizes)))),
    )
    xs = [x[:count] for count in problem.runs]
    if problem.cheap_only:
        xs[-1], query[:, -1] = x[x[:, -1] > 0][: problem.runs[-1]], 0
    return Case(xs, [solved(one, f + 2 - len(xs)) for f, one in enumerate(xs)], query, solved(query, 1))


def one_hot(case: Case, counts: list[int]) -> Case:
    """With a column for each label."""

    def widened(x: np.ndarray) -> np.ndarray:
        columns = [x[:, [k]] == np.arange(count) for k, count in enumerate(counts, -len(counts))]
        return np.hstack([x[:, : -len(counts)], *columns])

    return case._replace(xs=list(map(widened, case.xs)), x=widened(case.x))


def smt_error(case: Case, counts: list[int]) -> float:
    """The least RMSE among three of SMT's categorical kernels, each with the cheap runs and without."""
    plain, errors = case.x.shape[1] - len(counts), []
    variables = [FloatVariable(-1, 2)] * plain + [CategoricalVariable(list(map(str, range(k)))) for k in counts]

    def mixed(kernel: MixIntKernelType, levels: int) -> Callable[..., Posterior]:
        def coded(unit: np.ndarray) -> np.ndarray:
            return np.c_[unit[:, :plain], np.round(unit[:, plain:] * (np.array(counts) - 1))]

        def peer(xs: list[np.ndarray], scores: list[np.ndarray]) -> Posterior:
            options = {"categorical_kernel": kernel, "n_start": 1, "hyper_opt": "Cobyla", "print_global": False}
            kriging = (MFK if levels > 1 else KRG)(design_space=DesignSpace(variables), **options)
            for name, x, score in list(zip([*range(len(xs) - 1), None], xs, scores, strict=True))[-levels:]:
                kriging.set_training_values(coded(x), score, name=name)
            kriging.train()
            return lambda x: (kriging.predict_values(coded(x)), np.zeros((len(x), 1)))

        return peer

    for kernel in KERNELS:
        for levels in {1, len(case.xs)}:
            with warnings.catch_warnings(action="ignore"), suppress(ValueError, IndexError, np.linalg.LinAlgError):
                mean = glue(mixed(kernel, levels), case.xs, case.ys, RANK)(case.x)[0]
                errors.append(np.sqrt(np.mean((mean - case.truth.reshape(mean.shape)) ** 2)))
    return float(np.nanmin(errors))


def rivals(name: str, problem: Problem, seed: int) -> tuple:
    """SMT's error."""
    counts = list(problem.categories.values())
    return cached(f"categories {name} {seed}", lambda: (smt_error(case_for(problem, seed), counts),))


def main(problems: dict[str, Problem]) -> None:
    """Print a row for each problem, and one for all."""
    found: dict[str, list] = {name: [] for name in problems}
    for name, problem in problems.items():
        for seed in SEEDS:
            case, counts = case_for(problem, seed), list(problem.categories.values())
            columns = range(case.x.shape[1] - len(counts), case.x.shape[1])
            error, covered, spread = case.score(dcjax.fit(case.xs, case.ys, categorical=columns))
            by_hand = one_hot(case, counts)
            others = by_hand.score(by_hand.fit())[0], *rivals(name, problem, seed)
            found[name].append([*(error / other for other in others), spread, covered])
        jax.clear_caches()
    print(ratios_table(["RMSE over one-hot columns'", "Over SMT's"], found))


if __name__ == "__main__":
    main(RESERVED if "--reserved" in sys.argv else DEVELOPMENT)
