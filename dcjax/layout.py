"""A model as a header and named arrays, and back. The names are the file format: they never follow a refactoring."""

from math import prod
from operator import attrgetter, index
from typing import Any

import numpy as np

from dcjax.config import Config
from dcjax.meshes import Mesh
from dcjax.model import Bank, Frame, Level, Model, Record
from dcjax.names import Names
from dcjax.process import Kernel
from dcjax.schema import Schema

MODEL_ARRAYS = ("knee", "centre", "radius", "loss", "steps", "success")
FRAME_ARRAYS = ("basis", "shapes", "scatter", "lost", "metric")
LEVEL_ARRAYS = ("feed", "gain", "offset", "dropped", "unseen")
KERNEL_ARRAYS = ("theta", "active", "matern")
BANK_ARRAYS = ("points", "whiten", "noise", "slack", "targets", "alpha", "spread", "weight")
RECORD_ARRAYS = ("runs", "rank", "kept", "error", "scales", "parents")
LEVEL_PARTS = {"": LEVEL_ARRAYS, "bank.kernels.": KERNEL_ARRAYS, "bank.": BANK_ARRAYS, "record.": RECORD_ARRAYS}


def named_arrays(model: Model) -> dict[str, Any]:
    """Every array of a model."""
    arrays = {name: getattr(model, name) for name in MODEL_ARRAYS}
    for f, frame in enumerate(model.frames):
        arrays |= {f"frame{f}.{name}": getattr(frame, name) for name in FRAME_ARRAYS}
    for f, level in enumerate(model.levels):
        arrays |= {
            f"level{f}.{name}": attrgetter(path + name)(level) for path, names in LEVEL_PARTS.items() for name in names
        }
    for f, mesh in enumerate(model.schema.meshes):
        arrays[f"mesh{f}.quantities"] = mesh.quantities
        arrays |= {f"mesh{f}.axis{a}": axis for a, axis in enumerate(mesh.axes) if axis is not None}
    return arrays


def _describe_mesh(mesh: Mesh) -> dict[str, Any]:
    dimensions = [0 if axis is None else axis.shape[1] for axis in mesh.axes]
    return {"shape": mesh.shape, "sizes": mesh.sizes, "dimensions": dimensions, "quantities": mesh.quantities.shape}


def describe(model: Model) -> dict[str, Any]:
    """The header's entries from which every array's shape follows."""
    schema = model.schema
    levels = [
        {
            "field": level.offset.shape,
            "points": len(level.bank.points),
            "features": level.feed.shape[1],
            "owner": level.bank.owner,
            "plain": level.bank.plain,
            "names": names._asdict(),
            "mesh": _describe_mesh(mesh),
        }
        for level, names, mesh in zip(model.levels, schema.fields, schema.meshes, strict=True)
    ]
    sizes = {"inputs": len(model.centre), "frames": len(model.frames), "shapes": model.frames[0].shapes.shape[1]}
    flags = {"double": model.levels[0].bank.double, "one_mesh": schema.one_mesh, "view": schema.view}
    return {**sizes, **flags, "varying": model.varying, "names": schema.inputs._asdict(), "levels": levels}


def _indices(values: Any, name: str, ndim: int) -> np.ndarray:
    array = np.array(values)
    if array.ndim != ndim or array.dtype.kind != "i" or not array.size or array.min() < 0:
        raise ValueError(f"{name} is not a table of indices")
    return array


def shapes_for(header: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """The shape of every array that a header calls for."""
    inputs, levels, varying = header["inputs"], header["levels"], _indices(header["varying"], "varying", 1)
    if not levels or header["frames"] not in (1, len(levels)) or varying.max() >= inputs:
        raise ValueError("the header contradicts itself")
    shapes: dict[str, tuple[int, ...]] = dict(
        zip(MODEL_ARRAYS, [(inputs,), (inputs,), (inputs,), (), (), ()], strict=True)
    )
    latents = 0
    for f, level in enumerate(levels):
        owner, n, width = _indices(level["owner"], "owner", 2), level["points"], len(varying) + level["features"]
        kernels, rank = len(np.unique(owner)), owner.shape[1]
        if owner.max() >= kernels or n < 1 or (f == 0 and level["features"]):
            raise ValueError(f"level {f} contradicts itself")
        field, theta = (
            tuple(levels[f if header["frames"] > 1 else -1]["field"]),
            (kernels, 2 * width + len(varying) + 3),
        )
        own = [
            *((latents, level["features"]), (f + 1,), field, (), (rank,)),
            *(theta, theta, (kernels,)),
            *((n, width), (kernels, n, n), (kernels, n), (kernels, n)),
            *((*owner.shape, n), (*owner.shape, n), owner.shape, owner.shape),
            *((), (), (), (), (f,), (f,)),
        ]
        shapes |= zip((f"level{f}.{name}" for names in LEVEL_PARTS.values() for name in names), own, strict=True)
        mesh = level["mesh"]
        shapes[f"mesh{f}.quantities"] = tuple(mesh["quantities"])
        axes = enumerate(zip(mesh["sizes"], mesh["dimensions"], strict=True))
        shapes |= {f"mesh{f}.axis{a}": (size, dimensions) for a, (size, dimensions) in axes if dimensions}
        latents += rank
        # With one frame, each level overwrites the last, and the top one stands.
        frame = [(latents, *field), (f + 1, header["shapes"], *field), (f + 1, *field), (f + 1, *field), field]
        shapes |= zip((f"frame{min(f, header['frames'] - 1)}.{name}" for name in FRAME_ARRAYS), frame, strict=True)
    return shapes


def _names(entry: dict[str, Any]) -> Names:
    labels = tuple(None if own is None else tuple(map(str, own)) for own in entry["labels"])
    return Names(tuple(None if dim is None else str(dim) for dim, _ in zip(entry["dims"], labels, strict=True)), labels)


def _mesh(entry: dict[str, Any], arrays: dict[str, np.ndarray], prefix: str) -> Mesh:
    shape, sizes = tuple(map(index, entry["shape"])), tuple(map(index, entry["sizes"]))
    axes = tuple(arrays.get(f"{prefix}axis{a}") for a in range(len(sizes)))
    mesh = Mesh(shape, sizes, axes, arrays[prefix + "quantities"])
    if prod(sizes) != prod(shape) or not mesh.can_hold(mesh.quantities) or mesh.quantities.min() < 0:
        raise ValueError(f"{prefix[:-1]} contradicts itself")
    return mesh


def build(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    """The model, from arrays of the right shapes."""

    def take(prefix: str, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: arrays[prefix + name] for name in names}

    levels = []
    for f, level in enumerate(header["levels"]):
        own, kernels, bank, record = (take(f"level{f}.", names) for names in LEVEL_PARTS.values())
        owner = tuple(map(tuple, level["owner"]))
        processes = Bank(
            kernels=Kernel(**kernels), owner=owner, plain=bool(level["plain"]), double=bool(header["double"]), **bank
        )
        levels.append(Level(bank=processes, record=Record(**record), **own))
    frames = tuple(Frame(**take(f"frame{f}.", FRAME_ARRAYS)) for f in range(header["frames"]))
    config, varying = Config(**header["config"]), tuple(header["varying"])
    fields = tuple(_names(level["names"]) for level in header["levels"])
    meshes = tuple(_mesh(level["mesh"], arrays, f"mesh{f}.") for f, level in enumerate(header["levels"]))
    schema = Schema(_names(header["names"]), fields, meshes, bool(header["one_mesh"]), bool(header["view"]))
    return Model(
        levels=tuple(levels), frames=frames, varying=varying, config=config, schema=schema, **take("", MODEL_ARRAYS)
    )
