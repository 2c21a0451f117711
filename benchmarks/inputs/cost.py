"""What gradients cost, as ratios to the fit without them: `python -m benchmarks.inputs.cost`."""

import time

import jax

import dcjax
from benchmarks.harness import in_fresh_process, machine, peak_memory, seconds
from benchmarks.inputs.gradients import Problem, case_for
from benchmarks.suite import engineering
from experiments.claims import table

SIZES = (12, 4), (40, 18), (100, 50)


def measure(runs: int, inputs: int, with_gradients: bool) -> tuple[float, ...]:
    """A first fit's seconds and GiB, the seconds of a batch of predictions, the model's MiB, and its RMSE."""
    case, dy = case_for(Problem(engineering.wing, inputs, (runs,), 0.1), 0)
    with peak_memory() as memory:
        start = time.perf_counter()
        model = dcjax.fit(case.xs, case.ys, gradients=[dy] if with_gradients else None)
        fitting = time.perf_counter() - start
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(model)) / 2**20
    return fitting, memory(), seconds(lambda: dcjax.predict(model, case.x), 3), size, case.score(model)[0]


if __name__ == "__main__":
    rows = []
    for runs, inputs in SIZES:
        found, plain = (in_fresh_process(measure, runs, inputs, one) for one in (True, False))
        fitting, memory, predicting, size, error = found
        times = (
            f"{fitting:.0f} s, {fitting / plain[0]:.0f}×",
            f"{1e3 * predicting:.0f} ms, {predicting / plain[2]:.0f}×",
        )
        rows.append([f"{runs} × {inputs}", *times, f"{memory:.1f} GiB", f"{size:.1f} MiB", f"{error / plain[4]:.2f}"])
    header = ["Runs × inputs", "First fit", "`predict`, 128 inputs", "The fit's memory", "The model"]
    print(machine(), table([*header, "RMSE over that without gradients"], rows), sep="\n\n")
