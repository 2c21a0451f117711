"""What each ingredient of the default model is worth, and what float32 costs.

It runs on one design of each case of the development suite, and on any `.npz` files named on the command line.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import dcjax
from benchmarks.harness import Case, geometric_mean, read
from benchmarks.suite.problems import DEVELOPMENT, cases
from dcjax.config import INGREDIENTS
from experiments.claims import table

# A design that no choice in the model was made on.
SEED = 10
# `benchmarks.moving` measures these two.
NONLINEAR = ("root", "alignment")
# Stand-ins have no row: they change nothing in a nested design, and without them no other design can be fitted.
REMOVED = [name for name in INGREDIENTS if name not in ("stand_ins", *NONLINEAR)]
VARIANTS = ["Default", *(f"No `{name}`" for name in REMOVED), "Top level alone", "float32"]


def _scores(case: Case) -> Iterator[tuple[float, float, float]]:
    """One for each variant."""
    linear = dcjax.Config(without=NONLINEAR)
    yield case.score(case.fit(linear))
    for name in REMOVED:
        yield case.score(case.fit(dcjax.Config(without=[name, *NONLINEAR])))
    yield case.score(dcjax.fit(case.xs[-1:], case.ys[-1:], linear))
    with jax.enable_x64(False):
        yield case.score(case.fit(linear))
    jax.clear_caches()


def main() -> None:
    named = dict(cases(DEVELOPMENT, [SEED])) | {Path(name).stem: read(Path(name)) for name in sys.argv[1:]}
    errors, covered, _ = np.array([list(_scores(case)) for case in named.values()]).T
    names, rows = list(named), []
    for variant, ratios, shares in zip(VARIANTS, errors / errors[0], covered, strict=True):
        extremes = [f"{ratios[case]:.2f}, {names[case]}" for case in (ratios.argmax(), ratios.argmin())]
        rows.append([variant, f"{geometric_mean(ratios):.2f}", *extremes, f"{shares.mean():.0%}"])
    print(f"RMSE as a multiple of the default's, over {len(names)} cases.\n")
    print(table(["", "Geometric mean", "Largest", "Smallest", "Inside the 95% intervals"], rows))


if __name__ == "__main__":
    main()
