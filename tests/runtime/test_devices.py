"""Fields that lie on devices, and overlapping fits."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import dcjax
from dcjax._fields import blocks, span
from dcjax._fields.blocks import Reader
from dcjax._fields.sources import Source
from dcjax._fields.span import measure_span
from dcjax._meshes.meshes import plain_mesh
from dcjax._runtime.threads import serial_blas
from dcjax.simulators import HEAT_BOUNDS, heat
from tests import toys


@pytest.mark.slow
def test_on_four_devices():
    devices = {**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    assert " passed" in toys.python("-m", "pytest", "-q", "tests/runtime/on_four_devices.py", env=devices)


@pytest.mark.slow
@pytest.mark.parametrize("coarse", [(200, 100), (50, 40)], ids=["one mesh", "two meshes"])
def test_jax_arrays_are_never_copied_to_the_host(data, coarse, monkeypatch):
    xs = data[0]
    ys = [toys.field(xs[0], 0.5, coarse), toys.field(xs[1], 0, (200, 100))]
    monkeypatch.setattr(span, "SAMPLE_CELLS", (128, 512))  # So that the samples are far smaller than any level.
    monkeypatch.setattr(span, "SAMPLE_STENCILS", (32, 32))
    expected, seen = dcjax.predict(dcjax.fit(xs, ys), toys.QUERY), []
    monkeypatch.setattr(blocks, "DEVICE_BLOCK_BYTES", 2**21)

    def watched(function):
        def call(values, *arguments, **options):
            seen.extend([values.size] if isinstance(values, jax.Array) else [])
            return function(values, *arguments, **options)

        return call

    ys = jax.device_put(ys)
    with monkeypatch.context() as patch:
        for name in ("asarray", "array"):
            patch.setattr(np, name, watched(getattr(np, name)))
        patch.setattr(dcjax._model.float32, "on_one_cpu", lambda _: False)  # As on an accelerator.
        model = dcjax.fit(xs, ys)
    # The largest is the sample of cells that failed runs and the local link are judged on.
    assert 0 < max(seen) <= 32 * 1024
    toys.assert_alike(dcjax.predict(model, toys.QUERY), expected)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e15])
def test_a_float32_pass_resolves_what_a_gram_matrix_alone_loses(unit):
    rng = np.random.default_rng(0)
    sizes = np.logspace(0, -5, 11)
    left, right = (np.linalg.qr(rng.normal(size=(count, 11)))[0] for count in (40, 5000))
    y = (unit * (left * sizes) @ right.T).astype(np.float32)
    with jax.enable_x64(False):
        span = measure_span(Reader([Source(jnp.asarray(y), plain_mesh((5000,)))], [False]))
    found, expected = (
        np.linalg.svd(rows, compute_uv=False)[:11] for rows in (span.coordinates / span.weights, y - y.mean(0, float))
    )
    np.testing.assert_allclose(found, expected, rtol=0.01)


@pytest.mark.slow
def test_a_float32_fit_on_the_device_is_as_good_as_on_the_host():
    xs, x = dcjax.nested_design(*HEAT_BOUNDS, [64, 16]), dcjax.nested_design(*HEAT_BOUNDS, [32], seed=1)[0]
    with jax.enable_x64(False):
        ys, truth = [heat(xs[0], 16, 30) + 300, heat(xs[1], 32, 30) + 300], heat(x, 32, 30) + 300
        predictions = [dcjax.predict(dcjax.fit(xs, one), x) for one in (ys, jax.device_get(ys))]
    on_device, on_the_host = (toys.judged(one, truth) for one in predictions)
    assert on_device[0] < 1.2 * on_the_host[0]
    assert on_device[1] > 0.85
    assert toys.width(predictions[0], truth) < 3


def test_overlapping_fits_leave_the_blas_threads_as_they_were():
    def counts():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]

    first, second = serial_blas(), serial_blas()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in counts()
        second.__exit__(None, None, None)
        assert counts() == before


@pytest.mark.slow
@pytest.mark.parametrize("cheap_shape", [toys.SHAPE, (4, 4)])
def test_an_explicit_mesh_of_one_device(data, cheap_shape):
    xs, ys = data[0], [toys.field(data[0][0], 0.5, cheap_shape), data[1][1]]
    sharding = jax.NamedSharding(jax.make_mesh((1,), ("cells",)), jax.P(None, "cells"))
    found, expected = (dcjax.predict(dcjax.fit(xs, one), toys.QUERY) for one in (jax.device_put(ys, sharding), ys))
    toys.assert_alike(found, expected)
