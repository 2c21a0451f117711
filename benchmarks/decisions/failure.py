"""The fine runs that `exceedance` needs for a failure probability within 20%, beside OpenTURNS's adaptive kriging.

Both start from the same fine runs, and add one at a time. The peer sees the quantity of the fine runs alone, and its
surrogate is judged without sampling error. The study also counts how often dcjax's intervals hold the truth.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import dcjax
from benchmarks.decisions.runs import Runs, Solver, chosen, side_by_side
from benchmarks.harness import geometric_mean
from benchmarks.suite import engineering, physics
from benchmarks.suite.problems import cached
from experiments.claims import table

TOLERANCE, IN_A_ROW, MOST_RUNS = 0.2, 3, 40
WIDE_SAMPLES, NEAR_SAMPLES = 2**17, 2**15
BELL = stats.beta(4, 4)


class Problem(NamedTuple):
    """Failure is a quantity above a limit. A problem without one has that of the given probability."""

    solve: Solver
    laws: list
    runs: tuple[int, ...]
    quantity: Callable = lambda field, x: field.max()
    limit: float | None = 0.0
    probability: float | None = None


def four_branches(x: np.ndarray, _: int) -> np.ndarray:
    """Waarts's series system, with k = 6, as in Echard et al. (2011)."""
    along, across = x.sum(1) / 2**0.5, x[:, 0] - x[:, 1]
    return -np.minimum(3 + 0.1 * across**2 - abs(along), 6 / 2**0.5 - abs(across))[:, None]


def multimodal(x: np.ndarray, level: int) -> np.ndarray:
    """Of Bichon et al. (2008), with a cheap level that is off by a long wave."""
    a, b = x.T
    return ((a**2 + 4) * (b - 1) / 20 - np.sin(2.5 * a) - 2 + (1 - level) * np.sin(5 * a / 22 + 5 * b / 44 + 1.25))[
        :, None
    ]


def oscillator(x: np.ndarray, _: int) -> np.ndarray:
    """The undamped oscillator under a pulse, as in Echard et al. (2013)."""
    mass, first, second, strength, duration, force = x.T
    frequency = np.sqrt((first + second) / mass)
    return (abs(2 * force / (first + second) * np.sin(frequency * duration / 2)) - 3 * strength)[:, None]


def _field(solve: Solver, inputs: int, probability: float, quantity: Callable, runs: tuple = (48, 6)) -> Problem:
    return Problem(solve, [BELL] * inputs, runs, quantity, None, probability)


OSCILLATOR = list(map(stats.norm, [1, 1, 0.1, 0.5, 1, 0.6], [0.05, 0.1, 0.01, 0.05, 0.2, 0.1]))
DEVELOPMENT = {
    "four branches": Problem(four_branches, [stats.norm()] * 2, (6,)),
    "oscillator": Problem(oscillator, OSCILLATOR, (8,)),
    "duffing": _field(physics.duffing, 4, 1e-3, lambda field, x: abs(field).max()),
    "reactor": _field(physics.reactor, 5, 1e-4, lambda field, x: field.max()),
    "airfoil": _field(physics.airfoil, 4, 1e-4, lambda field, x: -field.min()),
    "wing": _field(engineering.wing, 24, 1e-3, lambda field, x: field.max(), (96, 12)),
}
# No choice in the method may rest on these.
RESERVED = {
    "multimodal": Problem(multimodal, [stats.norm(1.5), stats.norm(2.5)], (24, 6)),
    "cantilever": _field(physics.cantilever, 4, 1e-5, lambda field, x: abs(field).max()),
    "pendulum": _field(physics.pendulum, 3, 1e-3, lambda field, x: abs(field[len(field) // 2 :]).max()),
    "well": _field(engineering.well, 5, 1e-4, lambda field, x: field.max()),
    "exchanger": _field(engineering.exchanger, 4, 1e-6, lambda field, x: field.mean()),
    "tower": _field(engineering.tower, 30, 1e-3, lambda field, x: field.max(), (96, 12)),
}
PROBLEMS = DEVELOPMENT | RESERVED


def _inputs(problem: Problem, u: np.ndarray) -> np.ndarray:
    return np.column_stack([law.ppf(ndtr(own.clip(-7, 7))) for law, own in zip(problem.laws, u.T, strict=True)])


def _simulated(problem: Problem, u: np.ndarray) -> np.ndarray:
    x = _inputs(problem, u)
    return np.asarray(jax.vmap(problem.quantity)(problem.solve(x, len(problem.runs) - 1), x))


def _in_parts(problem: Problem, u: np.ndarray) -> np.ndarray:
    return np.concatenate([_simulated(problem, part) for part in np.split(u, len(u) // 4096)])


def _normals(problem: Problem, count: int, seed: int = 0) -> np.ndarray:
    return dcjax.nested_design(distributions=[stats.norm()] * len(problem.laws), runs=[count], seed=seed)[0]


def _density_ratio(u: np.ndarray, centre: np.ndarray | float = 0.0, scale: float = 1.0) -> np.ndarray:
    """Of this normal distribution to the standard one."""
    return np.exp(np.sum(stats.norm.logpdf(u, centre, scale) - stats.norm.logpdf(u), axis=1))


class Reference(NamedTuple):
    """What importance sampling of the simulator itself gives."""

    limit: float
    truth: float
    samples: np.ndarray
    """Widely spread, in standard normal space."""
    weights: np.ndarray
    on_samples: float
    """The probability by these samples alone, which is off by up to a fifth."""


def _sampled(problem: Problem) -> tuple:
    """Wide samples find where it fails. Further ones about that place are pooled with them (Veach and Guibas, 1995)."""
    scale = 1 + 4 / (len(problem.laws) + 2)
    wide = scale * _normals(problem, WIDE_SAMPLES)
    weights, values = 1 / (len(wide) * _density_ratio(wide, scale=scale)), _in_parts(problem, wide)
    order, limit = np.argsort(-values), problem.limit
    if limit is None:
        limit = float(values[order[np.searchsorted(np.cumsum(weights[order]), problem.probability)]])
    fails = values > limit
    centre = np.average(wide[fails], axis=0, weights=weights[fails])
    near = centre + _normals(problem, NEAR_SAMPLES, seed=1)
    failed = np.vstack([wide[fails], near[_in_parts(problem, near) > limit]])
    expected = len(wide) * _density_ratio(failed, scale=scale) + len(near) * _density_ratio(failed, centre)
    return limit, np.sum(1 / expected), wide, weights, weights @ fails


def reference(name: str) -> Reference:
    """It takes minutes for some problems, so it is cached."""
    return Reference(*cached(f"failure reference {name}", lambda: _sampled(PROBLEMS[name])))


def _settled(estimates: list[float], truth: float) -> bool:
    return len(estimates) >= IN_A_ROW and all(abs(one / truth - 1) <= TOLERANCE for one in estimates[-IN_A_ROW:])


def _design(problem: Problem, seed: int) -> list[np.ndarray]:
    return dcjax.nested_design(distributions=problem.laws, runs=problem.runs, seed=seed)


def ours(name: str, seed: int) -> tuple[int, list[tuple[float, float]]]:
    """The fine runs at which the estimate came within the tolerance to stay, and each interval over the truth."""
    problem, (limit, truth, *_) = PROBLEMS[name], reference(name)
    runs, estimates, intervals = Runs(problem.solve, _design(problem, seed)), [], []
    while True:
        found = dcjax.exceedance(runs.model, problem.quantity, limit, distributions=problem.laws)
        estimates.append(found.probability)
        intervals.append((found.low / truth, found.high / truth))
        if _settled(estimates, truth) or len(runs.xs[-1]) >= MOST_RUNS + IN_A_ROW - 1:
            return len(runs.xs[-1]) - IN_A_ROW + 1, intervals
        runs.add(found.next_runs[0], len(problem.runs) - 1)


def _kriging(u: Any, values: Any) -> Any:
    import openturns as ot

    inputs = ot.Sample(u).getDimension()
    fitter = ot.GaussianProcessFitter(
        ot.Sample(u), ot.Sample(values), ot.MaternModel([3.0] * inputs, 2.5), ot.ConstantBasisFactory(inputs).build()
    )
    fitter.setOptimizationBounds(ot.Interval([0.3] * inputs, [300.0] * inputs))
    fitter.run()
    return fitter


def peer(name: str, seed: int) -> int:
    """The same count, for kriging with the U function and subset sampling."""
    import openturns as ot
    from openturns import experimental

    problem, (limit, _, u, weights, on_samples) = PROBLEMS[name], reference(name)
    ot.Log.Show(ot.Log.NONE)
    start = np.column_stack(
        [ndtri(law.cdf(x)) for law, x in zip(problem.laws, _design(problem, seed)[-1].T, strict=True)]
    )
    unit = _simulated(problem, start).std()

    def margin(points: Any) -> np.ndarray:
        return (_simulated(problem, np.asarray(points))[:, None] - limit) / unit

    function = ot.PythonFunction(u.shape[1], 1, func_sample=margin)
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(u.shape[1]))), ot.Greater(), 0
    )
    sampling = ot.SubsetSampling(event)
    sampling.setMaximumOuterSampling(2000)
    learning = experimental.ActiveLearningReliabilityAlgorithm(
        _kriging(start, margin(start)), sampling, experimental.ActiveLearningUFunction(0.0, 1e9)
    )
    # Its own rule would stop it too early, so the truth decides, as it does for dcjax.
    learning.setConvergenceCriterion(learning.ACTIVE_LEARNING)
    learning.setMaximumIterations(MOST_RUNS + IN_A_ROW - len(start))
    learning.run()
    points, values, estimates = learning.getInputDoE(), learning.getOutputDoE(), []
    for count in range(len(start), len(points) + 1):
        regression = ot.GaussianProcessRegression(_kriging(points[:count], values[:count]).getResult())
        regression.run()
        estimates.append(weights @ (np.asarray(regression.getResult().getMetaModel()(ot.Sample(u)))[:, 0] > 0))
        if _settled(estimates, on_samples):  # On the same samples, their errors cancel.
            return count - IN_A_ROW + 1
    return MOST_RUNS


def main() -> None:
    names, rows, ratios, held = chosen(DEVELOPMENT, RESERVED), [], [], []
    for name, own, peers in side_by_side(ours, peer, "AK", names):
        counts, intervals = [count for count, _ in own], [np.array(each) for _, each in own]
        # Each seed counts the same, however long its loop was.
        held.append(np.mean([np.mean((one[:, 0] <= 1) & (one[:, 1] >= 1)) for one in intervals]))
        ratios.append(geometric_mean(counts) / geometric_mean(peers))
        rows.append([name, counts, peers, f"{ratios[-1]:.2f}", f"{held[-1]:.0%}"])
        print(*rows[-1], file=sys.stderr, flush=True)
    rows.append(["all", "", "", f"{geometric_mean(ratios):.2f}", f"{np.mean(held):.0%}"])
    print(table(["Problem", "dcjax", "OpenTURNS", "Ratio", "Intervals that hold"], rows))


if __name__ == "__main__":
    main()
