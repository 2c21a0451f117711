"""Fits fields that are sharded over every device of every process. No process ever holds a whole field.

Where jax.distributed.initialize detects the cluster, such as under Slurm's srun, pass the output file alone.
Elsewhere, give each process --coordinator, --processes and its own --rank.
"""

import argparse

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import dcjax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("output", help="where process 0 saves the model")
parser.add_argument("--coordinator", help="host:port of process 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--rank", type=int)
parser.add_argument("--alone", action="store_true", help="use this process's devices only")
parser.add_argument("--cells", type=int, default=6144, help="a multiple of the number of devices")
arguments = parser.parse_args()

jax.config.update("jax_enable_x64", True)
if not arguments.alone:
    jax.distributed.initialize(arguments.coordinator, arguments.processes, arguments.rank)
sharding = NamedSharding(jax.make_mesh((jax.device_count(),), ("cells",)), PartitionSpec(None, "cells"))


def fields(x: np.ndarray, bias: float) -> jax.Array:
    """Stands in for reading each device's own cells from the simulator's files."""

    def shard(index: tuple[slice, ...]) -> np.ndarray:
        position = np.arange(*index[1].indices(arguments.cells)) / arguments.cells
        return np.sin(3 * x[:, :1] + 4 * x[:, 1:] * position) + bias * x[:, :1] * position

    return jax.make_array_from_callback((len(x), arguments.cells), sharding, shard)


xs = dcjax.nested_design([0, 0], [1, 1], runs=[24, 8])
model = dcjax.fit(xs, [fields(xs[0], bias=0.3), fields(xs[1], bias=0.0)], dcjax.Config(rank=4))
mean = dcjax.predict(model, [[0.3, 0.6]]).mean
print(f"process {jax.process_index()} holds {[shard.data.shape for shard in mean.addressable_shards]} of {mean.shape}")
dcjax.save(model, arguments.output)
