"""Reads the runs of several levels on one mesh, a block of cells at a time, from memory, disk or devices."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Float

from dcjax.meshes import Mesh, interpolation

Region = tuple[slice, ...]
# In memory a block should stay in the cache. On disk it should span many chunks, since each is read whole.
MEMORY_BLOCK_BYTES = 2**23
DISK_BLOCK_BYTES = 2**27
LEAST_BLOCK_CELLS = 512


class Block(NamedTuple):
    """Some cells of every run. Masked cells have a mean of NaN and anomalies of zero."""

    anomalies: Float[np.ndarray, "runs cells"]
    means: Float[np.ndarray, "levels cells"]


class Part(NamedTuple):
    """A region of the field that this process holds, and the devices that hold it."""

    region: Region
    devices: list
    counted: bool
    """False for a copy of a region that another process counts."""


def extent(region: Region) -> tuple[int, ...]:
    """The shape of a region."""
    return tuple(part.stop - part.start for part in region)


def relative(region: Region, within: Region) -> Region:
    """A region, counted from the corner of a larger one."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, within, strict=True))


def _split(region: Region, cells: int) -> Iterator[Region]:
    shape = extent(region)
    if prod(shape) <= cells:
        yield region
        return
    step = max(1, cells // prod(shape[1:]))
    for start in range(region[0].start, region[0].stop, step):
        for rest in _split(region[1:], cells):
            yield (slice(start, min(start + step, region[0].stop)), *rest)


def _region(index: tuple[slice, ...], shape: tuple[int, ...]) -> Region:
    return tuple(slice(*part.indices(size)[:2]) for part, size in zip(index[1:], shape[1:], strict=True))


def _read(y: Any, region: Region, level: int) -> np.ndarray:
    if isinstance(y, jax.Array):
        for shard in y.addressable_shards:
            held = _region(shard.index, y.shape)
            inside = all(b.start <= a.start and a.stop <= b.stop for a, b in zip(region, held, strict=True))
            if inside and len(shard.data) == len(y):
                data = np.asarray(shard.data) if shard.device.platform == "cpu" else shard.data
                return np.asarray(data[(slice(None), *relative(region, held))])
        if not y.is_fully_addressable:
            raise ValueError(
                f"level {level} is sharded across processes unlike the level above it; shard all levels along "
                "the same output axis, or give each process the whole of a coarser level as a NumPy array."
            )
    return np.asarray(y[(slice(None), *region)])


def _centre(rows: Float[np.ndarray, "runs cells"], level: int) -> Float[np.ndarray, " cells"]:
    """Subtract the mean in place and return it. A constant cell becomes exactly zero."""
    with np.errstate(invalid="ignore", over="ignore"):
        mean = rows.mean(0)
    if not np.isfinite(mean).all():
        masked = np.isnan(rows).all(0)
        broken = ~np.isfinite(rows) & ~masked
        if broken.any():
            runs = np.flatnonzero(broken.any(1))
            raise ValueError(
                f"level {level}, run {runs[0]} has NaN or infinite values ({len(runs)} of its runs do); "
                "repeat or remove such runs. Only cells that are NaN in every run of a level are ignored."
            )
        rows[:, masked] = 0
        mean[masked] = 0
    else:
        masked = np.zeros(len(mean), bool)
    maybe = np.flatnonzero(rows[0] == rows[-1])
    constant = maybe[(rows[:, maybe] == rows[0, maybe]).all(0)]
    mean[constant] = rows[0, constant]
    rows -= mean
    return np.where(masked, np.nan, mean)


class Reader:
    """The runs of some levels, stacked and brought to the mesh of the last."""

    def __init__(self, ys: Sequence[Any], meshes: Sequence[Mesh]) -> None:
        self.ys, self.mesh = ys, meshes[-1]
        self.starts = np.cumsum([0, *(y.shape[0] for y in ys)])
        self.native = [mesh.same_as(self.mesh) for mesh in meshes]
        self.lifts = [
            None if same else interpolation(mesh, self.mesh) for mesh, same in zip(meshes, self.native, strict=True)
        ]
        self.sharding = self._sharding()
        self.parts = self._parts()

    def _sharding(self) -> NamedSharding | None:
        sharding = getattr(self.ys[-1], "sharding", None) if isinstance(self.ys[-1], jax.Array) else None
        if sharding is None:
            return None
        if not isinstance(sharding, NamedSharding) or sharding.shard_shape(self.ys[-1].shape)[0] != len(self.ys[-1]):
            raise ValueError(
                f"level {len(self.ys) - 1} is not sharded along its outputs alone; use a NamedSharding "
                "whose first entry is None, such as PartitionSpec(None, 'cells')."
            )
        # Automatic axes let the compiler carry the sharding through prediction.
        return NamedSharding(jax.sharding.Mesh(sharding.mesh.devices, sharding.mesh.axis_names), sharding.spec)

    def _parts(self) -> list[Part]:
        if self.sharding is None:
            return [Part(tuple(slice(0, size) for size in self.mesh.shape), [], True)]
        groups: dict[str, list] = {}
        for shard in self.ys[-1].addressable_shards:
            groups.setdefault(str(shard.index), []).append(shard)
        return [
            Part(
                _region(same[0].index, self.ys[-1].shape),
                [s.device for s in same],
                any(s.replica_id == 0 for s in same),
            )
            for same in groups.values()
        ]

    def regions(self, part: Part) -> list[Region]:
        """The blocks of a part."""
        in_memory = all(isinstance(y, np.ndarray | jax.Array) for y in self.ys)
        cells = (MEMORY_BLOCK_BYTES if in_memory else DISK_BLOCK_BYTES) // (8 * int(self.starts[-1]))
        return list(_split(part.region, max(cells, LEAST_BLOCK_CELLS)))

    def read(self, region: Region) -> Block:
        """One block, in double precision. A level that cannot be brought to this mesh is zero on it."""
        anomalies, means = np.empty((self.starts[-1], prod(extent(region)))), []
        for level, y in enumerate(self.ys):
            rows = anomalies[self.starts[level] : self.starts[level + 1]]
            if self.native[level]:
                rows.reshape(len(rows), *extent(region))[...] = _read(y, region, level)
                means.append(_centre(rows, level))
            else:
                rows[...], mean = self._lifted(level, region)
                means.append(mean)
        return Block(anomalies, np.stack(means))

    def _lifted(self, level: int, region: Region) -> tuple[np.ndarray, np.ndarray]:
        y, lift = self.ys[level], self.lifts[level]
        if lift is None:
            return np.zeros(()), np.zeros(prod(extent(region)))
        lift = lift[np.ravel_multi_index(tuple(np.mgrid[region]), self.mesh.shape).ravel()]
        stride = prod(y.shape[2:])
        first, last = lift.indices.min() // stride, lift.indices.max() // stride + 1
        needed = (slice(first, last), *(slice(0, size) for size in y.shape[2:]))
        rows = np.array(_read(y, needed, level), float, order="C").reshape(y.shape[0], -1)
        mean = _centre(rows, level)
        lift = lift[:, first * stride : last * stride]
        # Masked cells give their weight to their neighbours.
        share = np.maximum(lift @ np.isfinite(mean).astype(float), 1e-300)
        return (lift @ rows.T).T / share, lift @ np.nan_to_num(mean) / share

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
