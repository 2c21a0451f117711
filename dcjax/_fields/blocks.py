"""Passes over the runs of several levels on one mesh, a block of cells at a time.

A pass applies a pure step to each block where it lies: in NumPy, or through XLA on each device's own shard.
Traced fields are one block.
"""

import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from itertools import zip_longest
from math import prod
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, Int

from dcjax._fields.centring import Block, stacked
from dcjax._fields.gradients import Gradients
from dcjax._fields.sources import Source
from dcjax._fields.transform import Transform
from dcjax._meshes.meshes import FieldMesh
from dcjax._meshes.stencils import Stencils
from dcjax._runtime.arrays import aligned, is_traced, namespace, working_dtype
from dcjax._runtime.compiling import where_arrays_lie
from dcjax._runtime.devices import sharding_of, stacked_like
from dcjax._runtime.memory import require_memory
from dcjax._runtime.padding import repeated_to_power_of_two
from dcjax._runtime.processes import from_each_process, spans_processes
from dcjax._runtime.regions import Region, contains, extent, flat, held_by, relative, split, tiles, whole
from dcjax._runtime.stored import chunk_shape, is_stored, on_scratch
from dcjax._runtime.threads import in_parallel

Tree = TypeVar("Tree")
# In memory a block should stay in the cache. On disk it should span many chunks, since each is read whole.
# On a device it should be large beside the cost of a call.
MEMORY_BLOCK_BYTES = 2**23
DISK_BLOCK_BYTES = 2**27
DEVICE_BLOCK_BYTES = 2**25
LEAST_BLOCK_CELLS = 512
# A block with stencils is this many times as large, so that its neighbours outside are few beside it.
TILE_BLOCKS = 4
# More threads than this wait on memory, and each holds a few blocks.
MOST_READERS = 4
# A stored level that one pass would read more often than this is first copied to scratch space.
MOST_READS = 2
# What a level holds even at rank one: its mean, its basis, and the modes of its error.
LEAST_FIELDS = 10


class Part(NamedTuple):
    """A region of the field that this process holds, and the devices that hold it."""

    region: Region
    devices: list
    """[None] where JAX is free to choose."""
    counted: bool = True
    """False for a copy of a region that another process counts."""


class Halo(NamedTuple):
    """The cells outside a block that its stencils reach."""

    anomalies: Float[Any, "lower_runs halo"]
    """Of the levels below the last."""
    table: Int[Any, "cells stencil"]
    """Each cell's stencil, itself first. The block's cells are numbered before those of the halo."""
    weights: Float[Any, " cells+halo"]
    """Of each one's quantity."""


class Sample(NamedTuple):
    """Every centred run around a random choice of cells, and at the edges of shards. All processes hold it."""

    cells: Int[np.ndarray, " read"]
    anomalies: Float[np.ndarray, "runs read"]
    table: Int[np.ndarray, "chosen stencil"]
    """The columns of each chosen cell's stencil, its own first."""
    weights: Float[np.ndarray, " read"]
    """Of each column's quantity."""


@partial(jax.jit, donate_argnums=0)
def _with_block(fields: list[Array], block: list[Array], corner: list[int]) -> list[Array]:
    return [
        jax.lax.dynamic_update_slice(field, values, [0] * (field.ndim - len(corner)) + corner)
        for field, values in zip(fields, block, strict=True)
    ]


@where_arrays_lie
def _sampled(values: list[Float[Any, "_ *cells"]], picks: Int[Any, " picks"]) -> Float[Any, "runs picks"]:
    return namespace(values).vstack([level.reshape(len(level), -1)[:, picks] for level in values])


class Reader:
    """The runs of some levels, stacked and brought to the mesh of the last.

    `can_pin` says at which levels a constant cell is taken to be held fixed.
    """

    def __init__(self, sources: Sequence[Source], can_pin: Sequence[bool]) -> None:
        self.sources, self.mesh, self.can_pin = sources, sources[-1].mesh, np.array(can_pin, bool)
        self.starts = np.cumsum([0, *(source.rows for source in sources)])
        routes = [source.route(self.mesh) for source in sources]
        self.comparable = np.array([same or lift is not None for same, lift in routes])
        self.traced, self.on_device = is_traced(sources[-1].y), any(source.on_device for source in sources)
        self.dtype: Any = working_dtype() if self.traced or self.on_device else np.dtype(float)
        self.parts, self.stencils = self._parts(), Stencils(self.mesh)
        self._require_room(LEAST_FIELDS * len(sources))
        for source in (source for source in sources if is_stored(source.y)):
            name = f"ys[{source.level}]"
            require_memory(8 * prod(chunk_shape(source.y)), f"One chunk of {name}", "use smaller chunks", on_host=True)
            if self._reads(source) > MOST_READS:
                source.y = on_scratch(source.y, name)

    def _require_room(self, fields: int) -> None:
        if not self.traced:
            size = fields * sum(prod(extent(part.region)) for part in self.parts) * working_dtype().itemsize
            require_memory(size, "The model", "lower the rank, or shard the fields over more machines", on_host=True)

    def _reads(self, source: Source) -> int:
        """About how often a pass reads each chunk. Interpolation may need any of them for any block."""
        (same, lift), regions = source.route(self.mesh), self._regions(self.parts[0])
        if not same:
            return 0 if lift is None else len(regions)
        sizes = zip(chunk_shape(source.y)[1:], extent(regions[0]), strict=True)
        return prod(-(-chunk // block) for chunk, block in sizes)

    def _parts(self) -> list[Part]:
        top, sharding = self.sources[-1], sharding_of(self.sources[-1].y)
        if sharding is None:
            placed = [source.y.addressable_shards[0].device for source in self.sources if sharding_of(source.y)]
            return [Part(whole(self.mesh.shape), placed[-1:] or [None])]
        named = isinstance(sharding, NamedSharding) or len(sharding.device_set) == 1
        if not named or sharding.shard_shape(top.y.shape)[0] != top.runs:
            raise ValueError(
                f"level {top.level} is not sharded along its outputs alone; use a NamedSharding "
                "whose first entry is None, such as PartitionSpec(None, 'cells')."
            )
        copies: dict[str, list] = {}
        for shard in top.y.addressable_shards:
            copies.setdefault(str(shard.index), []).append(shard)
        return [
            Part(held_by(same[0], top.y.shape)[1:], [s.device for s in same], any(s.replica_id == 0 for s in same))
            for same in copies.values()
        ]

    def _regions(self, part: Part, stencils: bool = False) -> list[Region]:
        # A regression on stencils holds its regressors twice, and a few copies of its normal equations.
        rows = int(self.starts[-1]) + stencils * self.stencils.size * (
            2 * self.sources[-1].runs + 4 * self.stencils.size
        )
        size = DEVICE_BLOCK_BYTES if self.on_device else MEMORY_BLOCK_BYTES
        size = DISK_BLOCK_BYTES if any(is_stored(source.y) for source in self.sources) else size
        if stencils and self._in_memory():
            return list(tiles(part.region, max(TILE_BLOCKS * size // (8 * rows), LEAST_BLOCK_CELLS)))
        return list(split(part.region, max(size // (8 * rows), LEAST_BLOCK_CELLS)))

    def _in_memory(self) -> bool:
        return not (self.traced or self.on_device or any(is_stored(source.y) for source in self.sources))

    def _read(self, part: Part, region: Region) -> tuple[Block, list[Any]]:
        readings, values = zip(*(one.read(self.mesh, region, part.devices[0]) for one in self.sources), strict=True)
        return stacked(readings, self.mesh.labels[region], self.can_pin), list(values)

    def _split_lower_levels(self) -> bool:
        return any(spans_processes(source.y) for source in self.sources[:-1])

    def edges(self) -> Int[np.ndarray, " cells"]:
        """The cells that some stencil reaches from another shard, if other processes hold shards of a lower level."""
        if not self._split_lower_levels():
            return np.zeros(0, int)
        reached = np.zeros(prod(self.mesh.shape), bool)
        for part in self.parts:
            for region in self._regions(part):
                table = self.stencils.around(flat(region, self.mesh.shape))
                reached[table[~contains(part.region, table, self.mesh.shape)]] = True
        cells = np.flatnonzero(from_each_process(reached).any(0))
        remedy = "order the cells so that neighbours share a shard, or fit with Config(without=['local'])"
        require_memory(8 * int(self.starts[-1]) * len(cells), "The shards' edges", remedy, on_host=True)
        return cells

    def halo(self, part: Part, region: Region, weights: Float[Any, " quantities"], sample: Sample | None) -> Halo:
        """Around the cells of a region. The sample must hold the `edges`."""
        cells = flat(region, self.mesh.shape)
        table = self.stencils.around(cells)
        place = np.searchsorted(cells, table).clip(max=len(cells) - 1)
        inside = cells[place] == table
        # One of the region's own cells keeps the halo from being empty.
        outside = np.union1d(table[~inside], cells[:1])
        place[~inside] = len(cells) + np.searchsorted(outside, table[~inside])
        outside = repeated_to_power_of_two(outside) if self.on_device else outside
        foreign = self._split_lower_levels() & ~contains(part.region, outside, self.mesh.shape)
        held = np.where(foreign, cells[0], outside)
        lower = [source.read(self.mesh, held, part.devices[0])[0].anomalies for source in self.sources[:-1]]
        xp, labels = namespace(lower, weights), self.mesh.labels.flat[np.append(cells, outside)]
        anomalies = xp.vstack(lower)
        if sample is not None and foreign.any():
            shared = sample.anomalies[: len(anomalies), np.searchsorted(sample.cells, outside * foreign)]
            anomalies = xp.where(foreign, shared, anomalies)
        return Halo(anomalies, place, xp.asarray(weights)[labels])

    def _each_block(self, visit: Callable[[int, Region], Tree], label: str, stencils: bool = False) -> Iterator[Tree]:
        """Visit the blocks in parallel. A device takes one at a time, which bounds its memory."""
        turns = [threading.Lock() if self.on_device else nullcontext() for _ in self.parts]

        def in_turn(job: tuple[int, Region]) -> Tree:
            with turns[job[0]]:
                return visit(*job)

        rounds = zip(*(self._regions(part, stencils) for part in self.parts), strict=True)
        jobs = [job for regions in rounds for job in enumerate(regions)]
        return in_parallel(in_turn, jobs, label, max(MOST_READERS, len(self.parts)))

    def total(self, step: Callable[..., Tree], *arguments: Any, cells: Any = ()) -> tuple[Tree, Any]:
        """The sum of a step over all blocks and processes, and every run's values at some flat indices."""
        if self.traced:
            return step(self._read(self.parts[0], self.parts[0].region)[0], *arguments), None
        cells = np.asarray(cells, int)
        sample = np.zeros((self.starts[-1], len(cells)))

        def visit(index: int, region: Region) -> Tree:
            part, indices = self.parts[index], flat(region, self.mesh.shape)
            (block, values), picks = self._read(part, region), np.searchsorted(indices, cells).clip(0, len(indices) - 1)
            if part.counted and (inside := indices[picks] == cells).any():
                sample[:, inside] = np.asarray(_sampled(values, repeated_to_power_of_two(picks[inside])))[
                    :, : inside.sum()
                ]
            return jax.tree.map(lambda sums: np.asarray(sums, float) * part.counted, step(block, *arguments))

        with np.errstate(invalid="ignore", over="ignore"):
            found = reduce(partial(jax.tree.map, operator.iadd), self._each_block(visit, "reading fields")), sample
        if not spans_processes(self.sources[-1].y):
            return found
        return jax.tree.map(lambda own: from_each_process(own).sum(0), found)

    def build(
        self,
        leading: Sequence[tuple[int, ...]],
        step: Callable[..., list],
        *arguments: Any,
        halo: Callable[[Part, Region], Halo] | None = None,
    ) -> list[Array]:
        """Arrays of shape `(*leading, *field)` from a step on each block, sharded as the last level is.

        With `halo`, the step also gets the lower levels around the block.
        """

        def stepped(part: Part, region: Region) -> list:
            return step(self._read(part, region)[0], *arguments, *([halo(part, region)] if halo else []))

        if self.traced:
            return stepped(self.parts[0], self.parts[0].region)
        self._require_room(sum(map(prod, leading)))
        pieces: list[list] = [[aligned((*shape, *extent(part.region))) for shape in leading] for part in self.parts]

        def visit(index: int, region: Region) -> None:
            part = self.parts[index]
            block, within = stepped(part, region), relative(region, part.region)
            if not self.on_device:
                for piece, values in zip(pieces[index], block, strict=True):
                    with np.errstate(over="ignore"):  # The finished model is checked.
                        piece[(..., *within)] = values
            elif region == part.region:
                pieces[index] = block
            else:
                corner = [axis.start for axis in within]
                pieces[index] = jax.block_until_ready(_with_block(pieces[index], block, corner))

        list(self._each_block(visit, "building bases", stencils=halo is not None))
        return [self._joined(same) for same in zip(*pieces, strict=True)]

    def _joined(self, pieces: Sequence[Any]) -> Array:
        """One array from a piece for each part."""
        pairs, top = zip(pieces, self.parts, strict=True), self.sources[-1].y
        shards = [jax.device_put(piece, device) for piece, part in pairs for device in part.devices]
        if not isinstance(sharding_of(top), NamedSharding):
            return shards[0]
        shape = (*shards[0].shape[: shards[0].ndim - len(self.mesh.shape)], *self.mesh.shape)
        return jax.make_array_from_single_device_arrays(shape, stacked_like(top.sharding, len(shape), top.ndim), shards)


def sources_for(
    ys: Sequence[Any], meshes: Sequence[FieldMesh], transform: Transform, gradients: Sequence[Gradients | None] = ()
) -> list[Source]:
    """A source for each level."""
    sources: list[Source] = []
    for y, mesh, own in zip_longest(ys, meshes, gradients):
        sources.append(Source(y, mesh, sources[-1] if sources else None, transform, own))
    return sources
