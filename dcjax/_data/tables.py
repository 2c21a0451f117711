"""Inputs that have names: the columns of a data frame, the keys of a dict, or the variables of a Dataset."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dcjax._data.names import Labels, Names, names_of
from dcjax._data.xarrays import is_dataset
from dcjax._runtime.reporting import warn

ID_NAME = re.compile(r"(.*[_ ])?(id|index|run|case|sample)([_ ]?(no|nr|number))?|Unnamed: \d+", re.IGNORECASE)


def input_labels(names: Names) -> Labels:
    """The inputs' names, or none."""
    return next(iter(names.labels), None) or ()


def input_name(names: Names, column: Any) -> str:
    """For a message."""
    labels = input_labels(names)
    return f"input {labels[column]!r}" if column < len(labels) else f"input {column}"


def table_names(x: Any) -> Names:
    """Of the columns of a table of inputs."""
    if isinstance(x, Mapping):
        return Names((None,), (tuple(map(str, x)),))
    return names_of(x).without_runs()


def check_frame(x: Any, what: str, warn_of_ids: bool) -> None:
    """Every column of a data frame is an input, so name one that holds text or that only numbers the runs."""
    for name, column in x.items() if hasattr(x, "columns") and hasattr(x, "iloc") else ():
        for run, value in enumerate(column if column.dtype.kind == "O" else ()):
            if isinstance(value, str):
                raise TypeError(
                    f"{what} holds {value!r} in run {run}, column {name!r}; convert it to real numbers, or remove it."
                )
        if warn_of_ids and column.dtype.kind in "iu" and column.is_unique and ID_NAME.fullmatch(str(name)):
            warn(f"{what} has a column {name!r} that seems to number the runs. It counts as an input, so drop it.")


def require_names(given: Iterable[Any], labels: Labels, what: str) -> None:
    """Raise unless these are the inputs' names, in any order."""
    given = list(map(str, given))
    if not labels:
        raise ValueError(
            f"{what} gives inputs by name, and the model's have none; pass them in order, or fit to a data frame."
        )
    faults = [f"lacks {missing}"] if (missing := [name for name in labels if name not in given]) else []
    faults += [f"has the unknown {unknown}"] if (unknown := [name for name in given if name not in labels]) else []
    if faults:
        raise ValueError(f"{what} {' and '.join(faults)}; pass exactly the inputs {list(labels)}.")


def by_name(values: Any, names: Names, what: str) -> list[Any]:
    """A dict's or a Dataset's entries, in the order of the inputs. A Dataset may hold them as coordinates."""
    labels = input_labels(names)
    entries = {str(name): values[name] for name in values}
    if is_dataset(values):
        entries |= {name: values[name] for name in labels if name in values.coords}
    require_names(entries, labels, what)
    return [entries[name] for name in labels]


def check_columns(columns: list[Any], names: Names, what: str) -> tuple[int, ...]:
    """The shape that the columns share: each is one number, or one for each point."""
    shapes = {name: np.shape(column) for name, column in zip(input_labels(names), columns, strict=True)}
    lengths = set(shapes.values()) - {()}
    if len(lengths) > 1 or any(len(shape) > 1 for shape in lengths):
        raise ValueError(f"{what} has inputs of the shapes {shapes}; pass numbers, or vectors of one length.")
    return next(iter(lengths), ())
