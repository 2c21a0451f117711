"""Many runs: the default model on 2,000 and on 20,000 cheap runs of the heat equation, with 16 fine ones."""

import dcjax
from benchmarks.harness import in_fresh_process, machine, peak_memory, seconds, simulated


def measure(runs: int) -> tuple[float, float, float, float]:
    """Seconds with compilation, GiB beyond the data, RMSE and coverage."""
    case, models = simulated("heat", [runs, 16], points=32), []
    with peak_memory() as peak:
        time = seconds(lambda: models.append(dcjax.fit(case.xs, case.ys)))
    return time, peak(), *case.score(models[0])[:2]


if __name__ == "__main__":
    print(machine())
    found = {runs: in_fresh_process(measure, runs) for runs in (2000, 20_000)}
    for runs, (time, memory, error, covered) in found.items():
        cost = f"{time:.0f} s, {time / found[2000][0]:.1f}×; {memory:.2f} GiB"
        print(f"{runs} runs: {cost}; RMSE {error:.1e}, {covered:.0%} covered")
