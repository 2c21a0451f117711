"""The time of `predict` for one input, as a sampler or an optimiser calls it. Each ratio is taken within a round."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import dcjax
from benchmarks.alignment import ring
from benchmarks.harness import Case, machine, read, shown, simulated, with_range
from experiments.claims import table

ROUNDS, CALLS = 9, 50
BASES, OUTPUTS = 64, 10**4


def median_seconds(function: Callable[[], Any]) -> float:
    """Of single calls, each of which is awaited."""
    times = []
    for _ in range(CALLS):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def two_products() -> Callable[[], Any]:
    """The least that any emulator of this kind must do: one product for the mean, and one for the variance."""
    weights, bases = jax.device_put(np.ones(BASES)), np.random.default_rng(0).random((2, BASES, OUTPUTS))
    return partial(jax.jit(lambda w, a, b: (w @ a, w**2 @ b)), weights, *jax.device_put(list(bases)))


def moving_ring() -> Case:
    """On 100 × 100 cells, with 64/16 runs."""
    xs, x = dcjax.nested_design([0] * 3, [1] * 3, [64, 16]), np.full((1, 3), 0.4)
    ys = [np.array([ring(row, 100, width) for row in own]) for own, width in zip(xs, (0.04, 0.02), strict=True)]
    return Case(xs, ys, x, ring(x[0], 100, 0.02)[None])


def measured(case: Case) -> list[str]:
    model, x = case.fit(), case.x[0]
    under_jit = partial(jax.jit(lambda x: dcjax.predict(model, x)), jax.device_put(x))
    calls = [two_products(), under_jit, partial(dcjax.predict, model, x)]
    floor, jitted, plain = np.array([list(map(median_seconds, calls)) for _ in range(ROUNDS)]).T
    ratios = map(with_range, (jitted / floor, plain / jitted))
    return ["yes" if "shapes" in model.parts else "no", shown(np.median(jitted)), *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="further cases, as .npz files")
    cases = {"Heat equation, 256/16 runs": simulated("heat", [256, 16]), "A moving ring, 64/16 runs": moving_ring()}
    cases |= {path.stem: read(path) for path in parser.parse_args().files}
    header = ["One input", "Aligned", "Under `jit`", "Over two products", "Without `jit`, over with it"]
    print(machine(), table(header, [[name, *measured(case)] for name, case in cases.items()]), sep="\n\n")


if __name__ == "__main__":
    main()
