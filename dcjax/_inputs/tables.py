"""Inputs that have names: the columns of a table, the keys of a dict, or the variables of a Dataset."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcjax._inputs.counters import counts_runs
from dcjax._inputs.names import Labels, Names, arranged, label_order, names_of, namesakes
from dcjax._inputs.reals import as_real
from dcjax._inputs.records import is_named_tuple, record_columns
from dcjax._inputs.rows import in_common_rows, is_pandas
from dcjax._runtime.arrays import is_traced, namespace
from dcjax._runtime.processes import on_host
from dcjax._runtime.reporting import quietly, warn
from dcjax._runtime.stored import is_dataset


def input_labels(names: Names) -> Labels:
    """The inputs' names, or none."""
    return next(iter(names.labels), None) or ()


def input_name(names: Names, column: Any) -> str:
    """For a message."""
    labels = input_labels(names)
    return f"input {labels[column]!r}" if column < len(labels) else f"input {column}"


def one_or_more(given: Any) -> list[Any]:
    """The entries of a collection, or else the one value. Text is one value."""
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def input_numbers(names: Names, inputs: int, entries: Any, what: str) -> list[int]:
    """The inputs that an argument means by their names or numbers. One may stand alone."""
    labels, found = input_labels(names) or tuple(f"input {column}" for column in range(inputs)), []
    for entry in one_or_more(entries):
        is_number = isinstance(entry, Integral) and not isinstance(entry, bool) and 0 <= int(entry) < inputs
        if (column := int(entry) if is_number else namesakes(labels, (str(entry),))[0]) is None:
            raise ValueError(
                f"{what} has the unknown input {entry!r}; use the names {list(labels)}, or numbers from 0."
            )
        found.append(column)
    return found


def _is_list_of_dicts(x: Any) -> bool:
    return isinstance(x, list | tuple) and bool(x) and all(isinstance(row, Mapping) for row in x)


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


def column_order(x: Any, names: Names, inputs: int) -> list[int]:
    """Where each input stands among a table's own columns."""
    own, labels = input_labels(table_names(x)), input_labels(names)
    with quietly():
        return label_order(own, labels, "x") if len(own) == len(labels) == inputs else list(range(inputs))


def warn_of_counters(x: Float[np.ndarray, "runs inputs"], names: Names, what: str) -> None:
    """Every column is an input, so name one that only numbers the runs."""
    labels = input_labels(names)
    for k, column in enumerate(x.T):
        name = labels[k] if k < len(labels) else ""
        if names.kind(k) is None and counts_runs(name, column, alone=x.shape[1] == 1):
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
    arrays, categories = {}, names.categories
    for k, (label, column) in enumerate(zip(labels, columns, strict=True)):
        name, category = f"{what}[{label!r}]", categories.get(k)
        arrays[label] = as_real(column if category is None else category.encoded(column, name), name)
    shapes = {label: array.shape for label, array in arrays.items()}
    lengths = set(shapes.values()) - {()}
    if len(lengths) > 1 or any(len(shape) > 1 for shape in lengths):
        raise ValueError(f"{what} has inputs of the shapes {shapes}; pass numbers, or vectors of one length.")
    xp, shape = namespace(list(arrays.values())), next(iter(lengths), ())
    return xp.stack([xp.broadcast_to(array.astype(float), shape) for array in arrays.values()], axis=-1)


def input_columns(x: Any, names: Names, what: str) -> list[Any]:
    """The columns of some runs in the order of `names`, each with its own type. What is no table has none."""
    if _is_list_of_dicts(x):
        return list(zip(*(input_columns(row, names, what) for row in x), strict=True))
    if (columns := by_name(x, names, what)) is not None:
        return columns
    if hasattr(x, "columns") and hasattr(x, "to_numpy"):
        order = column_order(x, names, len(x.columns))
        return [x.iloc[:, k] if hasattr(x, "iloc") else x[x.columns[k]].to_numpy() for k in order]
    if is_pandas(x):
        return [x]
    if is_traced(x) or not (isinstance(x, list | tuple) or hasattr(x, "shape")):
        return []
    table = _entries(arranged(x, names, what))
    return [table] if table.ndim == 1 else list(table.T) if table.ndim == 2 else []


def _entries(x: Any) -> np.ndarray:
    """NumPy would make text of all the numbers in a list that has any text."""
    if not isinstance(x, list | tuple):
        return np.asanyarray(on_host(x) if isinstance(x, jax.Array) else x)
    try:
        return np.array(x, object)
    except ValueError:  # Its rows have shapes that do not fit together, which a later check names.
        return np.empty((), object)


def _coded(x: Any, names: Names, what: str) -> Any:
    """With codes for the labels. A table of the wrong shape is left to the check that says so."""
    if not names.categories or is_traced(x):
        return x
    table = _entries(x)
    if len(names.kinds) == 1:
        return names.categories[0].encoded(table, what)
    if table.ndim not in (1, 2) or table.shape[-1] != len(names.kinds):
        return x
    return _stacked([table[..., k] for k in range(len(names.kinds))], names, what)


def with_labels(x: Float[np.ndarray, "*m inputs"], names: Names) -> np.ndarray:
    """Inputs for the user. If a category has text, they are objects, with labels for its codes."""
    if not any(category.has_text for category in names.categories.values()):
        return x
    table = x.astype(object)
    for k, category in names.categories.items():
        table[..., k] = category.decoded(x[..., k])
    return table


def arranged_inputs(x: Any, names: Names, what: str) -> Any:
    """Inputs in the order of `names`, with codes for labels. A vector of the only input has no columns to match."""
    labels = input_labels(names)
    if _is_list_of_dicts(x):
        return [arranged_inputs(row, names, what) for row in x]
    if (columns := by_name(x, names, what)) is not None:
        table = _stacked(columns, names, what)
        return table[0] if isinstance(x, Mapping) and table.shape == (1,) else table
    if len(labels) == 1 and np.ndim(x) < 2:
        return _coded(x, names, what)
    if labels and hasattr(x, "columns") and len(x.columns) != len(labels) and names_of(x).any():
        _places(x.columns, labels, what)
    return _coded(arranged(x, names, what), names, what)
