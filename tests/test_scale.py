"""Fields on disk, on several devices and in several processes; float32; and lowering for accelerators."""

import os
import socket
import subprocess
import sys
import tracemalloc

import h5py
import jax
import numpy as np
import pytest
import zarr

import dcjax
from dcjax import blocks, joint, simulators
from dcjax.candidates import Latents, candidates_for, pose
from tests import toys

PAPER = dcjax.Config.paper(rank=3)


def on_disk(kind, path, y):
    if kind == "memmap":
        np.save(path.with_suffix(".npy"), y)
        return np.load(path.with_suffix(".npy"), mmap_mode="r")
    if kind == "h5py":
        return h5py.File(path, "w").create_dataset("y", data=y, chunks=(len(y), 10, 100))
    return zarr.create_array(path, data=y, chunks=(len(y), 10, 100))


@pytest.mark.parametrize("kind", ["memmap", "h5py", "zarr"])
def test_fields_stream_from_disk(kind, tmp_path, monkeypatch):
    xs = dcjax.nested_design(toys.LOW, toys.HIGH, [200, 8])
    ys = [toys.field(x, bias, (400, 100)) for x, bias in zip(xs, (0.5, 0), strict=True)]
    expected = dcjax.predict_mean(dcjax.fit(xs, ys, PAPER), toys.QUERY)
    stored = [on_disk(kind, tmp_path / f"level{f}", y) for f, y in enumerate(ys)]
    monkeypatch.setattr(blocks, "DISK_BLOCK_BYTES", 2**21)
    monkeypatch.setattr(blocks, "MEMORY_BLOCK_BYTES", 2**21)  # A memory map is read as an array in memory.
    tracemalloc.start()
    model = dcjax.fit(xs, stored, PAPER)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ys[0].nbytes / 2
    np.testing.assert_allclose(dcjax.predict_mean(model, toys.QUERY), expected, atol=1e-4)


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
