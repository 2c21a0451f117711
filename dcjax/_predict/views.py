"""Smaller models that emulate a few cells of the field, or linear functionals of it."""

from dataclasses import replace
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dcjax._decode.decoder import Decoder
from dcjax._decode.readout import Readout
from dcjax._fields.transform import IDENTITY
from dcjax._inputs.names import NO_NAMES, Names
from dcjax._inputs.reals import as_real, first_broken_run
from dcjax._model.float32 import usable
from dcjax._model.model import Model, field_shape, with_plain
from dcjax._predict.positions import placed, restricted
from dcjax._predict.queries import as_field, field_units
from dcjax._predict.requests import are_positions
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.compiling import compiled
from dcjax._runtime.processes import collective
from dcjax._runtime.stored import is_dataset


def _as_view(model: Model, decoder: Decoder, names: Names = NO_NAMES, units: str | None = None) -> Model:
    """With another decoder, whose cells have no legend. It applies to the levels on the top one's mesh."""
    schema = model.plan.schema
    kept = 0 if schema.one_mesh else len(model.levels) - 1
    fields = (*schema.fields[:kept], *(NO_NAMES for _ in schema.fields[kept:-1]), names)
    legends = (*schema.legends[:kept], *(None for _ in schema.legends[kept:]))
    schema = replace(schema, fields=fields, legends=legends, view=True, probe_units=units)
    return with_plain(replace(model, decoder=decoder), plan=replace(model.plan, schema=schema))


def _check_cells(cells: Any, shape: tuple[int, ...], name: str) -> tuple[Array, ...]:
    """One index array for each axis of the field."""
    forms = f"pass flat indices, rows of {len(shape)} indices, a tuple of index arrays, or a mask of shape {shape}"
    if not shape:
        raise ValueError(f"{name} cannot index a field that is a single number; leave it out.")
    if isinstance(cells, tuple) and len(cells) == len(shape):
        if len({np.shape(axis) for axis in cells}) > 1:
            raise ValueError(f"{name} has index arrays of different lengths; {forms}.")
        cells = jnp.stack(cells, axis=-1) if is_traced(cells) else np.stack([np.ravel(axis) for axis in cells], axis=-1)
    cells = as_real(cells, name)
    if cells.dtype.kind == "b" and cells.shape == shape:
        cells = np.argwhere(cells)
    flat = cells.ndim < 2
    if cells.dtype.kind not in "iu" or not cells.size or not (flat or cells.shape[1:] == (len(shape),)):
        raise ValueError(f"{name} has shape {cells.shape} and dtype {cells.dtype}; {forms}.")
    limits = np.array([prod(shape)] if flat else shape)
    cells = cells.reshape(-1, len(limits))
    if not is_traced(cells) and (wrong := ((cells < -limits) | (cells >= limits)).any(1)).any():
        raise ValueError(f"{name} has the index {cells[wrong][0].tolist()}, outside a field of shape {shape}; mend it.")
    cells = cells % limits[None]
    return cells.__array_namespace__().unravel_index(cells[:, 0], shape) if flat else tuple(cells.T)


def chosen_cells(model: Model, cells: Any, name: str) -> tuple[Array, ...]:
    """Their indices along each axis of the field, from any form that `probe` takes."""
    if is_dataset(cells) or getattr(cells, "dtype", None) == np.dtype(bool):
        cells = as_field(model, -1, cells, name, absent=False, in_its_units=False)
    return _check_cells(cells, field_shape(model), name)


def probed(model: Model, cells: Any, name: str) -> Model:
    """`probe`, with the argument's name for errors. Cells that have names keep them."""
    if are_positions(cells):
        decoder, legend = placed(model, len(model.levels) - 1, cells, name)
        wanted = np.arange(prod(legend.shape)).reshape(legend.shape)
        return _as_view(model, restricted(decoder, (wanted,), True), units=field_units(model, -1).get(None))
    names, cells = model.plan.schema.fields[-1], chosen_cells(model, cells, name)
    own = NO_NAMES
    if len(names.labels) == 1 and names.labels[0] is not None and not is_traced(cells):
        own = Names((None,), (tuple(names.labels[0][cell] for cell in np.asarray(cells[0])),))
    decoder = restricted(model.decoder, cells, model.plan.schema.one_mesh)
    return _as_view(model, decoder, own, field_units(model, -1).get(None))


@collective
def probe(model: Model, cells: Any) -> Model:
    """A model of a few cells of the field, which works wherever a model does and never forms the whole field.

    Args:
        model: A fitted model.
        cells: Flat indices `(k,)`, index rows `(k, field axes)`, a tuple with an index array for each axis,
            or a boolean mask, which may be a Dataset of some of the variables. The new field has shape `(k,)`.
            Floats or a `Mesh` are positions, as for `on` in `predict`, and the field's other axes then stay.
    """
    return probed(usable(model), cells, "cells")


@compiled("all_levels", "top")
def _summed(decoder: Decoder, weights: Array, all_levels: bool, top: int) -> Decoder:
    weights = weights * ~jnp.isnan(decoder.like)
    return decoder.summed(weights, all_levels) or Readout(decoder, weights, 0 if all_levels else top)


@collective
def functional(model: Model, weights: Any) -> Model:
    """A model of weighted sums over the field, such as a mean or a drag, with their correlated error.

    Args:
        model: A fitted model.
        weights: Of the field's shape for one number, or `(k, *field)` for `k` of them. Masked cells count as zero,
            as do the variables that a Dataset of weights leaves out.
    """
    model = usable(model)
    shape, weights = field_shape(model), as_field(model, -1, weights, "weights", absent=0.0, in_its_units=False)
    if weights.shape[max(0, weights.ndim - len(shape)) :] != shape:
        raise ValueError(f"weights has shape {weights.shape}; pass the field's shape {shape}, or a stack of such.")
    if not is_traced(weights) and first_broken_run(weights[None], np.zeros(())) is not None:
        raise ValueError("weights has NaN or infinite values; use zero for cells that should not count.")
    weights, top = weights.astype(model.box.centre.dtype), len(model.levels) - 1
    view = _as_view(model, _summed(model.decoder, weights, model.plan.schema.one_mesh, top))
    # A refit to the sums must not keep them to the field's limits.
    return with_plain(view, plan=replace(view.plan, transform=IDENTITY))
