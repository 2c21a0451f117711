"""What the studies share: a growing set of runs, and work on all cores."""

import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice, product

import numpy as np

import dcjax
from benchmarks import harness  # noqa: F401  Switches on float64.
from benchmarks.suite.problems import cached

SEEDS = range(3)
Solver = Callable[[np.ndarray, int], np.ndarray]
"""From inputs and a level to fields."""


class Runs:
    """A nested design, and its model."""

    def __init__(self, solve: Solver, xs: Sequence[np.ndarray]) -> None:
        self.solve, self.xs = solve, list(xs)
        self.ys = [solve(x, level) for level, x in enumerate(xs)]
        self.model = dcjax.fit(self.xs, self.ys)

    def add(self, x: np.ndarray, level: int) -> list[int]:
        """Runs a level, and the cheaper ones that are in use and lack this input. It gives the levels that ran."""
        new = [f for f in range(level + 1) if f not in self.model.left_out and not (self.xs[f] == x).all(1).any()]
        for f in new:
            self.xs[f], self.ys[f] = np.r_[self.xs[f], x[None]], np.r_[self.ys[f], self.solve(x[None], f)]
        self.model = dcjax.refit(self.model, self.xs, self.ys, train=True)
        return new


def chosen(development: dict, reserved: dict) -> list[str]:
    """The problems that the command line names, or else those of one table."""
    named = [name for name in sys.argv[1:] if name in development | reserved]
    return named or list(reserved if "--reserved" in sys.argv else development)


def on_all_cores(function: Callable, *arguments: Sequence) -> Iterator:
    """`map`, without warnings."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(None, context, warnings.simplefilter, ("ignore",)) as pool:
        yield from pool.map(function, *arguments)


def _remembered(peer: Callable, label: str, name: str, seed: int) -> float:
    return cached(f"{label} {name} {seed}", lambda: (peer(name, seed),))[0]


def side_by_side(ours: Callable, peer: Callable, label: str, names: list[str]) -> Iterator[tuple[str, list, list]]:
    """Each problem's name, and both results for each seed. The peers are slow, so theirs are cached."""
    cases = list(zip(*product(names, SEEDS), strict=True))
    peers = list(on_all_cores(partial(_remembered, peer, label), *cases))
    results = zip(on_all_cores(ours, *cases), peers, strict=True)
    for name in names:
        own, theirs = map(list, zip(*islice(results, len(SEEDS)), strict=True))
        yield name, own, theirs
