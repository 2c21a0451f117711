"""Some cells of a JAX array of runs, on one device and without a detour through the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcjax._runtime.compiling import where_arrays_lie
from dcjax._runtime.regions import Cells, extent, flat, held_by, relative


@where_arrays_lie
def _overlaid(found: Array, more: Array, rows: Bool[Array, " runs"], cells: Bool[Array, " cells"]) -> Array:
    return jnp.where(rows[:, None] & cells[None], more, found)


@where_arrays_lie
def _taken(values: Array, rows: Int[Array, " runs"], *cells: Int[Array, " cells"]) -> Float[Array, "runs cells"]:
    return values[(slice(None), *cells)][rows].reshape(len(rows), -1)


def _unsharded(shard: jax.Shard) -> Array:
    """On a mesh of one device, a shard's data still carries the mesh's explicit axes, which forbid indexing."""
    # jax 0.8 lacks the function, and 0.12 deprecates the class.
    on_device = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    return jax.make_array_from_single_device_arrays(shard.data.shape, on_device(shard.device), [shard.data])


def from_shards(y: Array, cells: Cells, device: Any, name: str) -> Float[Array, "runs *cells"]:
    """The values at these cells. They come from other devices only if this one does not hold them."""
    shards = sorted(y.addressable_shards, key=lambda shard: shard.device != device)
    if isinstance(cells, tuple):
        data, wanted = _unsharded(shards[0]), relative((slice(0, len(y)), *cells), held_by(shards[0], y.shape))
        if all(part.start >= 0 and part.stop <= size for part, size in zip(wanted, data.shape, strict=True)):
            if data.shape != extent(wanted):
                data = jax.lax.dynamic_slice(data, [part.start for part in wanted], extent(wanted))
            return jax.device_put(data, device)
    indices = flat(cells, y.shape[1:])
    axes = [np.arange(len(y)), *(np.unravel_index(indices, y.shape[1:]) if y.ndim > 1 else ())]
    found, missing = None, np.ones((len(y), len(indices)), bool)
    for shard in shards:
        local = [axis - part.start for axis, part in zip(axes, held_by(shard, y.shape), strict=True)]
        rows, *along = ((axis >= 0) & (axis < size) for axis, size in zip(local, shard.data.shape, strict=True))
        inside = np.all([np.ones(len(indices), bool), *along], axis=0)
        if missing[np.ix_(rows, inside)].any():
            more = jax.device_put(_taken(_unsharded(shard), *local), device)
            found = more if found is None else _overlaid(found, more, rows, inside)
            missing[np.ix_(rows, inside)] = False
    if found is None or missing.any():
        raise ValueError(
            f"{name} is sharded across processes unlike the level above it; shard all levels along "
            "the same output axis, or give each process the whole of a coarser level as a NumPy array."
        )
    return found.reshape(len(y), *extent(cells))
