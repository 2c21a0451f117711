"""The runs of several levels on one mesh, a block of cells at a time."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Bool, Float, Int

from dcjax.host import working_dtype
from dcjax.memory import require_memory
from dcjax.sources import Source, Statistics, count, held_region
from dcjax.stored import Region, chunk_shape, extent, is_stored, on_scratch, split, whole

# In memory a block should stay in the cache. On disk it should span many chunks, since each is read whole.
MEMORY_BLOCK_BYTES = 2**23
DISK_BLOCK_BYTES = 2**27
LEAST_BLOCK_CELLS = 512
# A stored level that one pass would read more often than this is first copied to scratch space.
MOST_READS = 2
# What a level holds even at rank one: its mean, its basis, and the patterns of its error.
LEAST_FIELDS = 10


class Block(NamedTuple):
    """Some cells of every run. Masked and constant cells have anomalies of zero."""

    anomalies: Float[np.ndarray, "runs cells"]
    statistics: Statistics
    pinned: Bool[np.ndarray, "levels cells"]
    """Constant at a level, though not at one below it."""
    gaps: Int[np.ndarray, " runs"]
    sample: Float[np.ndarray, "runs picks"]


class Part(NamedTuple):
    """A region of the field that this process holds, and the devices that hold it."""

    region: Region
    devices: list
    counted: bool
    """False for a copy of a region that another process counts."""


class Reader:
    """The runs of some levels, stacked and brought to the mesh of the last.

    `several` says which levels have more than one distinct run: only there does a constant cell mean anything.
    """

    def __init__(self, sources: Sequence[Source], several: Sequence[bool]) -> None:
        self.sources, self.mesh, self.several = sources, sources[-1].mesh, np.array(several, bool)
        self.starts = np.cumsum([0, *(source.runs for source in sources)])
        routes = [source.route(self.mesh) for source in sources]
        self.comparable = np.array([same or lift is not None for same, lift in routes])
        self.sharding = self._sharding()
        self.parts = self._parts()
        self.require_room(LEAST_FIELDS * len(sources))
        for source in (source for source in sources if is_stored(source.y)):
            name = f"ys[{source.level}]"
            require_memory(8 * prod(chunk_shape(source.y)), f"One chunk of {name}", "use smaller chunks", on_host=True)
            if self._reads(source) > MOST_READS:
                source.y = on_scratch(source.y, name)

    def require_room(self, fields: int) -> None:
        """Refuse a model of this many fields on this mesh, if this process cannot hold its part of them."""
        size = fields * sum(count(part.region) for part in self.parts) * working_dtype().itemsize
        require_memory(size, "The model", "lower the rank, or shard the fields over more machines", on_host=True)

    def _reads(self, source: Source) -> int:
        """About how often a pass reads each chunk. Interpolation may need any of them for any block."""
        (same, lift), regions = source.route(self.mesh), self.regions(self.parts[0])
        if not same:
            return 0 if lift is None else len(regions)
        return prod(
            -(-chunk // block) for chunk, block in zip(chunk_shape(source.y)[1:], extent(regions[0]), strict=True)
        )

    def _sharding(self) -> NamedSharding | None:
        top = self.sources[-1]
        if not isinstance(top.y, jax.Array):
            return None
        sharding = top.y.sharding
        if not isinstance(sharding, NamedSharding) or sharding.shard_shape(top.y.shape)[0] != top.runs:
            raise ValueError(
                f"level {top.level} is not sharded along its outputs alone; use a NamedSharding "
                "whose first entry is None, such as PartitionSpec(None, 'cells')."
            )
        # Automatic axes let the compiler carry the sharding through prediction.
        return NamedSharding(jax.sharding.Mesh(sharding.mesh.devices, sharding.mesh.axis_names), sharding.spec)

    def _parts(self) -> list[Part]:
        if self.sharding is None:
            return [Part(whole(self.mesh.shape), [], True)]
        y, groups = self.sources[-1].y, dict[str, list]()
        for shard in y.addressable_shards:
            groups.setdefault(str(shard.index), []).append(shard)
        return [
            Part(held_region(same[0], y.shape), [s.device for s in same], any(s.replica_id == 0 for s in same))
            for same in groups.values()
        ]

    def regions(self, part: Part) -> list[Region]:
        """The blocks of a part."""
        on_disk = any(is_stored(source.y) for source in self.sources)
        cells = (DISK_BLOCK_BYTES if on_disk else MEMORY_BLOCK_BYTES) // (8 * int(self.starts[-1]))
        return list(split(part.region, max(cells, LEAST_BLOCK_CELLS)))

    def read(self, region: Region, picks: Int[np.ndarray, " picks"] | slice = slice(0)) -> Block:
        """One block in double precision, with a sample of the cells that `picks` indexes in it."""
        anomalies = np.empty((self.starts[-1], count(region)))
        readings = [
            source.read(self.mesh, region, rows, picks)
            for source, rows in zip(self.sources, np.split(anomalies, self.starts[1:-1]), strict=True)
        ]
        statistics, gaps, samples = zip(*readings, strict=True)
        stacked = Statistics(*map(np.stack, zip(*statistics, strict=True)))
        constant = ~stacked.varies & ~np.isnan(stacked.mean) & self.several[:, None]
        pinned = constant & np.logical_or.accumulate(stacked.varies)
        return Block(anomalies, stacked, pinned, np.concatenate(gaps), np.vstack(samples))

    def total(self, local: np.ndarray) -> np.ndarray:
        """The sum over the processes that share the field, in double precision whatever the devices have."""
        if self.sharding is None or self.sharding.is_fully_addressable:
            return local
        words = multihost_utils.process_allgather(np.ascontiguousarray(local, float).view(np.uint32))
        return np.ascontiguousarray(words).view(float).sum(0)

    def place(self, pieces: Sequence[np.ndarray]) -> jax.Array:
        """One array on the devices, from a piece for each part. Leading axes are not sharded."""
        if self.sharding is None:
            return jax.device_put(pieces[0])
        leading = pieces[0].shape[: pieces[0].ndim - len(self.mesh.shape)]
        spec = PartitionSpec(*(None for _ in leading), *tuple(self.sharding.spec)[1:])
        shards = [
            jax.device_put(piece, d) for piece, part in zip(pieces, self.parts, strict=True) for d in part.devices
        ]
        sharding = NamedSharding(self.sharding.mesh, spec)
        return jax.make_array_from_single_device_arrays((*leading, *self.mesh.shape), sharding, shards)
