"""Inputs that have names: the columns of a table, the keys of a dict, or the variables of a Dataset."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from dcjax._inputs.counters import counts_runs
from dcjax._inputs.names import Labels, Names, arranged, label_order, names_of, namesakes
from dcjax._inputs.reals import as_real
from dcjax._inputs.records import is_named_tuple, record_columns
from dcjax._inputs.rows import in_common_rows
from dcjax._runtime.arrays import namespace
from dcjax._runtime.reporting import warn
from dcjax._runtime.stored import is_dataset


def input_labels(names: Names) -> Labels:
    """The inputs' names, or none."""
    return next(iter(names.labels), None) or ()


def input_name(names: Names, column: Any) -> str:
    """For a message."""
    labels = input_labels(names)
    return f"input {labels[column]!r}" if column < len(labels) else f"input {column}"


def _columns(x: Any) -> dict[str, Any] | None:
    """Of a record, or of a list with one of the same kind for each row."""
    if isinstance(x, list | tuple) and x and all(is_named_tuple(row) and row._fields == x[0]._fields for row in x):
        x = x[0]._make(zip(*x, strict=True))
    return record_columns(x)


def table_names(x: Any) -> Names:
    """Of the columns of a table of inputs."""
    x = x[0] if isinstance(x, list | tuple) and x and isinstance(x[0], Mapping) else x
    columns = x if isinstance(x, Mapping) else _columns(x)
    return names_of(x).without_runs() if columns is None else Names((None,), (tuple(map(str, columns)),))


def check_frame(x: Any, what: str) -> None:
    """Every column of a data frame is an input, so name one that holds text."""
    for name, column in x.items() if hasattr(x, "columns") and hasattr(x, "iloc") else ():
        for run, value in enumerate(column if column.dtype.kind == "O" else ()):
            if isinstance(value, str):
                raise TypeError(
                    f"{what} holds {value!r} in run {run}, column {name!r}; convert it to real numbers, or remove it."
                )


def warn_of_counters(x: Float[np.ndarray, "runs inputs"], names: Names, what: str) -> None:
    """Every column is an input, so name one that only numbers the runs."""
    labels = input_labels(names)
    for k, column in enumerate(x.T):
        name = labels[k] if k < len(labels) else ""
        if counts_runs(name, column, alone=x.shape[1] == 1):
            warn(f"{what} has a column {name or k!r} that seems to number the runs. It counts as an input, so drop it.")


def _places(given: Iterable[Any], labels: Labels, what: str) -> list[int]:
    """Where each input stands among these names. It raises unless they are the inputs', in any order."""
    given = tuple(map(str, given))
    if not labels:
        raise ValueError(
            f"{what} gives inputs by name, and the model's have none; pass them in order, or fit to a data frame."
        )
    found = namesakes(given, labels)
    missing = [name for name, place in zip(labels, found, strict=True) if place is None]
    unknown = [name for place, name in enumerate(given) if place not in found]
    faults = [f"lacks {missing}"] * bool(missing) + [f"has the unknown {unknown}"] * bool(unknown)
    if faults:
        raise ValueError(f"{what} {' and '.join(faults)}; pass exactly the inputs {list(labels)}.")
    return [place for place in found if place is not None]


def by_name(values: Any, names: Names, what: str) -> list[Any] | None:
    """The entries of a dict, a Dataset or a record, in the order of the inputs. None for anything else.

    A Dataset may hold inputs as coordinates. A record has an order of its own, which serves where names do not.
    """
    labels = input_labels(names)
    entries = {str(name): values[name] for name in values} if isinstance(values, Mapping) else _columns(values)
    if entries is None:
        return None
    if is_dataset(values):
        entries |= {name: values[name] for name in labels if name in values.coords}
    columns = in_common_rows(list(entries.values()), what)
    if isinstance(values, Mapping) or labels and len(labels) != len(entries):
        return [columns[k] for k in _places(entries, labels, what)]
    return [columns[k] for k in label_order(tuple(entries), labels or tuple(entries), what)]


def _stacked(columns: list[Any], names: Names, what: str) -> Float[Any, "*points inputs"]:
    """Each column is one number, or one for each point."""
    labels = input_labels(names) or range(len(columns))
    named = zip(labels, columns, strict=True)
    arrays = {label: as_real(column, f"{what}[{label!r}]") for label, column in named}
    shapes = {label: array.shape for label, array in arrays.items()}
    lengths = set(shapes.values()) - {()}
    if len(lengths) > 1 or any(len(shape) > 1 for shape in lengths):
        raise ValueError(f"{what} has inputs of the shapes {shapes}; pass numbers, or vectors of one length.")
    xp, shape = namespace(list(arrays.values())), next(iter(lengths), ())
    return xp.stack([xp.broadcast_to(array.astype(float), shape) for array in arrays.values()], axis=-1)


def arranged_inputs(x: Any, names: Names, what: str) -> Any:
    """Inputs in the order of `names`. A vector of values of the only input has no columns to match."""
    labels = input_labels(names)
    if isinstance(x, list | tuple) and x and all(isinstance(row, Mapping) for row in x):
        return [arranged_inputs(row, names, what) for row in x]
    if (columns := by_name(x, names, what)) is not None:
        table = _stacked(columns, names, what)
        return table[0] if isinstance(x, Mapping) and table.shape == (1,) else table
    if len(labels) == 1 and np.ndim(x) < 2:
        return x
    if labels and hasattr(x, "columns") and len(x.columns) != len(labels) and names_of(x).any():
        _places(x.columns, labels, what)
    return arranged(x, names, what)
