"""What a program that has only the exported file must know of its inputs and outputs. docs/deploy.md lists the keys."""

import json
from typing import Any

import numpy as np

from dcjax._inputs.box import unwarp
from dcjax._inputs.kinds import Angle
from dcjax._model.model import Model, field_shape, input_names, legend_for
from dcjax._predict.domain import known_box
from dcjax._predict.queries import field_units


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


def _of_field(model: Model, level: int) -> dict[str, Any]:
    units, legend = field_units(model, level), legend_for(model, level)
    variables = [
        {"name": one.name, "dims": one.dims, "shape": one.shape, "units": units.get(one.name)}
        for one in legend.variables
    ]
    return {"field_shape": field_shape(model, level), "units": units[None], "variables": variables}


def metadata(model: Model, level: int, noise: bool) -> dict[str, str]:
    """Each value is JSON."""
    entries = _of_inputs(model) | _of_field(model, level) | {"level": level, "noise": noise}
    if model.geometry and (body := model.geometry.bodies[level]):
        entries["cells"] = [block.tolist() for block in body.cells or [body.simplices]]
    return {key: json.dumps(value) for key, value in entries.items()}
