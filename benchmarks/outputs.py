"""A million outputs: 256/64/16 runs of the heat equation on 1000 × 1000 points, in float64."""

import numpy as np

import dcjax
from benchmarks.harness import machine, peak_memory, seconds, simulated
from dcjax.simulators import HEAT_BOUNDS


def main() -> None:
    large = simulated("heat", [256, 64, 16], 1000)
    large = large._replace(truth=large.truth[:0].copy())
    print(machine())
    for name, config in (("paper, rank 16", dcjax.Config.paper(16)), ("default", dcjax.Config())):
        simulated("heat", [256, 64, 16]).fit(config)
        with peak_memory() as peak:
            model = large.fit(config)
        print(f"{name}: the fit takes {peak():.2f} GiB beyond the data")
        predictions(model, large.x, uses=name == "default")
        del model


def predictions(model: dcjax.Model, x: np.ndarray, uses: bool) -> None:
    """The cost of using a model."""
    basis = np.asarray(model.decoder.leading.frame.vectors).reshape(-1, 10**6)
    for count in (128, 1):
        latents = np.ones((count, len(basis)))
        ours, bare = seconds(lambda: dcjax.predict_mean(model, x[:count]), 4), seconds(lambda: latents @ basis, 4)  # noqa: B023
        print(f"  predict_mean at {count} inputs: {1e3 * ours:.0f} ms, {ours / bare:.2f}× the bare product")
    probed = dcjax.probe(model, np.arange(0, 10**6, 10**5))
    print(f"  ten probes at 1 input: {1e3 * seconds(lambda: dcjax.predict_mean(probed, x[:1]), 20):.1f} ms")
    if uses:
        first, later = (seconds(lambda: dcjax.sobol_indices(model, *HEAT_BOUNDS)) for _ in range(2))
        print(f"  sobol_indices: {first:.0f} s with compilation, then {later:.0f} s")
        samples = np.random.default_rng(0).uniform(*HEAT_BOUNDS, (10**5, 3))
        with peak_memory() as peak:
            time = seconds(lambda: dcjax.propagate(model, samples))
        print(f"  propagate 10⁵ samples: {time:.0f} s, {peak():.2f} GiB")


if __name__ == "__main__":
    main()
