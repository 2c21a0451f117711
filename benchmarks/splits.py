"""Other splits of a data set, and poorer cheap levels, so that few sets give many cases."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Case

LEAST_TESTS = 10


def alone(case: Case) -> Case:
    """Without its cheap levels."""
    return case._replace(xs=case.xs[-1:], ys=case.ys[-1:], coords=case.coords and case.coords[-1:])


def resplit(case: Case, seed: int, runs: int | None = None) -> Case:
    """With the top level's runs drawn afresh from its runs and the test runs. The cheap levels stay.

    A nested level draws from its own runs alone, since the test runs have no cheap partners.
    """
    rng, count = np.random.default_rng(seed), runs or len(case.xs[-1])
    x, y = np.concatenate([case.xs[-1], case.x]), np.concatenate([case.ys[-1], case.truth])
    nested = len(case.xs) > 1 and (case.xs[-2] == x[0]).all(1).any()
    if nested:
        chosen = rng.permutation(len(case.xs[-1]))[:count]
        return case._replace(xs=[*case.xs[:-1], x[chosen]], ys=[*case.ys[:-1], y[chosen]])
    chosen, tests = np.split(rng.permutation(len(x)), [min(count, len(x) - LEAST_TESTS)])
    return case._replace(xs=[*case.xs[:-1], x[chosen]], ys=[*case.ys[:-1], y[chosen]], x=x[tests], truth=y[tests])


def degraded(case: Case, seed: int) -> Iterator[tuple[str, Case]]:
    """With the cheapest level noisy, and with its runs in another order than its inputs."""
    rng, cheap = np.random.default_rng(seed), case.ys[0]
    noisy, shuffled = cheap + 0.5 * cheap.std(0) * rng.normal(size=cheap.shape), rng.permutation(cheap)
    for name, fields in ("noisy", noisy), ("shuffled", shuffled):
        yield name, case._replace(ys=[fields, *case.ys[1:]])
