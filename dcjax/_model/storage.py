"""Models as `.npz` files. docs/format.md describes the format."""

import json
import os
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator
from functools import cache, partial
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from dcjax._model import migration
from dcjax._model.files import writing
from dcjax._model.float32 import size_of, usable, warn_beyond_range
from dcjax._model.model import Model, check_model, require_one
from dcjax._model.outline import UnknownClassError, outlined, rebuilt
from dcjax._model.posterior import cross_covariance
from dcjax._predict.inference import beliefs_at, normals_for
from dcjax._runtime.arrays import as_working, like_numpy, working_dtype
from dcjax._runtime.compiling import compiled, through_xla
from dcjax._runtime.devices import eagerly
from dcjax._runtime.memory import host_memory
from dcjax._runtime.processes import collective, on_host, spans_processes
from dcjax.config import Template

FORMAT_VERSION = 4
MOST_BYTES = 16 * 2**30
MOST_HEADER_BYTES = 2**28
# All that zipfile, NumPy and json are known to raise for bytes that are not what they claim to be.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    TokenError,
    ValueError,
    TypeError,
    LookupError,
    EOFError,
    OSError,
    RuntimeError,
    ArithmeticError,
    AssertionError,
    AttributeError,
    MemoryError,
    SyntaxError,
)


class _RefusedError(Exception):
    """A cause that needs no further words."""


@compiled()
def _row(array: Array, index: int) -> Array:
    return array[index]


def _pieces(array: Any) -> Iterator[np.ndarray]:
    """An array's values in order. One that spans processes comes a field at a time, so that no device holds it all."""
    split_up = spans_processes(array) and not array.is_fully_replicated
    if split_up and array.sharding.shard_shape(array.shape)[0] == len(array):
        for index in range(len(array)):
            yield from _pieces(_row(array, index))
    else:
        yield on_host(array)


@eagerly()
def _covariances(model: Model) -> list[float]:
    """A few values of a user's kernel, by which `load` knows that it was given the same code."""
    if model.config.template is None:
        return []
    posterior = as_working(jax.tree.map(on_host, model.levels[0].posterior))
    return through_xla(cross_covariance, posterior, posterior.points[:4], small=True)[0, :, :8].ravel().tolist()


@collective
def save(model: Model, path: str | os.PathLike) -> None:
    """Write a model to exactly this path. An existing file stays whole until the new one is.

    If the model is sharded across processes, all of them must call this. Process 0 writes, and all return together.
    """
    check_model(model)
    require_one(model, "save")
    try:
        _check_values(model)
    except ValueError as cause:
        raise ValueError(f"model could not be loaded again, since {cause}; fit it again, or mend that.") from None
    outline, arrays = outlined(model)
    header = {"format": "dcjax", "version": FORMAT_VERSION, "model": outline, "covariances": _covariances(model)}
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}
    if jax.process_index() > 0 and any(map(spans_processes, arrays.values())):
        for array in arrays.values():
            deque(_pieces(array), maxlen=0)
        return
    with writing(Path(path)) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                described = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, described)
                for piece in _pieces(array):
                    member.write(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data)


def _declared(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype]:
    """An array's shape and type, without reading it."""
    if archive.getinfo(f"{name}.npy").compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    with archive.open(f"{name}.npy") as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} has an unknown array format")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    if min(shape, default=0) < 0:
        raise ValueError(f"{name} has a negative size")
    if dtype.hasobject:
        raise ValueError(f"{name} is a pickle")
    return shape, dtype


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # Reaching the end is also what makes zipfile check the CRC.
            raise ValueError(f"{name} is longer than it declares")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _header(archive: zipfile.ZipFile) -> dict[str, Any]:
    foreign = _RefusedError("is not a dcjax model; pass a file written by dcjax.save")
    if "header.npy" not in archive.namelist():
        raise foreign
    shape, dtype = _declared(archive, "header")
    if dtype != np.uint8 or prod(shape) > MOST_HEADER_BYTES:
        raise foreign
    header = json.loads(_array(archive, "header").tobytes())
    if not isinstance(header, dict) or header.get("format") != "dcjax":
        raise foreign
    if header["version"] > FORMAT_VERSION:
        raise _RefusedError(f"has format version {header['version']}, newer than {FORMAT_VERSION}; upgrade dcjax")
    if header["version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"format version {header['version']} never existed")
    return header


def _check_values(model: Model, largest: Any = np.inf) -> None:
    for path, array in jax.tree.leaves_with_path(model):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if spans_processes(array):
            continue
        # Masked cells are NaN in the offsets. An unknown error is infinite, as are a failed fit's loss and scatter.
        array, may_be_infinite = np.asarray(array), name.endswith(("rmse", "loss", "error_std"))
        allowed = np.isnan(array) & ("offset" in name) | np.isposinf(array) & may_be_infinite
        if array.dtype.kind != "f" or not (np.isfinite(array) | allowed).all():
            raise ValueError(f"{name} is not finite, or not of floats")
        if np.abs(array, where=~allowed, out=np.zeros_like(array)).max(initial=0) > largest:
            raise _RefusedError(f"has values in {name} beyond float32; switch on jax_enable_x64 before loading it")


@like_numpy()
def _check_shapes(model: Model) -> None:
    """A prediction is traced, which computes nothing, and fails if the arrays contradict each other."""

    def predicted(model: Model) -> Any:
        beliefs = beliefs_at(model, model.decoder, model.box.centre[None], method="mean")
        return model.decoder.moments(beliefs, normals_for(model.decoder))

    check_model(model)
    hash((jax.tree.structure(model), model.plan, model.left_out))
    jax.eval_shape(predicted, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), working_dtype()), model))


def _saved_kernel(entry: dict[str, Any], given: Template | None) -> Template:
    """The template, with the starting values that the model was fitted from."""
    name, values = str(entry["template"]), [np.array(value, float) for value in entry["values"]]
    if given is None:
        raise _RefusedError(f"has your own kernel {name}, whose code no file holds; pass an instance of it as kernel=")
    if [value.shape for value in given.values] != [value.shape for value in values]:
        raise _RefusedError(
            f"has the kernel {name} with float leaves of shapes {[value.shape for value in values]}, and {given.name} "
            f"has {[value.shape for value in given.values]}; pass the kernel that it was fitted with"
        )
    return Template(given.filled([value if value.ndim else float(value) for value in values]))


def _read(archive: zipfile.ZipFile, max_bytes: float, template: Template | None) -> tuple[Model, dict[str, Any]]:
    """The model in NumPy arrays of the file's own precision, and the file's header."""
    header = _header(archive)
    declared = {name.removesuffix(".npy"): _declared(archive, name.removesuffix(".npy")) for name in archive.namelist()}
    del declared["header"]
    size = sum(prod(shape) * max(dtype.itemsize, working_dtype().itemsize) for shape, dtype in declared.values())
    if size > max_bytes:
        raise _RefusedError(
            f"declares {size:,} bytes of arrays, beyond the limit of {max_bytes:,.0f}; raise max_bytes if you trust it"
        )
    read = cache(partial(_array, archive))

    def array(entry: dict[str, Any]) -> np.ndarray:
        shape, dtype = declared.get(entry["array"], (None, None))
        if dtype is None or (shape, dtype.kind) != (tuple(entry["shape"]), entry["kind"]):
            raise ValueError(f"{entry['array']} is missing, or of the wrong shape or type")
        return read(entry["array"])

    if header["version"] == FORMAT_VERSION:
        model = rebuilt(header["model"], array, partial(_saved_kernel, given=template))
    else:
        model = migration.migrated(header, read)
    _check_values(model, np.finfo(working_dtype()).max)
    _check_shapes(model)
    if template is not None and model.config.template is None:
        raise _RefusedError("has the built-in kernels, and would ignore yours; leave kernel= out")
    return model, header | {"covariances": np.array(header.get("covariances", []), float).ravel()}


def load(path: str | os.PathLike, *, max_bytes: int = MOST_BYTES, kernel: Any = None) -> Model:
    """Read a model onto one device, in JAX's current precision. Nothing in the file is executed.

    Where JAX is in float32, a float64 model's processes are trained again for it, which takes a few seconds.

    Args:
        path: A file written by `save`, by this release or an earlier one.
        max_bytes: Refuse, before allocating anything, a file whose arrays are larger than this or than the memory.
        kernel: For a model with your own kernel, whose code no file holds: an instance of it, as a template. Its
            float leaves are ignored.

    Raises:
        ValueError: If the file is cut, damaged, foreign, newer or too large, or if `kernel` is not the saved one.
    """
    template = None if kernel is None else Template(kernel)
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                model, header = _read(archive, min(max_bytes, host_memory()), template)
            size = size_of(model)
        except (_RefusedError, UnknownClassError) as cause:
            raise ValueError(f"{path} {cause}.") from None
        except DAMAGE as cause:
            raise ValueError(
                f"{path} is cut short, damaged or not a dcjax model ({cause}); restore it or save it again."
            ) from cause
    # Outside the handler: a failure of JAX's, such as a full GPU, is no fault of the file.
    model = migration.with_targets(model) if header["version"] == 1 else model
    saved, found = header["covariances"], _covariances(model)
    tolerance = 1e-6 if model.levels[0].posterior.double and working_dtype() == np.float64 else 1e-3
    if len(saved) != len(found) or not np.allclose(found, saved, 0, tolerance * abs(saved).max(initial=0)):
        raise ValueError(f"{path} was saved with a kernel that gives other values; pass the one it was fitted with.")
    warn_beyond_range(size)
    return jax.device_put(as_working(usable(model)))
