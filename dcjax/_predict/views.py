"""Smaller models that emulate a few cells of the field, or linear functionals of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dcjax._inputs.names import NO_NAMES, Names
from dcjax._inputs.reals import as_real, first_broken_run
from dcjax._model.float32 import usable
from dcjax._model.model import Basis, Level, Model, field_shape, is_linear
from dcjax._predict.queries import as_field, field_units
from dcjax._runtime.arrays import is_traced, unit_of
from dcjax._runtime.compiling import compiled
from dcjax._runtime.processes import collective
from dcjax._runtime.stored import is_dataset


def _as_view(model: Model) -> Model:
    """Marked as a view, which has no names for its fields."""
    schema = model.plan.schema
    first = 0 if schema.one_mesh else -1
    fields = (*schema.fields[:first], *(NO_NAMES for _ in schema.fields[first:]))
    legends = (*schema.legends[:first], *(None for _ in schema.legends[first:]))
    return replace(
        model,
        plan=replace(model.plan, schema=replace(schema, fields=fields, legends=legends, view=True, probe_units=None)),
    )


def _viewed(
    model: Model,
    of_basis: Callable[[Basis], Basis],
    of_field: Callable[[Array], Array],
    of_std: Callable[[Array], Array],
) -> Model:
    """The model with a linear map applied to every field on the top level's mesh. `of_std` is for independent cells."""

    def of_level(level: Level) -> Level:
        noise = level.noise and replace(level.noise, modes=of_field(level.noise.modes), std=of_std(level.noise.std))
        return replace(level, offset=of_field(level.offset), noise=noise)

    schema, top = model.plan.schema, len(model.levels) - 1
    first = 0 if schema.one_mesh else top
    bases = tuple(of_basis(basis) if schema.one_mesh or f == top else basis for f, basis in enumerate(model.bases))
    levels = tuple(of_level(level) if f >= first else level for f, level in enumerate(model.levels))
    return _as_view(replace(model, levels=levels, bases=bases))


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


def at_cells(model: Model, cells: tuple[Array, ...]) -> Model:
    """The model of the cells with these indices along each axis."""

    def view(rows: Array) -> Array:
        return rows[(..., *cells)]

    if model.readout is not None:
        return replace(model, readout=model.readout[cells])
    viewed = _viewed(model, partial(jax.tree.map, view), view, view)
    if model.alignment is None:
        return viewed
    first, both = 0 if model.plan.schema.one_mesh else -1, (model.alignment.places, model.alignment.held)
    places, held = ((*own[:first], *map(view, own[first:])) for own in both)
    return replace(viewed, alignment=replace(model.alignment, places=places, held=held))


_at_cells = compiled()(at_cells)


def chosen_cells(model: Model, cells: Any, name: str) -> tuple[Array, ...]:
    """Their indices along each axis of the field, from any form that `probe` takes."""
    if is_dataset(cells) or getattr(cells, "dtype", None) == np.dtype(bool):
        cells = as_field(model, -1, cells, name, absent=False, in_its_units=False)
    return _check_cells(cells, field_shape(model), name)


def probed(model: Model, cells: Any, name: str) -> Model:
    """`probe`, with the argument's name for errors. Cells that have names keep them."""
    names, cells = model.plan.schema.fields[-1], chosen_cells(model, cells, name)
    view = _at_cells(model, cells)
    schema = replace(view.plan.schema, probe_units=field_units(model, -1).get(None))
    if len(names.labels) == 1 and names.labels[0] is not None and not is_traced(cells):
        own = Names((None,), (tuple(names.labels[0][cell] for cell in np.asarray(cells[0])),))
        schema = replace(schema, fields=(*schema.fields[:-1], own))
    return replace(view, plan=replace(view.plan, schema=schema))


@collective
def probe(model: Model, cells: Any) -> Model:
    """A model of a few cells of the field, which works wherever a model does and never forms the whole field.

    Args:
        model: A fitted model.
        cells: Flat indices `(k,)`, index rows `(k, field axes)`, a tuple with an index array for each axis,
            or a boolean mask, which may be a Dataset of some of the variables. The new field has shape `(k,)`.
    """
    return probed(usable(model), cells, "cells")


@compiled()
def _weighted(model: Model, weights: Array) -> Model:
    offset = model.levels[-1].offset
    if model.readout is not None:
        weights = jnp.tensordot(weights, model.readout, model.readout.ndim - offset.ndim, precision="highest")
    axes, weights = list(range(-offset.ndim, 0)), weights * jnp.broadcast_to(~jnp.isnan(offset), weights.shape)
    if not is_linear(model):
        return _as_view(replace(model, readout=weights))

    def apply(rows: Array, weights: Array = weights) -> Array:
        return jnp.tensordot(jnp.nan_to_num(rows), weights, (axes, axes), precision="highest")

    def independent(std: Array) -> Array:
        unit = unit_of(std)
        return unit * jnp.sqrt(apply((std / unit) ** 2, weights**2))

    def of_basis(basis: Basis) -> Basis:
        scatter = independent(basis.error_std)
        # How lost cells are correlated is unknown, so they count at their worst.
        lost = apply(basis.irreducible_std, abs(weights))
        return Basis(apply(basis.vectors), apply(basis.error_modes), scatter, lost, jnp.ones_like(scatter[0]))

    return _viewed(model, of_basis, apply, independent)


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
    return _weighted(model, weights.astype(model.levels[-1].offset.dtype))
