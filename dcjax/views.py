"""Smaller models that emulate a few cells of the field, or linear functionals of it."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dcjax.fields import unit_of
from dcjax.model import Frame, Model, check_model
from dcjax.queries import as_real, is_traced


def _viewed(model: Model, view: Callable[[Array], Array], scatter: Array, metric: Array) -> Model:
    """The model with a linear map applied to every field on the top level's mesh."""
    frame = Frame(view(model.frames[-1].basis), view(model.frames[-1].shapes), scatter, metric)
    first = 0 if len(model.frames) == 1 else len(model.levels) - 1
    levels = tuple(
        replace(level, offset=view(level.offset)) if f >= first else level for f, level in enumerate(model.levels)
    )
    return replace(model, levels=levels, frames=(*model.frames[:-1], frame))


def check_cells(cells: Any, shape: tuple[int, ...], name: str) -> tuple[Array, ...]:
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
    return jnp.unravel_index(cells[:, 0], shape) if flat else tuple(jnp.asarray(cells).T)


@jax.jit
def at_cells(model: Model, cells: tuple[Array, ...]) -> Model:
    """`probe`, for indices that have been checked."""

    def view(rows: Array) -> Array:
        return rows[(..., *cells)]

    return _viewed(model, view, view(model.frames[-1].scatter), view(model.frames[-1].metric))


def probe(model: Model, cells: Any) -> Model:
    """A model of a few cells of the field, which works wherever a model does and never forms the whole field.

    Args:
        model: A fitted model.
        cells: Flat indices `(k,)`, index rows `(k, field axes)`, a tuple with an index array for each axis,
            or a boolean mask. The new field has shape `(k,)`.
    """
    return at_cells(model, check_cells(cells, model.levels[check_model(model)].offset.shape, "cells"))


@jax.jit
def _weighted(model: Model, weights: Array) -> Model:
    frame = model.frames[-1]
    axes = list(range(-frame.metric.ndim, 0))

    def apply(rows: Array, weights: Array) -> Array:
        return jnp.tensordot(
            rows, weights * jnp.broadcast_to(frame.metric > 0, weights.shape), (axes, axes), precision="highest"
        )

    unit = unit_of(frame.scatter)
    scatter = unit * jnp.sqrt(apply((frame.scatter / unit) ** 2, weights**2))
    return _viewed(model, lambda rows: apply(jnp.nan_to_num(rows), weights), scatter, jnp.ones_like(scatter[0]))


def functional(model: Model, weights: Any) -> Model:
    """A model of weighted sums over the field, such as a mean or a drag, with their correlated error.

    Args:
        model: A fitted model.
        weights: Of the field's shape for one number, or `(k, *field)` for `k` of them. Masked cells count as zero.
    """
    offset, weights = model.levels[check_model(model)].offset, as_real(weights, "weights")
    if weights.shape[max(0, weights.ndim - offset.ndim) :] != offset.shape:
        raise ValueError(
            f"weights has shape {weights.shape}; pass the field's shape {offset.shape}, or a stack of such."
        )
    if not is_traced(weights) and not np.isfinite(weights).all():
        raise ValueError("weights has NaN or infinite values; use zero for cells that should not count.")
    return _weighted(model, weights.astype(offset.dtype))
