"""Which row of a table belongs to which run: by their labels where both have some, and otherwise by position."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import PurePath
from typing import Any

import numpy as np
from jaxtyping import Int

from dcjax._runtime.reporting import warn
from dcjax._runtime.stored import is_dataset, is_labelled, is_list_of_xarrays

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


def permutation(own: list[Any], wanted: list[Any]) -> Int[np.ndarray, " rows"] | None:
    """Where each wanted label stands, if these are the same distinct labels."""
    place = {label: k for k, label in enumerate(own)}
    if not len(place) == len(own) == len(wanted) or place.keys() != set(wanted):
        return None
    return np.array([place[label] for label in wanted])


def _spelt_alike(label: Any) -> str:
    """NetCDF gives text as bytes, and a spreadsheet gives 7 as 7.0."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return text.strip().casefold().removesuffix(".0")


def row_order(own: Any, wanted: Any, both: str) -> Int[np.ndarray, " rows"] | None:
    """The order that gives rows the wanted labels, or None to leave them. It warns where the labels leave a doubt."""
    if own is None or wanted is None or len(own) != len(wanted) or list(own) == list(wanted):
        return None
    if set(own) != set(wanted):
        own, wanted = map(_spelt_alike, own), map(_spelt_alike, wanted)
    own, wanted = list(own), list(wanted)
    # A plain count is as likely to be a default as the runs' own numbers.
    counts = [[str(start + k) for k in range(len(own))] for start in (0, 1)]
    is_default = any(list(map(str, labels)) in counts for labels in (own, wanted))
    order = permutation(own, wanted)
    if own == wanted or order is not None and not is_default:
        return order
    if Counter(own) == Counter(wanted):
        remedy = f"{BY_POSITION} If they already are, reset the index."
        warn(f"{both} have the same labels for their runs, in different orders. {remedy}")
    elif not is_default and set(own) & set(wanted):
        lone = next(iter(Counter(own) - Counter(wanted)))
        warn(f"{both} differ in the labels of their runs, such as {lone!r}. {BY_POSITION}")
    return None


def in_common_rows(arrays: Sequence[Any], what: str) -> list[Any]:
    """With each table or DataArray in the order of the first one's index, as a data frame would align them."""
    first, aligned = row_labels(dict(enumerate(arrays))), []
    for values in arrays:
        own = row_labels(values)
        if own is not None and len(own) == len(first) and not own.equals(first):
            if (order := permutation(list(own), list(first))) is None:
                warn(f"{what} has entries with different indexes, so they are paired by position. Give them one index.")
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
    if not is_list_of_xarrays(y):
        return None
    each = [_held(one, name) for one in y]
    if any(one is None or np.size(one) != 1 for one in each):
        return None
    return np.array([np.ravel(one)[0] for one in each])


def _files(y: Any, run: Any) -> list[str]:
    """The file that each run was read from, if that is known."""
    if (files := carried(y, run, "file")) is not None:
        return list(map(str, files))
    is_listed = is_list_of_xarrays(y) and all("source" in one.encoding for one in y)
    return [str(one.encoding["source"]) for one in y] if is_listed else []


def _in_paths(files: list[str], rows: Any) -> list[Any] | None:
    """The rows' labels in the order of the files, if they are the files' names, or those of their folders."""
    labels = {_spelt_alike(label): label for label in (() if rows is None else rows)}
    paths = [PurePath(file) for file in files]
    for names in zip(*((path.stem, *reversed(path.parts)) for path in paths), strict=False):
        if set(map(_spelt_alike, names)) == labels.keys():
            return [labels[_spelt_alike(name)] for name in names]
    return None


def run_labels(y: Any, run: Any, rows: Any) -> Any:
    """Of a level's runs: what it holds under the name of the table's `rows`, or else its own index, or its files."""
    named = carried(y, run, getattr(rows, "name", None) or run or "run")
    if named is not None and named.dtype.kind != "M":
        return named.tolist()
    if isinstance(y, list | tuple) and y and all(is_pandas(one) and one.ndim == 1 for one in y):
        return [one.name for one in y]
    own = row_labels(y, run)
    return _in_paths(_files(y, run), rows) if own is None else own


def _numbers_in(texts: Any) -> list[tuple[int, ...]]:
    """The first whole number in each text, then the second, and so on."""
    return list(zip(*(map(int, re.findall(r"\d+", str(text))) for text in texts), strict=False))


def check_run_order(y: Any, run: Any, columns: Mapping[str, np.ndarray], rows: Any, level: int) -> None:
    """Warn if the inputs that the runs carry, or the numbers in their files' names, show another order."""
    for name, column in columns.items():
        own = carried(y, run, name)
        if own is None or own.dtype.kind not in "iuf":
            continue
        if np.allclose(np.sort(own), np.sort(column), 1e-5, 0) and not np.allclose(own, column, 1e-5, 0):
            warn(f"ys[{level}] and xs[{level}] have the values of {name} in different orders. {BY_POSITION}")
            return
    files = _files(y, run)
    pairs = list(product(_numbers_in(files), _numbers_in(rows))) if files and rows is not None else []
    alike = [own == counter for own, counter in pairs if len(set(own)) > 1 and sorted(own) == sorted(counter)]
    if alike and not any(alike):
        warn(f"The files of ys[{level}] and the index of xs[{level}] are numbered in different orders. {BY_POSITION}")
