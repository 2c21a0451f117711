"""Fields on disk, on several devices and in several processes; float32; and lowering for accelerators."""

import os
import socket
import subprocess
import sys
import tracemalloc

import dask.array as da
import h5py
import jax
import numpy as np
import pytest
import xarray as xr
import zarr

import dcjax
from dcjax import blocks, joint, simulators
from dcjax._fit.candidates import Latents, candidates_for, pose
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


@pytest.mark.parametrize("kind", ["memmap", "h5py", "zarr", "xarray on dask"])
def test_fields_stream_from_disk(kind, tmp_path, monkeypatch):
    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [200, 8])
    ys = [toys.field(x, bias, (400, 100)) for x, bias in zip(xs, (0.5, 0), strict=True)]
    expected = dcjax.predict_mean(dcjax.fit(xs, ys, PAPER), toys.QUERY)
    stored = [on_disk(kind, tmp_path / f"level{f}", y) for f, y in enumerate(ys)]
    monkeypatch.setattr(blocks, "DISK_BLOCK_BYTES", 2**21)
    monkeypatch.setattr(blocks, "MEMORY_BLOCK_BYTES", 2**21)  # A memory map is read as an array in memory.
    monkeypatch.setattr(dcjax.stored, "COPY_BYTES", 2**21)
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


def test_fit_traceable_reads_zarr(data, tmp_path):
    stored = [zarr.create_array(tmp_path / str(f), data=y) for f, y in enumerate(data[1])]
    found, expected = (dcjax.fit_traceable(data[0], ys, PAPER) for ys in (stored, data[1]))
    np.testing.assert_array_equal(*(dcjax.predict_mean(one, toys.QUERY) for one in (found, expected)))


def test_four_devices_match_one(tmp_path):
    devices = {**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    assert toys.python("-m", "tests.on_four_devices", tmp_path / "model.npz", env=devices).strip() == "sharded"
    xs, ys = toys.runs(24, 8)
    expected = dcjax.predict(dcjax.fit(xs, [y[:, :4] for y in ys]), toys.QUERY)
    found = dcjax.predict(dcjax.load(tmp_path / "model.npz"), toys.QUERY)
    assert abs(found.mean - expected.mean).max() < 0.1 * expected.std.mean()


def test_two_processes_match_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, toys.ROOT / "examples" / "cluster.py"]
    # JAX's own client would send loopback traffic to a proxy.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | {"JAX_PLATFORMS": "cpu"}
    workers = [
        subprocess.Popen(
            [*command, "two.npz", "--coordinator", address, "--processes", "2", "--rank", rank], cwd=tmp_path, env=env
        )
        for rank in "01"
    ]
    try:
        assert [worker.wait(400) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    toys.python(command[1], "one.npz", "--alone", cwd=tmp_path)
    x = np.random.default_rng(0).uniform(0, 1, (4, 2))
    one, two = (dcjax.predict(dcjax.load(tmp_path / name), x) for name in ("one.npz", "two.npz"))
    assert abs(one.mean - two.mean).max() < 0.1 * one.std.mean()


@pytest.mark.parametrize("name", ["poisson", "heat", "burgers", "cavity"])
def test_float32_fits_every_simulator(name):
    solve, bounds = getattr(simulators, name), getattr(simulators, f"{name.upper()}_BOUNDS")
    xs, x = dcjax.nested_design(*bounds, [24, 16]), dcjax.nested_design(*bounds, [8], seed=1)[0]
    with jax.enable_x64(False):
        ys, truth = [solve(xs[0], 8, 6), solve(xs[1], 12, 6)], solve(x, 12, 6)
        found = dcjax.predict(dcjax.fit(xs, ys, dcjax.Config(rank=4)), x)
        assert found.mean.dtype == found.var.dtype == np.float32
        assert np.isfinite(found.var).all()
        assert dcjax.metrics.rmse(found.mean, truth) < 0.5 * np.sqrt(truth.var(0).mean())


def test_float32_error_bars_hold_when_the_kernel_is_nearly_singular():
    xs, x = (dcjax.nested_design(*simulators.HEAT_BOUNDS, [runs], seed) for runs, seed in ((256, 2), (32, 0)))
    ys, truth = [np.asarray(simulators.heat(xs[0], 16, 10))], np.asarray(simulators.heat(x[0], 16, 10))
    with jax.enable_x64(False):
        found = dcjax.predict(dcjax.fit(xs, ys, dcjax.Config.paper(rank=8)), x[0])
        assert dcjax.metrics.coverage(found.mean, found.var, truth) > 0.95


@pytest.mark.parametrize("what", ["loss", "training", "respca", "prediction"])
def test_compiled_paths_lower_for_accelerators(data, model, what):
    with jax.enable_x64(False):
        (xs, ys), model = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), (data, model))
        latents = Latents(xs[0], 2, xs[0], np.ones(2), 0 * xs[0])
        batch = joint.stack(pose(latents, candidates_for(PAPER, False), PAPER))
        function, arguments = {
            "loss": (lambda theta: joint.joint_loss([theta], [batch]), [batch[0].theta]),
            "training": (lambda xs, ys: dcjax.fit_traceable(xs, ys, PAPER).loss, [xs, ys]),
            "respca": (lambda ys: dcjax.respca.respca(ys, [np.arange(8)], (3, 3))[1].basis, [ys]),
            "prediction": (lambda x: tuple(dcjax.predict(model, x)), [xs[1]]),
        }[what]
        exported = jax.export.export(jax.jit(function), platforms=["tpu", "cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("tpu", "cuda")
    assert "callback" not in text
    assert "xf64>" not in text
    # A TPU multiplies in bfloat16 unless it is told otherwise.
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
