"""The default model beside the best peer, on every case of the suite."""

import argparse
from collections import defaultdict

import jax
import numpy as np

from benchmarks.harness import geometric_mean
from benchmarks.suite.problems import DEVELOPMENT, RESERVED, cases
from benchmarks.suite.rivals import best_peer
from experiments.claims import table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reserved", action="store_true", help="the third that is kept for reporting, not for design")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1], help="one design of each case for each")
    arguments = parser.parse_args()
    found, winners = defaultdict(list), defaultdict(set)
    for name, case in cases(RESERVED if arguments.reserved else DEVELOPMENT, arguments.seeds):
        (error, covered, spread), (rival, peer) = case.score(case.fit()), best_peer(case)
        found[name].append((error / rival, covered, spread))
        winners[name].add(peer)
        jax.clear_caches()
    found["All"] = [one for each in found.values() for one in each]
    rows = []
    for name, each in found.items():
        ratios, covered, spread = np.array(each).T
        errors = f"{geometric_mean(ratios):.2f}", f"{ratios.max():.2f}", ", ".join(sorted(winners[name]))
        rows.append([name, *errors, f"{covered.mean():.0%}", f"{geometric_mean(spread):.1f}"])
    header = "Case", "RMSE over the best peer's", "At worst", "Best peer", "Inside the 95% intervals"
    print(table([*header, "Predicted over real error"], rows))


if __name__ == "__main__":
    main()
