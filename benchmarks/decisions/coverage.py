"""How often the 95% interval of `exceedance` holds the true probability, on the first design of each seed."""

from itertools import islice, product

import numpy as np

import dcjax
from benchmarks.decisions.failure import DEVELOPMENT, PROBLEMS, RESERVED, reference
from benchmarks.decisions.runs import Runs, chosen, on_all_cores
from experiments.claims import table

SEEDS = range(30, 40)


def interval(name: str, seed: int) -> tuple[float, float]:
    """Over the truth."""
    problem, (limit, truth, *_) = PROBLEMS[name], reference(name)
    model = Runs(problem.solve, dcjax.nested_design(distributions=problem.laws, runs=problem.runs, seed=seed)).model
    found = dcjax.exceedance(model, problem.quantity, limit, distributions=problem.laws)
    return found.low / truth, found.high / truth


def main() -> None:
    names, rows, held = chosen(DEVELOPMENT, RESERVED), [], []
    results = on_all_cores(interval, *zip(*product(names, SEEDS), strict=True))
    for name in names:
        low, high = np.transpose(list(islice(results, len(SEEDS))))
        held.append(np.mean((low <= 1) & (high >= 1)))
        rows.append([name, f"{held[-1]:.0%}", f"{np.median(low):.2g} to {np.median(high):.2g}"])
        print(*rows[-1], flush=True)
    print(
        table(
            ["Problem", "Intervals that hold", "Median ends, over the truth"],
            [*rows, ["all", f"{np.mean(held):.0%}", ""]],
        )
    )


if __name__ == "__main__":
    main()
