"""How the paper's model grows at ten times the runs, outputs, rank and devices. Compilation is not counted."""

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import dcjax
from benchmarks.harness import in_fresh_process, machine, peak_memory, seconds
from experiments.claims import table

BASE = {"runs": 24, "outputs": 100_000, "rank": 2, "devices": 1}


def measure(runs: int, outputs: int, rank: int, devices: int) -> list[str]:
    """One row of the table. The devices are CPU devices that share the same cores."""
    if devices > 1:
        jax.config.update("jax_num_cpu_devices", devices)
    xs, position = dcjax.nested_design([0, 0], [1, 1], [runs, runs]), np.linspace(0, 1, outputs)
    ys = [np.sin(3 * x[:, :1] + (40 + f) * x[:, 1:] * position) + abs(position - x[:, :1]) for f, x in enumerate(xs)]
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
