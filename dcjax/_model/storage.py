"""Models as `.npz` files. docs/format.md describes the format."""

import json
import os
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from dcjax._model import migration
from dcjax._model.composite import build, describe, named_arrays, shapes_for
from dcjax._model.files import writing
from dcjax._model.float32 import size_of, usable, warn_beyond_range
from dcjax._model.model import Model, check_model
from dcjax._runtime.arrays import as_working, working_dtype
from dcjax._runtime.compiling import compiled
from dcjax._runtime.memory import host_memory
from dcjax._runtime.processes import collective, on_host, spans_processes

FORMAT_VERSION = 3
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
    OverflowError,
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


@collective
def save(model: Model, path: str | os.PathLike) -> None:
    """Write a model to exactly this path. An existing file stays whole until the new one is.

    If the model is sharded across processes, all of them must call this. Process 0 writes, and all return together.
    """
    check_model(model)
    if model.box.centre.ndim != 1:
        raise ValueError("model is a stack of models; save them one at a time.")
    header = {"format": "dcjax", "version": FORMAT_VERSION, **describe(model)}
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **named_arrays(model)}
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
    return shape, dtype


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # Reaching the end is also what makes zipfile check the CRC.
            raise ValueError(f"{name} is longer than it declares")
    return array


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


def _checked(array: np.ndarray, name: str) -> np.ndarray:
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    # Masked cells are NaN in the offsets. An unknown error is infinite, as are a failed fit's loss and scatter.
    allowed = (
        np.isnan(array) if name.endswith("offset") else np.isposinf(array) & name.endswith(("error", "loss", "scatter"))
    )
    if not (np.isfinite(array) | allowed).all():
        raise ValueError(f"{name} is not finite")
    largest = np.abs(array, where=~allowed, out=np.zeros_like(array)).max(initial=0)
    if largest > np.finfo(working_dtype()).max and not name.startswith("mesh"):
        raise _RefusedError(f"has values in {name} beyond float32; switch on jax_enable_x64 before loading it")
    return array


def _read(archive: zipfile.ZipFile, max_bytes: float) -> tuple[Model, int]:
    """The model in NumPy arrays of the file's own precision, and the file's version."""
    header = _header(archive)
    declared = {name.removesuffix(".npy"): _declared(archive, name.removesuffix(".npy")) for name in archive.namelist()}
    del declared["header"]
    size = sum(prod(shape) * max(dtype.itemsize, working_dtype().itemsize) for shape, dtype in declared.values())
    if size > max_bytes:
        raise _RefusedError(
            f"declares {size:,} bytes of arrays, beyond the limit of {max_bytes:,.0f}; raise max_bytes if you trust it"
        )
    old = header["version"] == 1
    if old:
        header = migration.upgraded_header(header, double=declared["level0.alpha"][1].itemsize == 8)
    expected = shapes_for(header)
    stored = {name: shape for name, shape in expected.items() if not (old and migration.is_new(name))}
    kinds = {name: "i" if name.endswith(("quantities", "bytes")) else "f" for name in expected}
    for name in stored.keys() | declared.keys():
        if name not in declared or declared[name][0] != stored.get(name) or declared[name][1].kind != kinds[name]:
            raise ValueError(f"{name} is missing, unknown, or of the wrong shape or type")
    arrays = {name: _checked(_array(archive, name), name) for name in stored}
    arrays |= {name: np.zeros(expected[name], kinds[name]) for name in expected.keys() - stored.keys()}
    return build(header, arrays), header["version"]


def load(path: str | os.PathLike, *, max_bytes: int = MOST_BYTES) -> Model:
    """Read a model onto one device, in JAX's current precision. Nothing in the file is executed.

    Where JAX is in float32, a float64 model's processes are trained again for it, which takes a few seconds.

    Args:
        path: A file written by `save`, by this release or an earlier one.
        max_bytes: Refuse, before allocating anything, a file whose arrays are larger than this or than the memory.

    Raises:
        ValueError: If the file is cut, damaged, foreign, newer or too large.
    """
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                model, version = _read(archive, min(max_bytes, host_memory()))
        except _RefusedError as cause:
            raise ValueError(f"{path} {cause}.") from None
        except DAMAGE as cause:
            raise ValueError(
                f"{path} is cut short, damaged or not a dcjax model ({cause}); restore it or save it again."
            ) from cause
    # Outside the handler: a failure of JAX's, such as a full GPU, is no fault of the file.
    model = migration.completed(model) if version == 1 else model
    warn_beyond_range(size_of(model))
    return jax.device_put(as_working(usable(model)))
