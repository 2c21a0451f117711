"""Cheap fields that were really computed at the query inputs."""

from collections.abc import Mapping
from typing import Any

from dcjax._decode.beliefs import KnownFields
from dcjax._inputs.reals import first_broken_run
from dcjax._inputs.rows import row_labels, row_order, run_labels
from dcjax._model.model import Model, legend_for
from dcjax._predict.queries import as_field
from dcjax._runtime.arrays import is_traced, working_dtype
from dcjax._runtime.processes import collective
from dcjax._runtime.reporting import warn
from dcjax._runtime.stored import is_dataset


def check_known(model: Model, known: Any, query: Any, count: int, bare: bool, top: int) -> KnownFields:
    """The known fields by level, in the order of the query's rows. A bare array is the cheapest level's."""
    return {} if known is None else _checked(model, known, None if bare else row_labels(query), count, bare, top)


def _run_dimension(model: Model, level: int, values: Any) -> Any:
    """Of an xarray: the first that is not one of the field's."""
    own = {dim for one in legend_for(model, level).variables for dim in one.dims}
    return next((dim for dim in getattr(values, "dims", ()) if dim not in own), "run")


@collective
def _checked(model: Model, known: Any, rows: Any, count: int, bare: bool, top: int) -> KnownFields:
    checked = {}
    for level, values in (known if isinstance(known, Mapping) and not is_dataset(known) else {0: known}).items():
        if level not in range(top):
            raise ValueError(
                f"known has a field for level {level!r}; only levels below {top}, the predicted one, can help."
            )
        order = row_order(run_labels(values, _run_dimension(model, level, values), rows), rows, f"known[{level}] and x")
        offset, values = model.decoder.at_level(level).like, as_field(model, level, values, f"known[{level}]")
        values = values[None] if bare and values.shape == offset.shape else values
        if values.shape != (count, *offset.shape):
            raise ValueError(
                f"known[{level}] has shape {values.shape}; pass one field of that level a point, "
                f"{(count, *offset.shape)}."
            )
        if not is_traced((values, offset)) and (run := first_broken_run(values, offset)) is not None:
            raise ValueError(f"known[{level}] is not finite in run {run}; repeat it, or predict without it.")
        if model.plan.schema.view and model.plan.schema.one_mesh:
            warn(
                f"known[{level}] changes nothing, since a probe or a functional cannot tell the latents from so few "
                "values. Pass the whole field to the whole model."
            )
            continue
        if top == len(model.levels) - 1 and level in model.left_out:
            warn(
                f"known[{level}] changes nothing, since the model left that level out. "
                "To force it in, fit with Config(without=['selection'])."
            )
        checked[int(level)] = (values if order is None else values[order]).astype(working_dtype())
    return checked
