"""Arrays that lie on disk, or are computed on demand: HDF5, NetCDF, Zarr, dask, and xarray around any of them."""

import shutil
import tempfile
import threading
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from dcjax._runtime.regions import Region, split, whole
from dcjax._runtime.reporting import progress, warn

COPY_BYTES = 2**26
# The netCDF library crashes if two threads enter it.
_READING = threading.Lock()


def is_xarray(values: Any) -> bool:
    """Whether this is a DataArray or a Variable, without importing xarray."""
    return isinstance(getattr(values, "dims", None), tuple) and hasattr(values, "isel")


def is_dataset(values: Any) -> bool:
    """Whether this is an `xarray.Dataset`."""
    return isinstance(values, Mapping) and hasattr(values, "data_vars")


def is_labelled(values: Any) -> bool:
    """Whether this is a `Dataset` or a `DataArray`."""
    return is_dataset(values) or is_xarray(values) and hasattr(values, "coords")


def is_list_of_xarrays(y: Any) -> bool:
    """Whether a level has an xarray for each run."""
    return isinstance(y, list | tuple) and bool(y) and all(map(is_labelled, y))


def is_stored(values: Any) -> bool:
    """Whether the values are fetched when they are indexed."""
    if is_xarray(values):
        return values.chunks is not None or "source" in values.encoding
    return hasattr(values, "dtype") and (hasattr(values, "chunks") or hasattr(values, "dimensions"))


def fetch(values: Any, region: Region) -> np.ndarray:
    """Part of an array, NaN where it is masked. `np.asarray` would drop the mask of a netCDF4 or dask array."""
    with _READING:
        part = values[region or ...]
        part = part.data if is_xarray(part) else part
        part = part.compute() if hasattr(part, "compute") else part
    return np.where(part.mask, np.nan, part.data) if np.ma.is_masked(part) else np.asarray(part)


def chunk_shape(values: Any) -> tuple[int, ...]:
    """The least that can be read at once. It is a single value where there are no chunks."""
    chunks: Any
    if is_xarray(values) and values.chunks is None:
        chunks = [values.encoding.get("preferred_chunks", {}).get(dim, 1) for dim in values.dims]
    else:
        chunks = values.chunking() if hasattr(values, "chunking") else getattr(values, "chunks", None)
    if not isinstance(chunks, list | tuple):
        return (1,) * len(values.shape)
    # dask lists the size of every chunk along an axis.
    return tuple(int(min(np.max(chunk), size)) for chunk, size in zip(chunks, values.shape, strict=True))


def slabs(values: Any) -> list[Region]:
    """Regions of bounded size that cover an array, and that split no chunk."""
    shape, chunk = tuple(values.shape), chunk_shape(values)
    chunks = whole(tuple(-(-length // step) for length, step in zip(shape, chunk, strict=True)))
    return [
        tuple(
            slice(part.start * step, min(part.stop * step, length))
            for part, step, length in zip(slab, chunk, shape, strict=True)
        )
        for slab in split(chunks, max(1, COPY_BYTES // (8 * prod(chunk))))
    ]


def scratch_array(shape: tuple[int, ...], dtype: np.dtype) -> np.memmap | None:
    """An array in a temporary file, if there is room for it."""
    if prod(shape) * dtype.itemsize > shutil.disk_usage(tempfile.gettempdir()).free:
        return None
    with tempfile.TemporaryFile() as file:  # The map keeps the nameless file alive, and frees it at its own end.
        return np.memmap(file, dtype, "w+", shape=shape)


def on_scratch(values: Any, name: str) -> Any:
    """An uncompressed copy in a temporary file, made by reading each chunk once. Without room, the array itself."""
    dtype = np.dtype(values.dtype if np.dtype(values.dtype).kind == "f" else float)
    if (copy := scratch_array(tuple(values.shape), dtype)) is None:
        warn(
            f"{name} will be read many times over, since {tempfile.gettempdir()} has no room for a copy of "
            f"{prod(values.shape) * dtype.itemsize / 2**30:,.1f} GiB. "
            "Set TMPDIR to a larger folder, or store it in chunks that hold all the runs and a few rows of the field."
        )
        return values
    for region in progress(slabs(values), "copying fields"):
        copy[region] = fetch(values, region)
    return copy
