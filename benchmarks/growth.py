"""How time and memory grow at ten times the runs, inputs, outputs, rank and devices."""

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import dcjax
from benchmarks.harness import in_fresh_process, machine, peak_memory, seconds
from experiments.claims import table

BASE = {"runs": 24, "inputs": 4, "outputs": 100_000, "rank": 2, "devices": 1}


def waves(runs: list[int], inputs: int, outputs: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Fields of many modes, which two of the inputs move."""
    xs, position = dcjax.nested_design([0] * inputs, [1] * inputs, runs), np.linspace(0, 1, outputs)
    ys = [np.sin(3 * x[:, :1] + (40 + f) * x[:, 1:2] * position) + abs(position - x[:, :1]) for f, x in enumerate(xs)]
    return xs, ys


def with_inputs(inputs: int) -> list[str]:
    """The default model on 64/12 runs, as a linear one, with compilation and without."""
    (xs, ys), config = waves([64, 12], inputs, 1000), dcjax.Config(without=["alignment", "root"])
    with peak_memory() as peak:
        first, later = (seconds(lambda: dcjax.fit(xs, ys, config)) for _ in range(2))
    model = dcjax.fit(xs, ys, config)
    first_use, later_use = (seconds(lambda: dcjax.predict(model, xs[0][:16]), repeats) for repeats in (1, 3))
    return [f"{first:.1f}", f"{later:.1f}", f"{1024 * peak():.0f}", f"{first_use:.1f}", f"{1e3 * later_use:.0f}"]


def measure(runs: int, inputs: int, outputs: int, rank: int, devices: int) -> list[str]:
    """One row of the table, without compilation. The devices are CPU devices that share the same cores."""
    if devices > 1:
        jax.config.update("jax_num_cpu_devices", devices)
    xs, ys = waves([runs, runs], inputs, outputs)
    if devices > 1:
        mesh = jax.make_mesh((devices,), ("cells",), devices=jax.devices("cpu"))
        ys = jax.device_put(ys, NamedSharding(mesh, PartitionSpec(None, "cells")))
    config = dcjax.Config.paper(rank)
    dcjax.fit(xs, [np.asarray(y)[:, ::100] for y in ys], config)
    with peak_memory() as peak:
        model = dcjax.fit(xs, ys, config)
    fit, predict = seconds(lambda: dcjax.fit(xs, ys, config)), seconds(lambda: dcjax.predict(model, xs[0][:16]), 3)
    held = sum(leaf.addressable_shards[0].data.nbytes for leaf in jax.tree.leaves(model))
    return [f"{fit:.2f}", f"{1e3 * predict:.0f}", f"{1024 * peak():.0f}", f"{held / 2**20:.0f}"]


if __name__ == "__main__":
    settings = {"base": BASE} | {f"10× {name}": BASE | {name: 10 * size} for name, size in BASE.items()}
    rows = [[name, *in_fresh_process(measure, *sizes.values())] for name, sizes in settings.items()]
    header = ["", "fit, s", "predict 16, ms", "fit's peak, MiB", "model on a device, MiB"]
    print(machine(), f"Base: two levels of {BASE}", table(header, rows), sep="\n\n")
    rows = [[inputs, *in_fresh_process(with_inputs, inputs)] for inputs in (5, 50, 500)]
    header = ["Inputs", "first fit, s", "later fit, s", "their peak, MiB", "first predict 16, s", "later, ms"]
    print("", table(header, rows), sep="\n")
