"""The loop around `suggest`, against fixed Sobol designs of equal cost. A fine run costs four coarse ones, as its
cells and steps do."""

import warnings
from collections.abc import Callable

import numpy as np

import dcjax
from benchmarks import harness  # noqa: F401  Switches on float64.
from dcjax import simulators
from experiments.claims import table

COSTS, START, SEEDS, POINTS = np.array([1, 4]), [8, 3], range(3), 24
BUDGETS = {"heat": (48, 96), "burgers": (32, 64)}
# Coarse runs for each fine one. The loop is compared with whichever turns out best.
RATIOS = (2, 4, 8)
CONFIG = dcjax.Config(rank=8)


def adaptive(solve: Callable, bounds: tuple, seed: int, budgets: tuple[int, ...]) -> list[dcjax.Model]:
    """The model that the loop has reached within each budget."""
    xs, pool = dcjax.nested_design(*bounds, START, seed), dcjax.nested_design(*bounds, [128], seed)[0]
    ys = [solve(x, level) for level, x in enumerate(xs)]
    model, found = dcjax.fit(xs, ys, CONFIG), []
    while len(found) < len(budgets):
        run = dcjax.suggest(model, pool, COSTS)
        new = [level for level in range(run.level + 1) if not (xs[level] == run.x).all(1).any()]
        new = [level for level in new if level not in model.left_out]
        if COSTS @ [len(x) for x in xs] + COSTS[new].sum() > budgets[len(found)]:
            found.append(dcjax.fit(xs, ys, CONFIG))
        for level in new:
            xs[level], ys[level] = np.r_[xs[level], run.x[None]], np.r_[ys[level], solve(run.x[None], level)]
        model = dcjax.refit(model, xs, ys, train=True)
    return found


def fixed(solve: Callable, bounds: tuple, seed: int, budget: int, ratio: int) -> dcjax.Model:
    """A nested Sobol design that spends the budget."""
    fine = budget // (ratio * COSTS[0] + COSTS[1])
    xs = dcjax.nested_design(*bounds, [(budget - fine * COSTS[1]) // COSTS[0], fine], seed)
    return dcjax.fit(xs, [solve(x, level) for level, x in enumerate(xs)], CONFIG)


def compare(name: str) -> list[list[str]]:
    """Geometric means over the seeds."""
    bounds = getattr(simulators, f"{name.upper()}_BOUNDS")

    def solve(x: np.ndarray, level: int) -> np.ndarray:
        return np.vstack([getattr(simulators, name)(row[None], 16 * 2**level, POINTS) for row in x])

    x = np.random.default_rng(1).uniform(*bounds, (128, len(bounds[0])))
    truth = solve(x, 1)

    def error(models: list[dcjax.Model]) -> float:
        return np.exp(np.mean([np.log(dcjax.metrics.rmse(dcjax.predict_mean(model, x), truth)) for model in models]))

    loops, rows = zip(*(adaptive(solve, bounds, seed, BUDGETS[name]) for seed in SEEDS), strict=True), []
    for budget, models in zip(BUDGETS[name], loops, strict=True):
        sobol = [
            min(error([fixed(solve, bounds, seed, times * budget, ratio) for seed in SEEDS]) for ratio in RATIOS)
            for times in (1, 2)
        ]
        rows.append([name, str(budget), *(f"{value:.1e}" for value in (error(list(models)), *sobol))])
    return rows


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(far outside the design|look reversed)")
    header = ["RMSE", "cost", "`suggest`", "best Sobol, same cost", "best Sobol, twice the cost"]
    print(table(header, [row for name in BUDGETS for row in compare(name)]))
