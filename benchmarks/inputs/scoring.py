"""The table that both comparisons print."""

from collections.abc import Sequence

import numpy as np

from benchmarks.harness import geometric_mean
from experiments.claims import table


def ratios_table(rivals: Sequence[str], found: dict[str, list[list[float]]]) -> str:
    """A row for each problem and for all. Each design gives its ratios to the rivals, its spread and its coverage."""
    rows, everything = [], [one for each in found.values() for one in each]
    for name, each in (found | {"All": everything}).items():
        *ratios, spread, covered = np.transpose(each)
        figures = [f"{geometric_mean(one):.2f}" for one in ratios]
        rows.append([name, *figures, f"{covered.mean():.0%}", f"{geometric_mean(spread):.1f}"])
    return table(["Problem", *rivals, "Inside the 95% intervals", "Predicted over real error"], rows)
