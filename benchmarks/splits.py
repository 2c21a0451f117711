"""Other splits of a data set, and poorer cheap levels, so that few sets give many cases."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness import Case, read
from benchmarks.suite.scoring import scores_table

LEAST_TESTS = 10
# A split has half of the top level's runs, between these limits.
RUNS = (3, 60)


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


def variants(paths: Sequence[Path], seeds: Sequence[int]) -> Iterator[tuple[str, Case]]:
    """Of each file that `read` takes: a split for each seed, and that with poorer cheap levels."""
    for path in paths:
        whole = read(path)
        for seed in seeds:
            case = resplit(whole, seed, int(np.clip(len(whole.xs[-1]) // 2, *RUNS)))
            yield path.stem, case
            if len(case.xs) > 1:
                yield from ((f"{path.stem}, {name}", poorer) for name, poorer in degraded(case, seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of .npz files with x_0, y_0 and so on, x_test and y_test")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1], help="one split of each set for each")
    arguments = parser.parse_args()
    print(scores_table(variants(sorted(arguments.folder.glob("*.npz")), arguments.seeds)))


if __name__ == "__main__":
    main()
