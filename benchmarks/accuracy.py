"""What each ingredient of the default model is worth, and what float32 costs.

It runs on the package's simulators, and on any `.npz` files named on the command line. Such a file holds `x_0`, `y_0`,
`x_1`, `y_1` and so on, `x_test` and `y_test`.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import dcjax
from benchmarks.harness import Case, simulated
from dcjax.config import INGREDIENTS
from experiments.claims import table

DESIGNS = {"heat": [64, 16, 4], "poisson": [64, 4], "burgers": [64, 16], "cavity": [64, 16, 4]}


def read(path: Path) -> Case:
    """A case from a file."""
    with np.load(path) as stored:
        levels = [f for f in range(len(stored)) if f"x_{f}" in stored]
        return Case(*([stored[f"{name}_{f}"] for f in levels] for name in "xy"), stored["x_test"], stored["y_test"])


def main() -> None:
    cases = {
        f"{k} {'/'.join(map(str, runs))}": simulated(k, runs, 12 if k == "cavity" else 50, tests=48)
        for k, runs in DESIGNS.items()
    }
    cases |= {Path(name).stem: read(Path(name)) for name in sys.argv[1:]}
    # Stand-ins have no row: they change nothing in a nested design, and without them no other design can be fitted.
    removed = [name for name in INGREDIENTS if name != "stand_ins"]
    columns = []
    for case in cases.values():
        error, covered, spread = case.score(dcjax.fit(case.xs, case.ys))
        scores = [case.score(dcjax.fit(case.xs, case.ys, dcjax.Config(without=[name]))) for name in removed]
        scores.append(case.score(dcjax.fit(case.xs[-1:], case.ys[-1:])))
        with jax.enable_x64(False):
            scores.append(case.score(dcjax.fit(case.xs, case.ys)))
        columns.append(
            [f"{error:.1e} ({covered:.0%})", f"{spread:.1f}", *(f"{e / error:.2f} ({c:.0%})" for e, c, _ in scores)]
        )
    names = [
        "default: RMSE",
        "predicted over real error",
        *(f"no `{name}`" for name in removed),
        "top level alone",
        "float32",
    ]
    print("RMSE as a multiple of the default's, and the coverage of 95% intervals.\n")
    print(table(["", *cases], zip(names, *columns, strict=True)))


if __name__ == "__main__":
    main()
