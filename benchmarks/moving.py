"""Fields whose features move: the default model beside the linear one and the best peer."""

import argparse
from collections import defaultdict

import jax
import numpy as np

import dcjax
from benchmarks.harness import Case, geometric_mean
from benchmarks.suite.problems import MOVING, MOVING_RESERVED, cases
from benchmarks.suite.rivals import best_peer
from experiments.claims import table

LINEAR = dcjax.Config(without=["alignment", "root"])
# The feature is this share of the values: those that lie furthest from the test runs' median field.
FEATURE = 0.05


def _scores(case: Case) -> tuple[float, float, float, float]:
    """The RMSE over the linear model's and the best peer's; the coverage at the feature; predicted over real error."""
    model = case.fit()
    error, _, spread = case.score(model)
    low, high = dcjax.interval(model, case.x)
    departure = abs(case.truth - np.median(case.truth, axis=0))
    inside = np.asarray((low <= case.truth) & (case.truth <= high))[departure >= np.quantile(departure, 1 - FEATURE)]
    return error / case.score(case.fit(LINEAR))[0], error / best_peer(case)[0], inside.mean(), spread


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reserved", action="store_true", help="the problems that are kept for reporting")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1], help="one design of each case for each")
    arguments = parser.parse_args()
    found = defaultdict(list)
    for name, case in cases(MOVING_RESERVED if arguments.reserved else MOVING, arguments.seeds):
        found[name].append(_scores(case))
        jax.clear_caches()
    found["All"] = [one for each in found.values() for one in each]
    rows = []
    for name, each in found.items():
        linear, peer, covered, spread = np.array(each).T
        errors = (f"{value:.2f}" for value in (geometric_mean(linear), linear.max(), geometric_mean(peer)))
        rows.append([name, *errors, f"{covered.mean():.0%}", f"{geometric_mean(spread):.1f}"])
    header = "Case", "RMSE over the linear model's", "At worst", "Over the best peer's"
    print(table([*header, "Inside the 95% intervals, at the feature", "Predicted over real error"], rows))


if __name__ == "__main__":
    main()
