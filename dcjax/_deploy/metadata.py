"""What a program that has only the exported file must know of its inputs and outputs. docs/deploy.md lists the keys."""

import json
from typing import Any

import numpy as np

from dcjax._inputs.box import unwarp
from dcjax._inputs.kinds import Angle
from dcjax._labels.legend import Coordinate
from dcjax._model.model import Model, field_shape, input_names, legend_for, moving_body
from dcjax._predict.domain import known_box
from dcjax._predict.queries import field_units

DESCRIPTION = """\
An emulator of a simulator, written by dcjax. All tensors are float64, and all values of the metadata are JSON.

x has a row for each point, with the columns that "inputs" names. For a category, pass the number that "categories" \
gives its label; any other number gives NaN. The runs lay within "box". Far outside it a prediction is a guess, and \
nothing warns of that.

mean is the predicted field of each row, and var is the variance of its error in each cell. "variables" gives their \
names, dimensions and units, and "coordinates" the positions along those dimensions. Several variables of one shape \
are stacked in that order along the axis after the batch, and others lie flat, end to end. Masked cells are NaN. If \
the shape changes with the inputs, points holds the mesh's nodes, and "cells" the nodes of each cell.

"level" is the fidelity that is predicted, counted from 0 for the cheapest. "noise" says whether var includes the \
scatter between repeated runs.
"""


def _of_inputs(model: Model) -> dict[str, Any]:
    box, names, declared = known_box(model), input_names(model), model.plan.schema.inputs
    # An input that never varied has a radius all the same.
    radius = box.radius * np.isin(np.arange(len(names)), box.varying)
    low, high = (unwarp(box.centre + side * radius, box.knee).tolist() for side in (-1, 1))
    categories = {
        names[column]: dict(zip(map(str, kind.labels), kind.codes.tolist(), strict=True))
        for column, kind in declared.categories.items()
    }
    periods = {names[column]: kind.period for column, kind in enumerate(declared.kinds) if isinstance(kind, Angle)}
    return {"inputs": names, "categories": categories, "periods": periods, "box": {"low": low, "high": high}}


def _of_coordinate(coordinate: Coordinate) -> dict[str, Any]:
    values, units = coordinate.values, coordinate.attrs.get("units")
    if coordinate.calendar or values.dtype.kind in "Mm":
        values, units = coordinate.numbers, "seconds" if values.dtype.kind == "m" else "seconds since 1970-01-01"
    if values.dtype.kind == "f":  # JSON has no NaN.
        values = np.where(np.isfinite(values), values.astype(object), np.array(None))
    return {"dims": coordinate.dims, "units": units, "values": values.tolist()}


def _of_field(model: Model, level: int) -> dict[str, Any]:
    units, legend = field_units(model, level), legend_for(model, level)
    variables = [
        {"name": one.name, "dims": one.dims, "shape": one.shape, "units": units.get(one.name)}
        for one in legend.variables
    ]
    moves = moving_body(model, level) is not None
    # The reference's positions would be wrong for any other shape.
    coordinates = {one.name: _of_coordinate(one) for one in legend.coordinates if not (moves and one.is_spatial)}
    shape = field_shape(model, level)
    return {"field_shape": shape, "units": units[None], "variables": variables, "coordinates": coordinates}


def metadata(model: Model, level: int, noise: bool) -> dict[str, str]:
    """Each value is JSON."""
    entries = _of_inputs(model) | _of_field(model, level) | {"level": level, "noise": noise}
    if body := moving_body(model, level):
        entries["cells"] = [block.tolist() for block in body.cells or [body.simplices]]
    return {key: json.dumps(value) for key, value in entries.items()}
