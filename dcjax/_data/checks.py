"""Checks the user's arrays, and puts named ones in a common order."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcjax._data.names import NO_NAMES, Arrangement, Names, arranged, arrangement, names_of
from dcjax._data.regions import whole
from dcjax._data.stored import fetch, is_stored
from dcjax._runtime.arrays import is_traced, like_numpy, working_dtype
from dcjax._runtime.compiling import compiled
from dcjax._runtime.devices import eagerly
from dcjax._runtime.memory import require_memory
from dcjax._runtime.processes import on_host, spans_processes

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


def real_array(values: Any, name: str) -> np.ndarray:
    """A NumPy array of real numbers, NaN where masked, sharing the caller's memory where it can."""
    if is_stored(values):
        require_memory(8 * prod(values.shape), f"Reading {name}", "pass less of it at a time", on_host=True)
        values = fetch(values, whole(values.shape))
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, real_array(values.data, name))
    if isinstance(values, list | tuple):
        rows: list = [v if np.isscalar(v) else real_array(v, f"{name}, run {i},") for i, v in enumerate(values)]
        shapes = [np.shape(row) for row in rows]
        if len(set(shapes)) > 1:
            usual = max(dict.fromkeys(shapes), key=shapes.count)
            run = next(i for i, shape in enumerate(shapes) if shape != usual)
            raise ValueError(
                f"{name} has shape {shapes[run]} in run {run} and {usual} in others; mend or remove that run."
            )
        values = rows
    array = on_host(values)
    if array.dtype.kind in "OUS":
        for index, value in np.ndenumerate(array):
            if isinstance(value, str | bytes | complex) or not (value is None or hasattr(value, "__float__")):
                where = f" in run {index[0]}" if index else ""
                raise TypeError(f"{name} holds {value!r}{where}; convert it to real numbers, or remove it.")
        return array.astype(float)
    check_real(array.dtype, name)
    return array


def in_place(values: Any, name: str) -> Any:
    """A real array: JAX's if it is traced or on devices, else NumPy's."""
    if not (isinstance(values, jax.Array) or is_traced(values)):
        return real_array(values, name)
    values = values if isinstance(values, jax.Array) else jnp.asarray(values)
    check_real(values.dtype, name)
    return values


def as_real(values: Any, name: str) -> Any:
    """A real array: JAX's if it is traced, else NumPy's."""
    return in_place(values, name) if is_traced(values) else real_array(values, name)


@compiled()
@like_numpy()
def _broken(values: Float[Array, "runs *field"], mask: Float[Array, "*field"] | None) -> Bool[Array, " runs"]:
    masked = jnp.isnan(values).all(0) if mask is None else jnp.isnan(mask)
    return jnp.any(~jnp.isfinite(values) & ~masked[None], axis=tuple(range(1, values.ndim)))


def first_broken_run(values: Float[Any, "runs *field"], mask: Float[Any, "*field"] | None = None) -> int | None:
    """The first run that is not finite outside the masked cells: those that are NaN in `mask`, or in every run."""
    if isinstance(values, np.ndarray) and not spans_processes(mask) and np.isfinite(values).all():
        return None
    with eagerly():
        return next(iter(np.flatnonzero(on_host(_broken(values, mask))).tolist()), None)


def check_real(dtype: np.dtype, name: str) -> None:
    """Raise unless this is a type of real numbers."""
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex; stack its real and imaginary parts as real numbers.")
    if dtype.kind not in "biuf" and not jax.dtypes.issubdtype(dtype, np.floating):
        raise TypeError(f"{name} has dtype {dtype}; convert it to real numbers.")


def _inputs(x: Any, level: int) -> Float[Any, "runs inputs"]:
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
        raise ValueError(f"{name} is {x[run, column]} in run {run}, input {column}; mend or remove that run.")
    if np.abs(x).max() > np.finfo(working_dtype()).max:
        raise ValueError(f"{name} is too large for {working_dtype()}; rescale it, or switch on jax_enable_x64.")
    return x


def _fields(y: Any, level: int) -> Any:
    """An array that can be sliced: left on disk or on its devices if that is where it is."""
    name = f"ys[{level}] (level {level})"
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


def arranged_inputs(x: Any, names: Names, what: str) -> Any:
    """Inputs in the order of `names`. A vector of values of the only input has no columns to match."""
    if names.any() and names.labels[0] and len(names.labels[0]) == 1 and np.ndim(x) < 2:
        return x
    return arranged(x, names, what)


def _named_inputs(xs: Sequence, names: Names) -> tuple[list[np.ndarray], Names]:
    """The inputs in the order of these names, or else of the first level that has any."""
    found = [names, *(names_of(x).without_runs() for x in xs)]
    names = next((one for one in found if len(one.dims) == 1), NO_NAMES)
    return [_inputs(arranged_inputs(x, names, f"xs[{f}]"), f) for f, x in enumerate(xs)], names


def _field_names(y: Any, runs: int, lowest: Any) -> Names:
    """The names of a level's field. Its runs come first, unless their count and level 0's names say otherwise."""
    names, run_dim = names_of(y), (*names_of(lowest).dims, None)[0]
    if run_dim is not None and run_dim in names.dims[1:] and len(y) != runs:
        names = names_of(y.transpose(run_dim, ...))
    return names.without_runs()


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


def check_data(xs: Sequence, ys: Sequence, inputs: Names = NO_NAMES, fields: Sequence[Names] = ()) -> Data:
    """The user's data. Named axes follow an earlier model's `inputs` and `fields`, or else the highest named level."""
    check_levels(xs, ys)
    xs, inputs = _named_inputs(xs, inputs)
    found = [*(_field_names(y, len(x), ys[0]) for x, y in zip(xs, ys, strict=True)), *fields]
    highest = next((names for names in reversed(found) if names.any()), NO_NAMES)
    wanted = [fields[f] if f < len(fields) and fields[f].any() else highest for f in range(len(ys))]
    ys, names, orders = map(list, zip(*map(_named_field, ys, wanted, range(len(ys))), strict=True))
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
    return Data(xs, ys, inputs, names, orders)
