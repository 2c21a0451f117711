"""Matching a table's columns and an xarray's dimensions by name."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from dcjax._inputs.kinds import Category, Kind
from dcjax._inputs.records import is_named_tuple, record_columns, without_records
from dcjax._runtime.arrays import is_traced, namespace
from dcjax._runtime.reporting import warn
from dcjax._runtime.stored import is_xarray

Labels = tuple[str, ...]


class Names(NamedTuple):
    """For each axis, its name and the names of its entries, where there are any. Numbers are not names."""

    dims: tuple[str | None, ...] = ()
    labels: tuple[Labels | None, ...] = ()
    kinds: tuple[Kind, ...] = ()
    """Of a table's inputs, unless all are plain numbers."""

    def kind(self, column: int) -> Kind:
        """Of one input."""
        return self.kinds[column] if self.kinds else None

    @property
    def categories(self) -> dict[int, Category]:
        """By their columns."""
        return {column: kind for column, kind in enumerate(self.kinds) if isinstance(kind, Category)}

    def are_plain(self, inputs: int) -> Bool[np.ndarray, " inputs"]:
        """Which of this many inputs are plain numbers."""
        return np.array([self.kind(column) is None for column in range(inputs)])

    def are_categories(self, inputs: int) -> Bool[np.ndarray, " inputs"]:
        """Which of this many inputs are categories."""
        return np.array([isinstance(self.kind(column), Category) for column in range(inputs)])

    def without_runs(self) -> "Names":
        """The names of all axes but the first."""
        rest = Names(self.dims[1:], self.labels[1:])
        return rest if rest.any() else NO_NAMES

    def any(self) -> bool:
        """Whether anything has a name."""
        return any(self.dims) or any(self.labels)


NO_NAMES = Names()


class Arrangement(NamedTuple):
    """A new order for the axes, and then for the entries along each. `None` leaves the entries alone."""

    axes: tuple[int, ...] = ()
    entries: tuple[list[int] | None, ...] = ()

    def apply(self, values: Any) -> Any:
        """The values in that order. An xarray keeps its names, and stays on disk if it is there."""
        if self.axes == tuple(range(len(self.axes))) and not any(self.entries):
            return values
        if is_xarray(values):
            values = values.transpose(*(values.dims[axis] for axis in self.axes))
        elif is_traced(values):
            values = namespace(values).asarray(values).transpose(self.axes)
        else:
            values = np.transpose(np.asanyarray(without_records(values)), self.axes)
        for axis, entries in enumerate(self.entries):
            if entries:
                values = values[(slice(None),) * axis + (entries,)]
        return values


def _labels(index: Any) -> Labels | None:
    if index is None or not len(index) or not all(isinstance(label, str) for label in index):
        return None
    return tuple(map(str, index))


def names_of(values: Any) -> Names:
    """The names of an xarray, a table or a series, or of a list of them. Anything else has none."""
    if is_named_tuple(values) and not any(map(np.ndim, values)):
        return Names((None,), (values._fields,))
    if isinstance(values, list | tuple):
        row = names_of(values[0]) if values else NO_NAMES
        return Names((None, *row.dims), (None, *row.labels)) if row.any() else NO_NAMES
    if is_xarray(values):
        # xarray makes up dim_0, dim_1, … where the user gave no names.
        dims = tuple(dim if isinstance(dim, str) and not re.fullmatch(r"dim_\d+", dim) else None for dim in values.dims)
        return Names(dims, tuple(_labels(getattr(values, "indexes", {}).get(dim)) for dim in values.dims))
    if columns := record_columns(values):
        rows = (None,) * np.ndim(next(iter(columns.values())))
        return Names((*rows, None), (*rows, tuple(columns)))
    if hasattr(values, "columns") and hasattr(values, "to_numpy"):
        return Names((None, None), (None, _labels(values.columns)))
    if hasattr(values, "iloc"):
        return Names((None,), (_labels(values.index),))
    return NO_NAMES


def _shown(names: tuple) -> str:
    return "(" + ", ".join(map(str, names[:8])) + (", …)" if len(names) > 8 else ")")


def namesakes(own: Labels, wanted: Labels) -> list[int | None]:
    """Where each wanted name stands among some others. Case and surrounding spaces count only where they must."""
    found: list[int | None] = [None] * len(wanted)
    for key in (str, str.strip, lambda label: label.strip().casefold()):
        taken = set(found)
        free = [(key(label), k) for k, label in enumerate(own) if k not in taken]
        missing = [(key(label), k) for k, label in enumerate(wanted) if found[k] is None]
        offered, asked, place = Counter(label for label, _ in free), Counter(label for label, _ in missing), dict(free)
        for label, k in missing:
            if offered[label] == asked[label] == 1:
                found[k] = place[label]
    return found


def label_order(own: Labels, wanted: Labels, what: str) -> list[int]:
    """The order that gives as many names the wanted one. Those without a namesake fill the gaps, with a warning."""
    if own == wanted:
        return list(range(len(own)))
    found = namesakes(own, wanted)
    if None in found and len({re.sub(r"\d+", "", label) for label in own + wanted}) == 1:
        found = [None] * len(wanted)  # In a series that is numbered from 1 and not from 0, x1 is not x1.
    spare = iter(sorted(set(range(len(own))) - set(found)))
    order = [next(spare) if k is None else k for k in found]
    if guesses := tuple(f"{own[order[k]]!r} for {wanted[k]!r}" for k in range(len(own)) if found[k] is None):
        warn(
            f"{what} has the names {_shown(own)} where {_shown(wanted)} are expected, so the unknown ones are taken by "
            f"position {_shown(guesses)}. Rename them to have them matched by name."
        )
    return order


def arrangement(own: Names, wanted: Names, what: str) -> Arrangement:
    """What gives the last axes the wanted order. Names that differ are taken by position, with a warning."""
    leading = len(own.dims) - len(wanted.dims)
    if leading < 0 or not own.any() or not wanted.any():
        return Arrangement()
    axes = list(range(len(own.dims)))
    if all(dim is not None and dim in own.dims for dim in wanted.dims):
        last = [own.dims.index(dim) for dim in wanted.dims]
        axes = [axis for axis in axes if axis not in last] + last
    entries: list[list[int] | None] = [None] * len(axes)
    renamed = False
    for place, (dim, labels) in enumerate(zip(wanted.dims, wanted.labels, strict=True), leading):
        own_dim, own_labels = own.dims[axes[place]], own.labels[axes[place]]
        if labels and own_labels and len(labels) == len(own_labels):
            order = label_order(own_labels, labels, what)
            entries[place] = None if order == sorted(order) else order
        elif dim and own_dim and dim != own_dim:
            renamed = True
    if renamed:
        warn(
            f"{what} has the names {_shown(own.dims[leading:])} where {_shown(wanted.dims)} are expected, so it is "
            "taken by position. Rename them to have them matched by name."
        )
    return Arrangement(tuple(axes), tuple(entries))


def arranged(values: Any, wanted: Names, what: str) -> Any:
    """The values, with their last axes in the wanted order as far as their names tell."""
    own = names_of(values)
    if isinstance(values, list | tuple) and wanted.any() and not (is_named_tuple(values) and len(own.dims) == 1):
        return [arranged(row, wanted, what) for row in values]
    return arrangement(own, wanted, what).apply(values)
