"""Checks the user's levels, and puts named ones in a common order."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._inputs.declared import NOTHING_DECLARED, Declared, with_kinds
from dcjax._inputs.names import NO_NAMES, Arrangement, Names, arranged, arrangement, names_of
from dcjax._inputs.reals import as_real, check_real, in_place
from dcjax._inputs.rows import check_run_order, row_labels, row_order, run_labels
from dcjax._inputs.tables import arranged_inputs, input_columns, input_labels, input_name, table_names, warn_of_counters
from dcjax._labels.common_cells import with_common_cells
from dcjax._labels.datasets import holds_datasets, without_datasets
from dcjax._labels.legend import Legend
from dcjax._labels.units import check_units, units_of
from dcjax._labels.xarrays import bodies_in, legend_of, one_run, run_dimension
from dcjax._runtime.arrays import is_traced, working_dtype
from dcjax._runtime.reporting import quietly
from dcjax._runtime.stored import is_dataset, is_labelled, is_list_of_xarrays, is_stored, is_xarray

# Training takes time in the cube of the inputs, and choosing links in the square of the levels.
MOST_INPUTS = 500
MOST_LEVELS = 32


class Data(NamedTuple):
    """Inputs and fields of matching shapes. The fields' values are checked later, as they are read."""

    xs: list[Float[Any, "_ inputs"]]
    ys: list[Any]
    inputs: Names
    fields: list[Names]
    orders: list[Arrangement]
    """How each level's field axes were rearranged to match the names."""
    legends: list[Legend | None]
    bodies: Sequence[list[Any]] = ()
    """The cells that each level's xarrays came with."""
    gradients: Sequence[Float[np.ndarray, "_ inputs ..."] | None] = ()


def _inputs(x: Any, names: Names, level: int) -> Float[Any, "runs inputs"]:
    name = f"xs[{level}] (level {level})"
    x = as_real(x, name).astype(float)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2:
        raise ValueError(f"{name} has shape {x.shape}; pass one row a run, as (runs, inputs).")
    if x.size == 0:
        raise ValueError(f"{name} is empty; add runs to that level, or remove it from xs and ys.")
    if x.shape[1] > MOST_INPUTS:
        raise ValueError(
            f"{name} has {x.shape[1]} inputs, and dcjax supports up to {MOST_INPUTS}; transpose it if runs are its "
            "columns, or reduce the inputs first, such as by their principal components."
        )
    if is_traced(x):
        return x
    if not np.isfinite(x).all():
        run, column = np.argwhere(~np.isfinite(x))[0]
        where = f"run {run}, {input_name(names, column)}"
        raise ValueError(f"{name} is {x[run, column]} in {where}; mend or remove that run.")
    if np.abs(x).max() > np.finfo(working_dtype()).max:
        raise ValueError(f"{name} is too large for {working_dtype()}; rescale it, or switch on jax_enable_x64.")
    return x


def _fields(y: Any, level: int) -> Any:
    """An array that can be sliced: left on disk or on its devices if that is where it is."""
    name = f"ys[{level}] (level {level})"
    if isinstance(first := y[0] if isinstance(y, list | tuple) and y else y, str | os.PathLike):
        raise TypeError(
            f"{name} holds {os.fspath(first)!r}; pass numbers. Open files first, with xarray.open_dataset for each or "
            "with dcjax.vtk.read."
        )
    y = y if is_stored(y) else in_place(y, name)
    check_real(np.dtype(y.dtype), name)
    if len(y.shape) == 0 or 0 in y.shape:
        raise ValueError(f"{name} has shape {y.shape}; pass at least one value for each run, as (runs, *field).")
    return y


def check_levels(xs: Sequence, ys: Sequence) -> None:
    """Raise unless both are lists with one entry for each level."""
    for name, levels in (("xs", xs), ("ys", ys)):
        if not isinstance(levels, list | tuple):
            raise TypeError(f"{name} is a {type(levels).__name__}; pass a list with one array a level, cheapest first.")
    if len(xs) != len(ys) or not xs:
        raise ValueError(f"xs has {len(xs)} levels and ys has {len(ys)}; pass inputs and fields for each level.")
    if len(xs) > MOST_LEVELS:
        raise ValueError(
            f"xs has {len(xs)} levels, and dcjax supports up to {MOST_LEVELS}; pass a list with one array a level, "
            "not one a run, or drop some levels."
        )


def _named_inputs(xs: Sequence, names: Names, declared: Declared) -> tuple[list[np.ndarray], Names]:
    """The inputs in the order of these names, or else of the first level that has any."""
    found = [names, *(table_names(x) for x in xs)]
    names = next((one for one in found if len(one.dims) == 1), NO_NAMES)._replace(kinds=names.kinds)
    names = with_kinds(xs, names, declared)
    if (width := sum(1 if kind is None else kind.width for kind in names.kinds)) > MOST_INPUTS:
        raise ValueError(
            f"xs has {width} inputs if each category's labels are counted, and dcjax supports up to {MOST_INPUTS}; "
            "describe the categories by their properties, as numbers."
        )
    arrays = [_inputs(arranged_inputs(x, names, f"xs[{f}]"), names, f) for f, x in enumerate(xs)]
    if not is_traced(arrays[0]):
        warn_of_counters(arrays[0], names, "xs[0] (level 0)")
    return arrays, names


def _paired_rows(x: Float[Any, "runs inputs"], table: Any, y: Any, run: Any, names: Names, level: int) -> Any:
    """The inputs in the order of the runs. It is the rows that move, since the fields may lie on disk."""
    rows = row_labels(table)
    order = row_order(rows, run_labels(y, run, rows), f"ys[{level}] and xs[{level}]")
    x = x if order is None else x[order]
    if not is_traced(x):
        columns = dict(zip(input_labels(names), x.T, strict=False))
        check_run_order(y, run, columns, rows if order is None else rows[order], level)
    return x


def _named_field(y: Any, wanted: Names, level: int) -> tuple[Any, Names, Arrangement]:
    """A level's fields in the wanted order, their names in that order, and how the field's axes were moved."""
    own, what = names_of(y), f"ys[{level}]"
    if isinstance(y, list | tuple):
        y = arranged(y, own.without_runs(), what)
    order = arrangement(own, wanted, what) if len(own.dims) == len(wanted.dims) + 1 else Arrangement()
    y = order.apply(_fields(y, level))
    if not order.axes:
        return y, own.without_runs(), order
    labels = [
        new if moved else own.labels[axis]
        for axis, moved, new in zip(order.axes[1:], order.entries[1:], wanted.labels, strict=True)
    ]
    names = Names(tuple(own.dims[axis] for axis in order.axes[1:]), tuple(labels))
    field_axes = tuple(axis - (axis > order.axes[0]) for axis in order.axes[1:])
    return y, names, Arrangement(field_axes, order.entries[1:])


def _run_dimensions(ys: Sequence, tables: Sequence, counts: Sequence[int]) -> list[Any]:
    dims = list[Any]()
    for y, table, count in zip(ys, tables, counts, strict=True):
        dims.append(run_dimension(y, table, count, dims) if is_xarray(y) or is_dataset(y) else None)
    return dims


def run_dimensions(xs: Sequence, ys: Sequence) -> list[Any]:
    """Of each level that is one xarray, and None for any other."""
    with quietly():
        levels = [input_columns(x, table_names(x), f"xs[{f}]") for f, x in enumerate(xs)]
    return _run_dimensions(ys, xs, [max(map(np.size, columns), default=0) for columns in levels])


def _runs_first(
    ys: Sequence, tables: Sequence, counts: Sequence[int], earlier: Sequence[Legend | None]
) -> tuple[list[Any], list[Any]]:
    """The levels with all runs on the same cells, and the dimension of the runs, which in a DataArray comes first."""
    levels, dims = [], list[Any]()
    for f, (y, run) in enumerate(zip(ys, _run_dimensions(ys, tables, counts), strict=True)):
        y = y.transpose(run, ...) if is_xarray(y) and y.dims and run != y.dims[0] else y
        check_units(y, units_of(own) if (own := earlier[f]) else {}, f"ys[{f}]")
        levels.append(with_common_cells(y, run, earlier[f], f"ys[{f}]"))
        dims.append("run" if run is None else run)
    return levels, dims


def _array_legend(y: Any, run: Any, names: Names = NO_NAMES) -> Legend | None:
    """Of a DataArray or a list of them, once it is in the order of these names."""
    if holds_datasets(y) or not (is_list_of_xarrays(y) or is_labelled(y) and y.ndim and y.size):
        return None
    first = arranged(one_run(y, run), names, "ys")
    return legend_of({first.name: first}, run)


def check_data(
    xs: Sequence,
    ys: Sequence,
    inputs: Names = NO_NAMES,
    fields: Sequence[Names] = (),
    earlier: Sequence[Legend | None] = (),
    in_own_order: bool = False,
    declared: Declared = NOTHING_DECLARED,
) -> Data:
    """The user's data. Named axes follow an earlier model's names and legends, or else the highest named level.

    Cells follow those legends too, unless they must stay `in_own_order` for something that is given beside them.
    """
    check_levels(xs, ys)
    tables, bodies = xs, list(map(bodies_in, ys))
    xs, inputs = _named_inputs(tables, inputs, declared)
    earlier = [*earlier, *[None] * len(ys)][: len(ys)]
    given, runs = _runs_first(ys, tables, list(map(len, xs)), [None] * len(ys) if in_own_order else earlier)
    top = _array_legend(given[-1], runs[-1]) if any(map(holds_datasets, given)) else None
    ys, legends = without_datasets(given, runs, input_labels(inputs), [own or top for own in earlier])
    found = [legend.names if legend else names_of(y).without_runs() for y, legend in zip(ys, legends, strict=True)]
    highest = next((names for names in reversed([*found, *fields]) if names.any()), NO_NAMES)
    wanted = [fields[f] if f < len(fields) and fields[f].any() else highest for f in range(len(ys))]
    ys, names, orders = map(list, zip(*map(_named_field, ys, wanted, range(len(ys))), strict=True))
    names = [legend.names if legend else own for own, legend in zip(names, legends, strict=True)]
    # A level that comes again without its names keeps them.
    names = [
        fields[f] if f < len(fields) and len(fields[f].dims) == len(ys[f].shape) - 1 and not own.any() else own
        for f, own in enumerate(names)
    ]
    for f, (x, y) in enumerate(zip(xs, ys, strict=True)):
        if len(x) != y.shape[0]:
            transposed = len(x) in y.shape[1:] or x.shape[1] == y.shape[0]
            remedy = (
                "transpose, so that runs come first" if transposed else "add the missing run, or remove its partner"
            )
            raise ValueError(
                f"level {f} has {len(x)} runs in xs, {x.shape}, and {y.shape[0]} in ys, {y.shape}; {remedy}."
            )
        if x.shape[1] != xs[0].shape[1]:
            raise ValueError(
                f"level {f} has {x.shape[1]} inputs and level 0 has {xs[0].shape[1]}; give all levels the same columns."
            )
    for f, (y, run) in enumerate(zip(given, runs, strict=True)):
        kept = earlier[f] if getattr(earlier[f], "shape", None) == ys[f].shape[1:] else None
        legends[f] = legends[f] or _array_legend(y, run, names[f]) or kept
        xs[f] = _paired_rows(xs[f], tables[f], y, run, inputs, f)
    return Data(xs, ys, inputs, names, orders, legends, bodies)
