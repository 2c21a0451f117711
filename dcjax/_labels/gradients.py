"""Checks the user's gradients, and puts them in the order of the runs, the inputs and the cells."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._inputs.names import Names
from dcjax._inputs.reals import real_array
from dcjax._inputs.rows import row_labels, row_order
from dcjax._inputs.tables import column_order, input_name, input_numbers
from dcjax._labels.checks import Data
from dcjax._labels.fields import in_order_of
from dcjax._labels.legend import Legend, bare_legend
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.stored import is_labelled

UNTRACEABLE = "Gradients are checked and chosen in plain Python; fit or refit outside jit, vmap and grad."


def _by_input(dy: Any, legend: Legend, names: Names, order: list[int], what: str) -> dict[int, Any]:
    """The entries of an xarray, along the one dimension that is neither the runs' nor the field's."""
    taken = {legend.run, *(dim for variable in legend.variables for dim in variable.dims)}
    if len(free := [dim for dim in dy.dims if dim not in taken]) != 1:
        raise ValueError(
            f"{what} has the dimensions {tuple(dy.dims)}; give it those of the level's fields, and one for the inputs."
        )
    labels = list(dy.indexes.get(free[0], ()))
    if labels and all(isinstance(label, str) for label in labels):
        columns = input_numbers(names, len(order), labels, what)
    elif dy.sizes[free[0]] == len(order):
        columns = np.argsort(order).tolist()
    else:
        raise ValueError(
            f"{what} has {dy.sizes[free[0]]} inputs along {free[0]!r}; name them, or give all {len(order)}."
        )
    return {column: dy.isel({free[0]: k}, drop=True) for k, column in enumerate(columns)}


def _like_fields(entry: Any, y: Any, data: Data, level: int, what: str) -> Float[np.ndarray, "runs *field"]:
    """The derivatives by one input. Those without names are laid out as the user's own fields were."""
    legend, shape = data.legends[level] or bare_legend(data.ys[level].shape[1:]), data.ys[level].shape
    run = legend.run if is_labelled(entry) and legend.run in entry.dims else None
    rows = row_order(row_labels(entry, run), row_labels(y, run), f"{what} and ys[{level}]")
    if is_labelled(entry):
        entry = in_order_of(
            legend, data.fields[level], entry if run is None else entry.transpose(run, ...), what, np.nan
        )
    elif (moved := data.orders[level]).axes and np.ndim(entry) == len(shape):
        entry = moved._replace(axes=(0, *(axis + 1 for axis in moved.axes)), entries=(None, *moved.entries)).apply(
            entry
        )
    if (found := real_array(entry, what)).shape != shape:
        raise ValueError(f"{what} has the shape {found.shape} for one input; give it that of the fields, {shape}.")
    return found if rows is None else found[rows]


def _level(dy: Any, x: Any, y: Any, data: Data, level: int) -> Float[np.ndarray, "runs inputs *field"]:
    (runs, inputs), field, what = data.xs[level].shape, tuple(data.ys[level].shape[1:]), f"gradients[{level}]"
    order, legend, shape = column_order(x, data.inputs, inputs), data.legends[level], (runs, inputs, *field)
    if is_labelled(dy) and legend is not None:
        entries = _by_input(dy, legend, data.inputs, order, what)
    elif isinstance(dy, Mapping):
        entries = dict(zip(input_numbers(data.inputs, inputs, list(dy), what), dy.values(), strict=True))
    else:
        dy, moved = real_array(dy, what), data.orders[level]
        dy = dy[:, None] if inputs == 1 and dy.shape == (runs, *field) else dy
        given = (runs, inputs, *(np.array(field, int)[np.argsort(moved.axes)].tolist() if moved.axes else field))
        if dy.shape != given:
            is_jacobian = dy.shape == (runs, *given[2:], inputs)
            remedy = (
                "move the inputs' axis, by np.moveaxis(dy, -1, 1)" if is_jacobian else "put NaN where one is unknown"
            )
            raise ValueError(f"{what} has shape {dy.shape}; pass (runs, inputs, *field), {given}, and {remedy}.")
        if order == sorted(order) and moved.axes == tuple(sorted(moved.axes)) and not any(moved.entries):
            return dy
        entries = {column: dy[:, own] for column, own in enumerate(order)}
    found = np.full(shape, np.nan)
    for column, entry in entries.items():
        found[:, column] = _like_fields(entry, y, data, level, what)
    return found


def with_gradients(data: Data, xs: Sequence[Any], ys: Sequence[Any], gradients: Any) -> Data:
    """The checked data, with the gradients that came beside these tables and fields."""
    if gradients is None:
        return data
    if not isinstance(gradients, list | tuple) or len(gradients) != len(xs):
        raise ValueError(
            f"gradients must be a list with an entry for each of the {len(xs)} levels; pass None for a level that has "
            "none, as in [None, dy]."
        )
    if is_traced((data.xs, data.ys, gradients)) and any(dy is not None for dy in gradients):
        raise TypeError(UNTRACEABLE)
    found = [None if dy is None else _level(dy, xs[f], ys[f], data, f) for f, dy in enumerate(gradients)]
    for f, dy in enumerate(found):
        for run, own in enumerate(() if dy is None else dy):
            if len(infinite := np.argwhere(np.isinf(own))):
                raise ValueError(
                    f"gradients[{f}] is infinite in run {run}, {input_name(data.inputs, infinite[0, 0])}; put NaN "
                    "where a derivative is unknown."
                )
    return data._replace(gradients=found)
