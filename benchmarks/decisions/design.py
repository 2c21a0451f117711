"""The cost at which `suggest` and `optimum` first reach a small regret, beside emukit's MUMBO (Moss et al., 2020).

Both start from the same runs, whose cost counts, and choose among the same candidates. The peer sees the objective
of each run alone. It has no constraints, so the problems that have some, and that crash, are run without it.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from emukit.test_functions import multi_fidelity as published

import dcjax
from benchmarks.decisions.runs import Runs, Solver, chosen, side_by_side
from benchmarks.harness import geometric_mean
from benchmarks.suite import engineering, physics
from experiments.claims import table

# The regret is a share of the objective's deviation over the candidates.
CANDIDATES, REGRET, MOST_COST = 2048, 0.01, 100
COSTS = {2: np.array([1, 5]), 3: np.array([1, 3, 9])}


class Problem(NamedTuple):
    """On the unit cube."""

    solve: Solver
    inputs: int
    objective: Callable
    levels: int = 2
    constraint: Callable | None = None
    crashes: Callable[[np.ndarray], np.ndarray] = lambda x: np.zeros(len(x), bool)


def _published(make: Callable, sign: int) -> Problem:
    functions, space = make()
    low, high = np.array(space.get_bounds()[:-1]).T

    def solve(x: np.ndarray, level: int) -> np.ndarray:
        return functions.f[level](low + (high - low) * x)

    return Problem(solve, len(low), lambda field, x: sign * field[0], len(functions.f))


def _matching(solve: Solver, inputs: int) -> Problem:
    """The design whose field is nearest to a wanted one."""
    wanted = solve(np.linspace(0.3, 0.75, inputs)[None], 1)[0]
    return Problem(solve, inputs, lambda field, x: ((field - wanted) ** 2).mean() ** 0.5)


def _limited(solve: Solver, inputs: int, objective: Callable, size: Callable, crashes: Callable) -> Problem:
    """Two in five designs are small enough."""
    x = dcjax.nested_design([0] * inputs, [1] * inputs, [256])[0]
    limit = np.quantile(jax.vmap(size)(solve(x, 1), x), 0.4)
    return Problem(solve, inputs, objective, 2, lambda field, x: size(field, x) - limit, crashes)


def _peak(field: jax.Array, x: jax.Array) -> jax.Array:
    return abs(field).max()


DEVELOPMENT: dict[str, Callable[[], Problem]] = {
    "Currin": lambda: _published(published.multi_fidelity_currin_function, -1),
    "Hartmann": lambda: _published(published.multi_fidelity_hartmann_3d, -1),
    "duffing": lambda: _matching(physics.duffing, 4),
    "reactor": lambda: Problem(physics.reactor, 5, lambda field, x: -field[-1] + 0.3 * ((x - 0.4) ** 2).sum()),
    "predators": lambda: Problem(physics.predators, 4, lambda field, x: field.std()),
    "airfoil, limited": lambda: _limited(
        physics.airfoil, 4, lambda field, x: field.mean(), _peak, lambda x: x[:, 0] + x[:, 1] > 1.4
    ),
    "duffing, limited": lambda: _limited(
        physics.duffing, 4, lambda field, x: x[0] - x[2], _peak, lambda x: np.hypot(x[:, 2] - 1, x[:, 3] - 0.2) < 0.45
    ),
}
# No choice in the method may rest on these.
RESERVED: dict[str, Callable[[], Problem]] = {
    "Branin": lambda: _published(published.multi_fidelity_branin_function, 1),
    "Park": lambda: _published(published.multi_fidelity_park_function, -1),
    "pendulum": lambda: _matching(physics.pendulum, 3),
    "dispersion": lambda: _matching(engineering.dispersion, 4),
    "well": lambda: Problem(engineering.well, 5, lambda field, x: field.max() / field.mean() + ((x - 0.6) ** 2).sum()),
    "cantilever, limited": lambda: _limited(
        physics.cantilever, 4, lambda field, x: -x[0] - x[2], _peak, lambda x: x[:, 0] - x[:, 3] > 0.5
    ),
    "exchanger, limited": lambda: _limited(
        engineering.exchanger, 4, lambda field, x: x[1] - x[2], lambda field, x: field[-1], lambda x: x[:, 0] > 0.8
    ),
}


@cache
def _setting(name: str, seed: int) -> tuple[Problem, np.ndarray, np.ndarray, list[np.ndarray], np.ndarray]:
    """The problem, the candidates and their regrets, the first runs, and those that crashed on the way to them."""
    problem = (DEVELOPMENT | RESERVED)[name]()
    x = dcjax.nested_design([0] * problem.inputs, [1] * problem.inputs, [CANDIDATES], seed)[0]
    fields, crashed = problem.solve(x, problem.levels - 1), problem.crashes(x)
    values = np.asarray(jax.vmap(problem.objective)(fields, x))
    allowed = ~crashed & (
        True if problem.constraint is None else np.asarray(jax.vmap(problem.constraint)(fields, x)) <= 0
    )
    regrets = np.where(allowed, (values - values[allowed].min()) / values.std(), np.inf)
    counts = [3 * problem.inputs, *[4] * (problem.levels - 2), 3]
    tried = np.flatnonzero(~crashed)[counts[0] - 1] + 1
    return problem, x, regrets, [x[~crashed][:count] for count in counts], x[:tried][crashed[:tried]]


def ours(name: str, seed: int) -> tuple[int, int]:
    """The cost, and how many suggested runs crashed."""
    problem, x, regrets, start, failed = _setting(name, seed)
    costs, runs, before = COSTS[problem.levels], Runs(problem.solve, start), len(failed)
    spent = costs @ [len(own) for own in start]
    while spent < MOST_COST:
        task = {"minimize": problem.objective, "subject_to": problem.constraint, "failed": failed}
        if regrets[abs(x - dcjax.optimum(runs.model, x, **task).x).sum(1).argmin()] <= REGRET:
            break
        run = dcjax.suggest(runs.model, x, costs, **task)
        if problem.crashes(run.x[None])[0]:
            spent, failed = spent + costs[run.level], np.r_[failed, run.x[None]]
        else:
            spent += costs[runs.add(run.x, run.level)].sum()
    return int(min(spent, MOST_COST)), len(failed) - before


def peer(name: str, seed: int) -> float:
    """The cost, with the linear multi-fidelity model of Kennedy and O'Hagan."""
    import GPy
    from emukit.bayesian_optimization.acquisitions import max_value_entropy_search as entropy
    from emukit.core import ContinuousParameter, InformationSourceParameter, ParameterSpace
    from emukit.model_wrappers import GPyMultiOutputWrapper
    from emukit.multi_fidelity.kernels import LinearMultiFidelityKernel
    from emukit.multi_fidelity.models import GPyLinearMultiFidelityModel

    problem, x, regrets, start, _ = _setting(name, seed)
    if problem.constraint is not None:
        return np.nan
    np.random.seed(seed)  # noqa: NPY002  The peer draws from the global generator.
    levels, costs, rng = range(problem.levels), COSTS[problem.levels], np.random.default_rng(seed)
    fit_gumbel = entropy._fit_gumbel
    inputs = [ContinuousParameter(f"x{i}", 0, 1) for i in range(problem.inputs)]
    space = ParameterSpace([*inputs, InformationSourceParameter(problem.levels)])
    # A row for each level of each candidate.
    points = np.vstack([np.insert(x, problem.inputs, f, axis=1) for f in levels])
    values = np.concatenate([jax.vmap(problem.objective)(problem.solve(x, f), x) for f in levels])
    made = [f * CANDIDATES + row for f in levels for row in range(len(start[f]))]
    values = (values - values[made].mean()) / values[made].std()
    earlier = None
    while (spent := costs[np.array(made) // CANDIDATES].sum()) < MOST_COST:
        kernels = [GPy.kern.RBF(problem.inputs, lengthscale=0.5, ARD=True) for _ in levels]
        for kernel in kernels:
            kernel.lengthscale.constrain_bounded(0.05, 20, warning=False)
        fitted = GPyLinearMultiFidelityModel(
            points[made], values[made, None], LinearMultiFidelityKernel(kernels), problem.levels
        )
        for noise in fitted.likelihood.likelihoods_list:
            noise.variance.fix(1e-6)
        model = GPyMultiOutputWrapper(fitted, problem.levels, 1)
        # It starts from the last hyperparameters, and at every tenth run also from random ones.
        fitted[:] = fitted.param_array if earlier is None else earlier
        fitted.optimize_restarts(
            3 if earlier is None or len(made) % 10 == 0 else 1, robust=True, verbose=False, max_iters=60
        )
        earlier = fitted.param_array.copy()
        mean, variance = (part[:, 0] for part in model.predict(points[-CANDIDATES:]))
        if regrets[mean.argmin()] <= REGRET:
            break
        # MUMBO is slow, so it weighs the candidates that promise most, and some others.
        rows = np.union1d(np.argsort(mean - 2 * np.sqrt(variance))[:48], rng.choice(CANDIDATES, 16))
        rows = np.setdiff1d(np.add.outer(CANDIDATES * np.array(levels), rows), made)
        # emukit 0.5 passes columns here, which NumPy 2.4 no longer takes for numbers.
        with patch.object(entropy, "_fit_gumbel", lambda mean, std: fit_gumbel(mean.ravel(), std.ravel())):
            gains = np.nan_to_num(entropy.MUMBO(model, space, grid_size=2000).evaluate(points[rows]))[:, 0]
        made.append(rows[np.argmax(gains / costs[rows // CANDIDATES])])
    return int(min(spent, MOST_COST))


def main() -> None:
    names, rows, ratios = chosen(DEVELOPMENT, RESERVED), [], []
    for name, own, peers in side_by_side(ours, peer, "MUMBO", names):
        costs, crashes = map(list, zip(*own, strict=True))
        ratios.append(geometric_mean(costs) / geometric_mean(peers))
        rows.append([name, costs, peers, f"{ratios[-1]:.2f}", crashes])
        print(*rows[-1], file=sys.stderr, flush=True)
    rows.append(["all", "", "", f"{np.exp(np.nanmean(np.log(ratios))):.2f}", ""])
    print(table(["Problem", "dcjax", "emukit", "Ratio", "Crashes"], rows))


if __name__ == "__main__":
    main()
