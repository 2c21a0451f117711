"""Which row of a table belongs to which run: by their labels where both have some, and otherwise by position."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from dcjax._data.stored import is_dataset, is_labelled
from dcjax._runtime.reporting import warn

BY_POSITION = "Runs are paired with rows by position, so put both in one order."


def is_pandas(values: Any) -> bool:
    """Whether this is a DataFrame or a Series, without importing pandas."""
    return hasattr(values, "iloc") and hasattr(values, "index")


def row_labels(values: Any, dim: Any = None) -> Any:
    """The pandas index of a table's rows, or of an xarray's dimension, which is by default its first."""
    if is_labelled(values):
        return values.indexes.get(next(iter(values.dims), None) if dim is None else dim)
    if isinstance(values, Mapping):
        return next((labels for labels in map(row_labels, values.values()) if labels is not None), None)
    return values.index if is_pandas(values) else None


def _permutation(own: list[Any], wanted: list[Any]) -> Int[np.ndarray, " rows"] | None:
    """Where each wanted label stands, if these are the same distinct labels."""
    place = {label: k for k, label in enumerate(own)}
    if len(place) < len(own) or place.keys() != set(wanted):
        return None
    return np.array([place[label] for label in wanted])


def row_order(own: Any, wanted: Any, both: str) -> Int[np.ndarray, " rows"] | None:
    """The order that gives rows the wanted labels, or None to leave them. It warns where the labels leave a doubt."""
    if own is None or wanted is None or len(own) != len(wanted) or (own := list(own)) == (wanted := list(wanted)):
        return None
    # An index of 0, 1, 2, … is as likely to be pandas' default as the runs' own numbers.
    is_default = list(range(len(own))) in (own, wanted)
    if not is_default and (order := _permutation(own, wanted)) is not None:
        return order
    if Counter(own) == Counter(wanted):
        warn(f"{both} have the same labels for their runs, in different orders. {BY_POSITION}")
    elif not is_default and (shared := set(own) & set(wanted)):
        lone = next(label for label in own + wanted if label not in shared or own.count(label) != wanted.count(label))
        warn(f"{both} differ in the labels of their runs, such as {lone!r}. {BY_POSITION}")
    return None


def in_common_rows(arrays: Sequence[Any], what: str) -> list[Any]:
    """With each Series or DataArray in the order of the first one's index, as a data frame would align them."""
    first, aligned = row_labels(dict(enumerate(arrays))), []
    for values in arrays:
        own = row_labels(values)
        if own is not None and len(own) == len(first) and not own.equals(first):
            if (order := _permutation(list(own), list(first))) is None:
                warn(f"{what} has series with different labels, so they are paired by position. Give them one index.")
            else:
                values = values.iloc[order] if is_pandas(values) else values[order]
        aligned.append(values)
    return aligned


def _held(y: Any, name: Any) -> Any:
    """A variable, a coordinate or an attribute."""
    return y[name] if name in (y.variables if is_dataset(y) else y.coords) else y.attrs.get(name)


def carried(y: Any, run: Any, name: Any) -> np.ndarray | None:
    """The value in each run of something that an xarray, or each of a list of them, holds beside its field."""
    if is_labelled(y):
        values = _held(y, name)
        return np.asarray(values) if getattr(values, "dims", None) == (run,) else None
    if not (isinstance(y, list | tuple) and y and all(map(is_labelled, y))):
        return None
    each = [_held(one, name) for one in y]
    if any(one is None or np.size(one) != 1 for one in each):
        return None
    return np.array([np.ravel(one)[0] for one in each])


def run_labels(y: Any, run: Any, rows: Any) -> Any:
    """Of a level's runs: what it holds under the name of the table's `rows`, or else its own index."""
    if (named := carried(y, run, getattr(rows, "name", None) or run)) is not None:
        return named.tolist() if named.dtype.kind != "M" else row_labels(y, run)
    if isinstance(y, list | tuple) and y and all(is_pandas(one) and one.ndim == 1 for one in y):
        return [one.name for one in y]
    return row_labels(y, run)


def check_run_order(y: Any, run: Any, columns: Mapping[str, np.ndarray], rows: Any, level: int) -> None:
    """Warn if the inputs that the runs carry, or the numbers in their files' names, show another order."""
    for name, column in columns.items():
        own = carried(y, run, name)
        if own is None or own.dtype.kind not in "iuf":
            continue
        if np.allclose(np.sort(own), np.sort(column), 1e-5, 0) and not np.allclose(own, column, 1e-5, 0):
            warn(f"ys[{level}] and xs[{level}] have the values of {name} in different orders. {BY_POSITION}")
            return
    files, counter = carried(y, run, "file"), [] if rows is None else list(rows)
    numbers = [list(map(int, re.findall(r"\d+", str(file)))) for file in (() if files is None else files)]
    if any(list(own) != counter and Counter(own) == Counter(counter) for own in zip(*numbers, strict=False)):
        warn(f"The files of ys[{level}] and the index of xs[{level}] are numbered in different orders. {BY_POSITION}")
