"""Fields on disk."""

import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import dcjax
from dcjax._fields import blocks
from dcjax._runtime import stored as stored_arrays
from tests import toys

PAPER = dcjax.Config.paper(rank=3)


def on_disk(kind, path, y):
    if kind == "memmap":
        np.save(path.with_suffix(".npy"), y)
        return np.load(path.with_suffix(".npy"), mmap_mode="r")
    if kind == "h5py":
        return h5py.File(path, "w").create_dataset("y", data=y, chunks=(len(y), 10, 100))
    if kind == "xarray on dask":
        return xr.DataArray(da.from_zarr(zarr.create_array(path, data=y, chunks=(1, 400, 100))))
    return zarr.create_array(path, data=y, chunks=(len(y), 10, 100))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["memmap", "h5py", "zarr", "xarray on dask"])
def test_fields_stream_from_disk(kind, tmp_path, monkeypatch):
    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [200, 8])
    ys = [toys.field(x, bias, (400, 100)) for x, bias in zip(xs, (0.5, 0), strict=True)]
    expected = dcjax.predict_mean(dcjax.fit(xs, ys, PAPER), toys.QUERY)
    stored = [on_disk(kind, tmp_path / f"level{f}", y) for f, y in enumerate(ys)]
    monkeypatch.setattr(blocks, "DISK_BLOCK_BYTES", 2**21)
    monkeypatch.setattr(blocks, "MEMORY_BLOCK_BYTES", 2**21)  # A memory map is read as an array in memory.
    monkeypatch.setattr(stored_arrays, "COPY_BYTES", 2**21)
    tracemalloc.start()
    model = dcjax.fit(xs, stored, PAPER)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ys[0].nbytes / 2
    np.testing.assert_allclose(dcjax.predict_mean(model, toys.QUERY), expected, atol=1e-4)


class Counted:
    """A chunked array that counts how many chunks are decompressed."""

    def __init__(self, stored):
        self.stored, self.shape, self.dtype, self.chunks, self.reads = (
            stored,
            stored.shape,
            stored.dtype,
            stored.chunks,
            0,
        )

    def __getitem__(self, region):
        self.reads += len(
            list(self.stored.iter_chunks(tuple(slice(*p.indices(n)) for p, n in zip(region, self.shape, strict=True))))
        )
        return self.stored[region]


def test_a_run_in_a_compressed_chunk_is_read_once(data, model, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "DISK_BLOCK_BYTES", 1)
    monkeypatch.setattr(blocks, "LEAST_BLOCK_CELLS", 6)
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        stored = [
            Counted(file.create_dataset(str(f), data=y, chunks=(1, *toys.SHAPE), compression="gzip"))
            for f, y in enumerate(data[1])
        ]
        toys.assert_alike(dcjax.predict(dcjax.fit(data[0], stored), toys.QUERY), dcjax.predict(model, toys.QUERY))
    assert [level.reads for level in stored] == [24, 8]


def test_a_lazy_array_beyond_memory_is_refused_before_it_is_computed(data):
    def never(block):
        raise AssertionError("computed")

    lazy = [da.zeros((len(x), 10**6, 10**6), chunks=-1).map_blocks(never, meta=np.zeros((0, 0, 0))) for x in data[0]]
    ys = [xr.DataArray(y) for y in lazy]
    for call in (dcjax.fit, lambda *runs: dcjax.fit_traceable(*runs, PAPER)):
        with pytest.raises(ValueError, match="GiB"):
            call(data[0], ys)


@pytest.mark.slow
def test_fit_traceable_reads_zarr(data, tmp_path):
    stored = [zarr.create_array(tmp_path / str(f), data=y) for f, y in enumerate(data[1])]
    found, expected = (dcjax.fit_traceable(data[0], ys, PAPER) for ys in (stored, data[1]))
    np.testing.assert_array_equal(*(dcjax.predict_mean(one, toys.QUERY) for one in (found, expected)))
