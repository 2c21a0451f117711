"""An exported file gives what `predict` gives, and says what its inputs and outputs are."""

import json
import sys
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import xarray as xr

import dcjax
from dcjax._decode.pointwise import Pointwise
from dcjax._deploy import conversion, portable
from dcjax._runtime.trees import pytree
from tests import toys
from tests.meshes.test_own_meshes import PLACES, X, moving, runs  # noqa: F401

slow = pytest.mark.slow


@pytest.fixture
def path(tmp_path):
    return tmp_path / "emulator.onnx"


def exported(model, path, x=toys.QUERY, **options):
    """The file's session and its metadata, once it has given the model's prediction at inputs of the test's own."""
    dcjax.export(model, path, **options)
    session = onnxruntime.InferenceSession(path)
    (mean, var), expected = session.run(["mean", "var"], {"x": x}), dcjax.predict(model, x, **options)
    np.testing.assert_allclose(mean, expected.mean, rtol=1e-6, atol=1e-4 * np.nanmean(expected.std))
    np.testing.assert_allclose(var, expected.var, rtol=1e-2, atol=1e-6 * np.nanmean(expected.var))
    return session, {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}


def released(name):
    return dcjax.load(toys.ROOT / "tests" / "released" / f"version2-{name}.npz")


def test_the_file_predicts_any_batch_and_prints_nothing(model, path, capfd):
    session, metadata = exported(model, path)
    assert [(one.name, one.shape) for one in session.get_inputs()] == [("x", ["batch", 2])]
    assert [(one.name, one.shape) for one in session.get_outputs()] == [(n, ["batch", 5, 6]) for n in ("mean", "var")]
    whole = session.run(None, {"x": toys.QUERY})
    assert toys.judged(whole)[0] < 0.02
    for count in (0, 1, 5):
        np.testing.assert_array_equal(session.run(None, {"x": toys.QUERY[:count]}), np.array(whole)[:, :count])
    assert metadata["inputs"] == ["input 0", "input 1"] and metadata["field_shape"] == [5, 6]
    assert "var is the variance" in session.get_modelmeta().description
    assert capfd.readouterr() == ("", "")


@slow
@pytest.mark.parametrize("name", ["paper", "linked", "bounded", "rooted", "aligned", "mixed", "sparse", "bent"])
def test_each_kind_of_model(name, path):
    exported(released(name), path)


@slow
@pytest.mark.parametrize("name", ["probe", "mixed-probe", "sums", "functional"])
def test_probes_and_sums(name, path):
    model = released(name)
    session, metadata = exported(model, path)
    shape = dcjax.predict_mean(model, toys.QUERY[0]).shape
    assert tuple(metadata["field_shape"]) == shape
    assert session.run(["mean"], {"x": toys.QUERY[:0]})[0].shape == (0, *shape)


@slow
def test_a_lower_level_and_the_noise_of_a_new_run(model, path):
    assert exported(model, path, level=0)[1]["level"] == 0
    assert exported(released("repeats"), path, noise=True)[1]["noise"] is True


@slow
def test_mesh_size_zero_with_a_mask_and_a_probe_between_cells(path):
    xs, sizes, s = dcjax.nested_design(toys.LOW, toys.HIGH, [24, 16, 12]), [0.2, 0.1, 0.05], np.linspace(0, 1, 21)
    ys = [np.where(s < 0.9, toys.at_points(x, s, 0.5, size), np.nan) for x, size in zip(xs, sizes, strict=True)]
    limit = dcjax.extrapolate(dcjax.fit(xs, ys, coords=[s] * 3), sizes)
    session, _ = exported(limit, path)
    np.testing.assert_array_equal(np.isnan(session.run(["mean"], {"x": toys.QUERY})[0][0]), s >= 0.9)
    exported(dcjax.probe(limit, [0.13, 0.52]), path)


@slow
def test_a_shape_that_changes_comes_with_its_mesh(moving, path):  # noqa: F811
    session, metadata = exported(moving, path, X)
    mesh = dcjax.predict_mesh(moving, X)
    np.testing.assert_allclose(session.run(["points"], {"x": X})[0], mesh.points, atol=1e-8)
    np.testing.assert_array_equal(metadata["cells"], [mesh.cells])
    assert metadata["coordinates"] == {}
    with pytest.raises(ValueError, match="a probe of nodes by their indices"):
        dcjax.export(dcjax.probe(moving, PLACES), path)
    exported(dcjax.probe(moving, [3, 17]), path, X)


@slow
def test_names_categories_angles_decades_and_units(path):
    rng, gain = np.random.default_rng(0), {"steel": 1.0, "brass": 1.4, "lead": 0.5}
    x = pd.DataFrame({"metal": list(gain) * 12, "angle": rng.uniform(0, 360, 36), "rate": np.geomspace(1e-3, 1, 36)})
    x["fixed"] = 7.0
    wave = np.cos(np.radians(x.angle.values)[:, None] + np.arange(4)) + np.log10(x.rate.values)[:, None]
    y = xr.Dataset({"heat": (["run", "place"], x.metal.map(gain).values[:, None] * wave, {"units": "K"})})
    y = y.assign_coords(place=("place", [0, 0.5, 1, 2], {"units": "m"}))
    model = dcjax.fit([x], [y], periods={"angle": 360})
    codes = model.categories["metal"]
    query = np.array([[codes["lead"], -30, 0.02, 7], [codes["brass"], 725.123456789, 0.3, 7]])
    session, metadata = exported(model, path, query)
    assert metadata["inputs"] == ["metal", "angle", "rate", "fixed"] and metadata["periods"] == {"angle": 360}
    assert metadata["categories"] == {"metal": codes} and metadata["units"] == "K"
    assert metadata["variables"] == [{"name": "heat", "dims": ["place"], "shape": [4], "units": "K"}]
    assert metadata["coordinates"] == {"place": {"dims": ["place"], "units": "m", "values": [0, 0.5, 1, 2]}}
    np.testing.assert_allclose([metadata["box"]["low"], metadata["box"]["high"]], [[0, 0, 1e-3, 7], [2, 360, 1, 7]])
    assert np.isnan(session.run(["mean"], {"x": np.array([[9.0, 0, 0.1, 7]])})[0]).all()


@slow
def test_a_model_with_gradients(path):
    (x,) = dcjax.nested_design(toys.LOW, toys.HIGH, [10])

    def solve(x):
        return jnp.sin(3 * x[0] + x[1] * jnp.linspace(0, 1, 7))

    exported(dcjax.fit([x], [jax.vmap(solve)(x)], gradients=[jax.vmap(jax.jacfwd(solve))(x).mT]), path)


@slow
def test_error_bars_at_the_level_of_rounding_are_no_reason_to_refuse(path):
    (x,), s = dcjax.nested_design([0], [1], [12]), np.linspace(0, 1, 5)
    dcjax.export(dcjax.fit([x], [np.sin(x + s)]), path)
    mean, var = onnxruntime.InferenceSession(path).run(None, {"x": np.array([[0.4]])})
    np.testing.assert_allclose(mean[0], np.sin(0.4 + s), atol=1e-5)
    assert 0 < var.max() < 1e-10


class Periodic(NamedTuple):
    log_length: float

    def __call__(self, a, b):
        lags = a[:, None] - b[None]
        return jnp.exp(-jnp.sum(jnp.sin(lags / 2) ** 2, axis=2) / jnp.exp(self.log_length))


@slow
def test_a_users_kernel(data, path):
    exported(dcjax.fit(*data, dcjax.Config(kernel=Periodic(0.0))), path)


@slow
def test_float32_gives_a_float64_file_that_runs_without_jax_and_changes_no_setting(tmp_path):
    export = f"""
import logging, warnings, jax, numpy, dcjax, onnxruntime, sys
sys.path.insert(0, {str(toys.ROOT)!r})
from tests import toys
model = dcjax.fit(*toys.runs(24, 8))
def settings():
    return dict(jax.config.values), logging.root.level, logging.root.handlers[:], warnings.filters[:], jax.numpy.cumsum
before = settings()
dcjax.export(model, "m.onnx")
assert settings() == before
numpy.savez("expected.npz", x=toys.QUERY, **dcjax.predict(model, toys.QUERY)._asdict())
"""
    elsewhere = """
import sys
sys.modules["jax"] = sys.modules["dcjax"] = None
import numpy, onnxruntime
expected = numpy.load("expected.npz")
mean, var = onnxruntime.InferenceSession("m.onnx").run(None, {"x": expected["x"]})
miss, ratio = (mean - expected["mean"]).std() / var.mean() ** 0.5, var.mean() / expected["var"].mean()
print(mean.dtype, miss < 0.1, 0.9 < ratio < 1.1)
"""
    assert toys.python("-c", export, cwd=tmp_path) == ""
    assert toys.python("-c", elsewhere, cwd=tmp_path).split() == ["float64", "True", "True"]


@pytree
class Exotic(Pointwise):
    def decode(self, values):
        return values + jnp.fft.ifft(jnp.linalg.eigvals(values[..., None, None])).real[..., 0]


@slow
def test_a_failed_export_leaves_the_old_file(paper, path, monkeypatch):
    path.write_text("old")
    with pytest.raises(ValueError, match="an operation that jax2onnx cannot convert"):
        dcjax.export(replace(paper, decoder=Exotic(paper.decoder)), path)
    with monkeypatch.context() as patch:
        patch.setitem(portable.RULES, "exp", lambda _, x: 1.001 * jnp.exp(x))
        with pytest.raises(RuntimeError, match="differs from what dcjax predicts"):
            dcjax.export(paper, path)
    monkeypatch.setattr(conversion, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="Export a dcjax.probe"):
        dcjax.export(paper, path)
    assert [one.read_text() for one in path.parent.iterdir()] == ["old"]


def test_bad_calls_name_their_remedy(model, path, monkeypatch):
    with pytest.raises(TypeError, match="pass the result of dcjax.fit"):
        dcjax.export(path, model)
    with pytest.raises(FileNotFoundError, match="create it first"):
        dcjax.export(model, path / "emulator.onnx")
    with pytest.raises(ValueError, match="one at a time"):
        dcjax.export(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), model), path)
    with pytest.raises(TypeError, match="call it outside them"):
        jax.eval_shape(lambda model: dcjax.export(model, path), model)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(ImportError, match="install dcjax's `export` extra"):
        dcjax.export(model, path)
    assert not path.exists()
