"""The default model on some cases: beside the best peer, and beside its own fit to the fine runs alone."""

from collections import defaultdict
from collections.abc import Iterable

import jax
import numpy as np

from benchmarks.harness import Case, geometric_mean
from benchmarks.suite.rivals import best_peer
from experiments.claims import table

HEADER = ["Case", "RMSE over the best peer's", "At worst", "Over the fine runs' alone, at worst"]
HEADER += ["Inside the 95% intervals", "Predicted over real error"]


def scores_table(cases: Iterable[tuple[str, Case]]) -> str:
    """A row for each name, and one for all."""
    found = defaultdict(list)
    for name, case in cases:
        error, covered, spread = case.score(case.fit())
        harm = error / case.score(case.alone.fit())[0] if len(case.xs) > 1 else np.nan
        found[name].append((error / best_peer(case)[0], harm, covered, spread))
        jax.clear_caches()
    found["All"] = [one for each in found.values() for one in each]
    rows = []
    for name, each in found.items():
        ratios, harm, covered, spread = np.array(each).T
        figures = geometric_mean(ratios), ratios.max(), np.fmax.reduce(harm)
        errors = [f"{value:.2f}".replace("nan", "") for value in figures]
        rows.append([name, *errors, f"{covered.mean():.0%}", f"{geometric_mean(spread):.1f}"])
    return table(HEADER, rows)
