"""The layout of a whole model: its linear part, and the transform, alignment and readout that may follow it."""

from dataclasses import asdict, replace
from math import isfinite
from operator import index
from typing import Any

import numpy as np

from dcjax._fields.transform import Transform, within
from dcjax._meshes.charts import Chart, dimensions_of
from dcjax._meshes.grids import Axis, Grid, Line, shape_of
from dcjax._meshes.maps import moving
from dcjax._model import layout
from dcjax._model.model import Alignment, Model

PARTS = ("shapes", "motion")
MOST_POWER = 8


def _prefixed(prefix: str, entries: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": entry for name, entry in entries.items()}


def named_arrays(model: Model) -> dict[str, Any]:
    """Every array of a model."""
    arrays = layout.named_arrays(model) | ({} if model.readout is None else {"readout": model.readout})
    if (alignment := model.alignment) is None:
        return arrays
    for part in PARTS:
        arrays |= _prefixed(part, named_arrays(getattr(alignment, part)))
    for f, mesh in enumerate(alignment.chart.meshes):
        axes = {f"axis{a}": points for a, points in enumerate(mesh.axes)}
        arrays |= _prefixed(f"chart{f}", {"places": alignment.places[f], "held": alignment.held[f], **axes})
    return arrays | {"aligned_weight": alignment.weight, "plain_error": alignment.plain_rmse}


def describe(model: Model) -> dict[str, Any]:
    """The header's entries from which every array's shape follows."""
    header = {"config": asdict(model.config), **layout.describe(model), "transform": model.plan.transform._asdict()}
    header |= {} if model.readout is None else {"readout": model.readout.shape}
    if (alignment := model.alignment) is not None:
        header["alignment"] = {part: describe(getattr(alignment, part)) for part in PARTS} | {
            "axes": [axis._asdict() for axis in alignment.chart.axes],
            "dimensions": dimensions_of(alignment.chart.meshes[-1]),
            "lifted": alignment.chart.grids,
            "aligned": alignment.grids,
            "alone": alignment.alone,
        }
    return header


def _grids(entry: Any) -> tuple[Grid, ...]:
    grids = tuple(tuple(Line(float(start), float(step), index(size)) for start, step, size in grid) for grid in entry)
    if not all(isfinite(line.start + line.step) and min(line.step, line.size) > 0 for grid in grids for line in grid):
        raise ValueError("a grid of the alignment is impossible")
    return grids


def _axes(entry: dict[str, Any]) -> tuple[Axis, ...]:
    return tuple(Axis(index(axis["knots"]), bool(axis["moves"]), bool(axis["periodic"])) for axis in entry["axes"])


def shapes_for(header: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """The shape of every array that a header calls for."""
    shapes, top = layout.shapes_for(header), tuple(header["levels"][-1]["field"])
    if "readout" in header:
        shapes["readout"] = (*header["readout"][: len(header["readout"]) - len(top)], *top)
    if (entry := header.get("alignment")) is None:
        return shapes
    axes = _axes(entry)
    for part in PARTS:
        shapes |= _prefixed(part, layout.shapes_for(entry[part]))
    knots, levels = (len(moving(axes)), *(axis.knots for axis in axes)), header["levels"]
    for f, (level, lifted, grid) in enumerate(
        zip(levels, _grids(entry["lifted"]), _grids(entry["aligned"]), strict=True)
    ):
        fields = shapes[f"shapes.level{f}.offset"], shapes[f"motion.level{f}.offset"]
        if fields != (shape_of(grid), knots) or not len(axes) == len(lifted) == len(grid) == sum(entry["dimensions"]):
            raise ValueError("the alignment contradicts itself")
        field, points = shapes[f"level{f}.offset"], zip(level["mesh"]["sizes"], entry["dimensions"], strict=True)
        own = {f"axis{a}": shape for a, shape in enumerate(points)}
        shapes |= _prefixed(f"chart{f}", {"places": (len(axes), *field), "held": field, **own})
    return shapes | {"aligned_weight": (), "plain_error": ()}


def _linear(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    model, entry = layout.build(header, arrays), Transform(**header.get("transform", {}))
    if not (1 <= index(entry.power) <= MOST_POWER and isfinite(entry.origin)):
        raise ValueError("the transform is impossible")
    transform = within((entry.low, entry.high))._replace(power=entry.power, origin=float(entry.origin))
    return replace(model, plan=replace(model.plan, transform=transform))


def build(header: dict[str, Any], arrays: dict[str, Any]) -> Model:
    """The model, from arrays of the right shapes."""
    model = replace(_linear(header, arrays), readout=arrays.get("readout"))
    if (entry := header.get("alignment")) is None:
        return model
    shapes, motion = (
        _linear(
            entry[part],
            {name.removeprefix(f"{part}."): array for name, array in arrays.items() if name.startswith(f"{part}.")},
        )
        for part in PARTS
    )
    meshes = tuple(
        replace(mesh, axes=tuple(arrays[f"chart{f}.axis{a}"] for a in range(len(mesh.sizes))))
        for f, mesh in enumerate(model.plan.schema.meshes)
    )
    alignment = Alignment(
        shapes=shapes,
        motion=motion,
        places=tuple(arrays[f"chart{f}.places"] for f in range(len(meshes))),
        held=tuple(arrays[f"chart{f}.held"] for f in range(len(meshes))),
        weight=arrays["aligned_weight"],
        plain_rmse=arrays["plain_error"],
        chart=Chart(_axes(entry), meshes, _grids(entry["lifted"])),
        grids=_grids(entry["aligned"]),
        alone=bool(entry["alone"]),
    )
    return replace(model, alignment=alignment)
