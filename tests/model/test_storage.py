"""Saved models: round trips, atomic writes, and files that are not what they claim."""

import io
import json
import os
import signal
import socket
import subprocess
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcjax
from dcjax._model import files
from tests import toys

RELEASED = toys.ROOT / "tests" / "released"


@pytest.fixture(scope="module")
def saved(paper, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.npz"
    dcjax.save(paper, path)
    return path


def same_leaves(a, b):
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return jax.tree.structure(a) == jax.tree.structure(b) and all(np.array_equal(*p, equal_nan=True) for p in pairs)


def rewritten(saved, path, header=None, **arrays):
    with np.load(saved) as stored:
        text = json.dumps(json.loads(stored["header"].tobytes()) | (header or {}))
        np.savez(path, **{**stored, "header": np.frombuffer(text.encode(), np.uint8), **arrays})
    return path


@pytest.mark.slow
def test_every_kind_of_model_predicts_identically_in_a_new_process(data, model, paper, tmp_path):
    xs, ys = data
    kinds = {
        "default": model,
        "paper": paper,
        "meshes and masks": dcjax.fit(xs, [ys[0][:, ::2], np.where(np.eye(5, 6), np.nan, ys[1])]),
        "sparse": dcjax.fit(xs[:1], ys[:1], dcjax.Config(rank=1, sparse_above=16, inducing=16)),
        "traced": dcjax.fit_traceable(xs[:1], ys[:1], dcjax.Config.paper(1)),
        "functional": dcjax.functional(paper, np.ones(toys.SHAPE)),
    }
    for name, one in kinds.items():
        dcjax.save(one, tmp_path / f"{name}.npz")
        assert same_leaves(dcjax.load(tmp_path / f"{name}.npz"), one)
    script = """
import pathlib, sys, jax, numpy, dcjax
from tests.toys import QUERY
jax.config.update("jax_enable_x64", True)
for path in pathlib.Path(sys.argv[1]).glob("*.npz"):
    numpy.save(path.with_suffix(".npy"), dcjax.predict(dcjax.load(path), QUERY))
"""
    toys.python("-c", script, tmp_path)
    for name, one in kinds.items():
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}.npy"), dcjax.predict(one, toys.QUERY))


@pytest.mark.parametrize("name", ["version1-default", "version1-paper"])
def test_a_released_file_still_opens(name):
    expected = np.load(RELEASED / "version1-predictions.npz")
    model = dcjax.load(RELEASED / f"{name}.npz")
    found = dcjax.predict(model, expected["x"])
    np.testing.assert_allclose(found.mean, expected[f"{name}.mean"], atol=1e-7)
    np.testing.assert_allclose(found.var, expected[f"{name}.var"], rtol=1e-3)
    assert "converged" in dcjax.summary(model)


@pytest.mark.parametrize(
    "name", ["labelled", "linked", *(pytest.param(name, marks=pytest.mark.slow) for name in ("aligned", "functional"))]
)
def test_a_version_2_file_still_opens(name, tmp_path):
    """The last input lies outside the box, where a bend's reach shows."""
    expected, model = np.load(RELEASED / "version2-predictions.npz"), dcjax.load(RELEASED / f"version2-{name}.npz")
    found = dcjax.predict(model, expected["x"], noise=True)
    np.testing.assert_allclose(found.mean, expected[f"version2-{name}.mean"], atol=1e-6)
    np.testing.assert_allclose(found.var, expected[f"version2-{name}.var"], rtol=1e-3, atol=1e-14)
    dcjax.save(model, tmp_path / "model.npz")
    assert same_leaves(dcjax.load(tmp_path / "model.npz"), model)


QUICK_KINDS = ["paper", "sparse", "weightless", "repeats", "rooted"]
SLOW_KINDS = ["bent", "bounded", "probe", "sums", "mixed", "mixed-probe", "float32"]


@pytest.mark.parametrize("name", [*QUICK_KINDS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_KINDS)])
def test_every_kind_of_version_2_model_predicts_what_it_did(name, tmp_path):
    expected, model = np.load(RELEASED / "version2-kinds.npz"), dcjax.load(RELEASED / f"version2-{name}.npz")
    x = expected["x"]
    with warnings.catch_warnings(action="ignore"):  # One model has an input that never varied.
        found = dcjax.predict(model, x, noise=True)._asdict() | dcjax.interval(model, x)._asdict()
        found["cheap"] = dcjax.predict_mean(model, x, level=0)
    np.testing.assert_allclose(found.pop("var"), expected[f"{name}.var"], rtol=1e-3, atol=1e-14)
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[f"{name}.{key}"], atol=1e-6, rtol=1e-6, err_msg=key)
    dcjax.save(model, tmp_path / "model.npz")
    assert same_leaves(dcjax.load(tmp_path / "model.npz"), model)


def test_a_refit_of_a_version_2_model_keeps_its_hyperparameters():
    model = dcjax.load(RELEASED / "version2-sparse.npz")
    again = dcjax.refit(model, *toys.runs(40, 6))
    assert again.iterations == 0
    toys.assert_alike(*(dcjax.predict(one, toys.QUERY) for one in (again, model)))


def test_a_version_2_file_keeps_its_names_and_units():
    model = dcjax.load(RELEASED / "version2-labelled.npz")
    found = dcjax.to_xarray(model, dcjax.predict_mean(model, {"b": [2.0], "a": [0.5]}))
    assert found["temperature"].attrs["units"] == "K"
    np.testing.assert_array_equal(found["depth"], np.linspace(0, 2, 5))
    np.testing.assert_array_equal(found["temperature"], dcjax.predict_mean(model, [[0.5, 2.0]]))


def test_a_released_paper_model_stays_one(data):
    model = dcjax.load(RELEASED / "version1-paper.npz")
    assert model.config == dcjax.Config.paper(model.config.rank)
    refitted = dcjax.refit(model, *data)
    assert refitted.config == model.config
    assert refitted.levels[1].rho == 1


@pytest.mark.parametrize("name", ["version1-default", "version1-paper"])
def test_a_released_file_is_saved_again_whole(name, tmp_path):
    model = dcjax.load(RELEASED / f"{name}.npz")
    dcjax.save(model, tmp_path / "model.npz")
    assert same_leaves(dcjax.load(tmp_path / "model.npz"), model)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
@pytest.mark.parametrize("ending", ["SIG_IGN", "SIG_DFL"], ids=["out of disk", "killed"])
def test_a_failed_save_leaves_the_old_file_whole(saved, tmp_path, ending):
    (target := tmp_path / "model.npz").write_bytes(b"the old file")
    script = f"""
import resource, signal, sys, dcjax
model = dcjax.load(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.{ending})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
dcjax.save(model, sys.argv[2])
"""
    done = subprocess.run([sys.executable, "-c", script, saved, target], capture_output=True, text=True, timeout=300)
    assert target.read_bytes() == b"the old file"
    if ending == "SIG_DFL":
        assert done.returncode == -signal.SIGXFSZ
    else:
        assert "File too large" in done.stderr
        assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize("name", ["模" * 83 + ".npz", "m" * 255], ids=["CJK", "ASCII"])
def test_the_longest_names_can_be_saved(paper, tmp_path, name):
    dcjax.save(paper, tmp_path / name)
    assert same_leaves(dcjax.load(tmp_path / name), paper)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes")
def test_what_is_not_a_file_is_never_replaced(paper, tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        received = pool.submit(pipe.read_bytes)
        dcjax.save(paper, pipe)
    (tmp_path / "copy").write_bytes(received.result())
    assert same_leaves(dcjax.load(tmp_path / "copy"), paper)
    monkeypatch.setattr(files, "READER_SECONDS", 0.1)
    with pytest.raises(OSError, match="pipe that nothing reads"):
        dcjax.save(paper, pipe)
    assert pipe.is_fifo()
    with pytest.raises(OSError, match="is a folder"):
        dcjax.save(paper, tmp_path)
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
        with pytest.raises(OSError, match="device or a socket"):
            dcjax.save(paper, "socket")
    assert (tmp_path / "socket").is_socket()


def test_a_full_device_is_not_blamed_on_the_file(saved, monkeypatch):
    def full(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")

    monkeypatch.setattr(jax, "device_put", full)
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        dcjax.load(saved)


@pytest.mark.parametrize("version", [2, 4])
def test_foreign_newer_and_inconsistent_files_are_named(saved, tmp_path, version):
    np.savez(tmp_path / "foreign.npz", a=np.ones(3))
    (tmp_path / "text.npz").write_text("1 2 3")
    saved, centre = (RELEASED / "version2-paper.npz", "centre") if version == 2 else (saved, "box.centre")
    cases = {
        tmp_path / "foreign.npz": "not a dcjax model",
        tmp_path / "text.npz": "not a dcjax model",
        rewritten(saved, tmp_path / "newer.npz", {"version": 5}): "version 5.*upgrade",
        rewritten(saved, tmp_path / "shape.npz", **{centre: np.ones(3)}): "centre",
        rewritten(saved, tmp_path / "nan.npz", **{centre: np.full(2, np.nan)}): "not finite",
        rewritten(saved, tmp_path / "pickle.npz", **{centre: np.array([{}, {}])}): "centre",
    }
    for path, cause in cases.items():
        with pytest.raises(ValueError, match=f"{path.name}.*{cause}"):
            dcjax.load(path)


def test_arrays_that_contradict_each_other_are_refused(paper, tmp_path):
    frame = replace(paper.decoder.frame, vectors=paper.decoder.frame.vectors[:, :4])
    dcjax.save(replace(paper, decoder=replace(paper.decoder, frames=(frame,))), tmp_path / "model.npz")
    with pytest.raises(ValueError, match="damaged"):
        dcjax.load(tmp_path / "model.npz")


def test_a_file_can_make_only_the_packages_classes(saved, tmp_path):
    outline = {"class": "Path", "fields": {}}
    with pytest.raises(ValueError, match="damaged.*Path"):
        dcjax.load(rewritten(saved, tmp_path / "model.npz", {"model": outline}))


def test_a_huge_declared_array_is_refused_before_allocation(saved, tmp_path):
    (path := tmp_path / "huge.npz").write_bytes(saved.read_bytes())
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("huge.npy", header.getvalue())
    with pytest.raises(ValueError, match="huge.npz declares.*max_bytes"):
        dcjax.load(path)
    with pytest.raises(ValueError, match="beyond the limit of 100"):
        dcjax.load(saved, max_bytes=100)


def loaded_or_refused(path):
    try:
        return dcjax.load(path)
    except ValueError as error:
        assert path.name in str(error)


@settings(max_examples=300)
@given(changes=st.lists(st.tuples(st.floats(0, 0.9999), st.integers(1, 255)), max_size=4), kept=st.floats(0, 3))
def test_damaged_bytes_are_refused_or_harmless(saved, paper, changes, kept):
    content = bytearray(saved.read_bytes())
    for where, bits in changes:
        content[int(where * len(content))] ^= bits
    (path := saved.with_name("fuzzed.npz")).write_bytes(content[: int(kept * len(content))])
    found = loaded_or_refused(path)
    assert found is None or same_leaves(found, paper)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3), st.lists, max_leaves=5
)


def objects_in(entry):
    if isinstance(entry, dict) and entry:
        yield entry
    for child in entry.values() if isinstance(entry, dict) else entry if isinstance(entry, list) else ():
        yield from objects_in(child)


@pytest.mark.slow
@settings(max_examples=150)
@given(choose=st.data(), value=JSON)
def test_a_damaged_header_is_refused_or_gives_a_working_model(saved, choose, value):
    header = json.loads(np.load(saved)["header"].tobytes())
    part = choose.draw(st.sampled_from(list(objects_in(header))))
    part[choose.draw(st.sampled_from(sorted(part)))] = value
    found = loaded_or_refused(rewritten(saved, saved.with_name("header.npz"), header))
    assert found is None or len(found.levels) == 2
