"""Matching data frame columns and xarray dimensions by name."""

import re
from typing import Any, NamedTuple

import numpy as np

from dcjax._data.stored import is_xarray
from dcjax._runtime.reporting import warn

Labels = tuple[str, ...]


class Names(NamedTuple):
    """For each axis, its name and the names of its entries, where there are any. Numbers are not names."""

    dims: tuple[str | None, ...] = ()
    labels: tuple[Labels | None, ...] = ()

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
        else:
            values = np.transpose(np.asanyarray(values), self.axes)
        for axis, entries in enumerate(self.entries):
            if entries:
                values = values[(slice(None),) * axis + (entries,)]
        return values


def _labels(index: Any) -> Labels | None:
    if index is None or not len(index) or not all(isinstance(label, str) for label in index):
        return None
    return tuple(map(str, index))


def names_of(values: Any) -> Names:
    """The names of an xarray, a data frame or a series, or of a list of them. Anything else has none."""
    if isinstance(values, list | tuple):
        row = names_of(values[0]) if values else NO_NAMES
        return Names((None, *row.dims), (None, *row.labels)) if row.any() else NO_NAMES
    if is_xarray(values):
        # xarray makes up dim_0, dim_1, … where the user gave no names.
        dims = tuple(dim if isinstance(dim, str) and not re.fullmatch(r"dim_\d+", dim) else None for dim in values.dims)
        return Names(dims, tuple(_labels(getattr(values, "indexes", {}).get(dim)) for dim in values.dims))
    if hasattr(values, "columns") and hasattr(values, "to_numpy"):
        return Names((None, None), (None, _labels(values.columns)))
    if hasattr(values, "iloc"):
        return Names((None,), (_labels(values.index),))
    return NO_NAMES


def _shown(names: tuple) -> str:
    return "(" + ", ".join(map(str, names[:8])) + (", …)" if len(names) > 8 else ")")


def arrangement(own: Names, wanted: Names, what: str) -> Arrangement:
    """What gives the last axes the wanted order. Names that differ stay where they are, with a warning."""
    leading = len(own.dims) - len(wanted.dims)
    if leading < 0 or not own.any() or not wanted.any():
        return Arrangement()
    axes = list(range(len(own.dims)))
    if all(dim is not None and dim in own.dims for dim in wanted.dims):
        last = [own.dims.index(dim) for dim in wanted.dims]
        axes = [axis for axis in axes if axis not in last] + last
    entries: list[list[int] | None] = [None] * len(axes)
    mismatch: tuple[tuple, tuple] | None = None
    for place, (dim, labels) in enumerate(zip(wanted.dims, wanted.labels, strict=True), leading):
        own_dim, own_labels = own.dims[axes[place]], own.labels[axes[place]]
        if labels and own_labels and len(labels) == len(own_labels):
            if labels == own_labels:
                continue
            if set(labels) == set(own_labels) and len(set(labels)) == len(labels):
                position = {label: index for index, label in enumerate(own_labels)}
                entries[place] = [position[label] for label in labels]
            else:
                mismatch = own_labels, labels
        elif dim and own_dim and dim != own_dim:
            mismatch = own.dims[leading:], wanted.dims
    if mismatch:
        warn(
            f"{what} has the names {_shown(mismatch[0])} where {_shown(mismatch[1])} are expected, so it is taken by "
            "position. Rename them to have them matched by name."
        )
    return Arrangement(tuple(axes), tuple(entries))


def arranged(values: Any, wanted: Names, what: str) -> Any:
    """The values, with their last axes in the wanted order as far as their names tell."""
    if isinstance(values, list | tuple) and wanted.any():
        return [arranged(row, wanted, what) for row in values]
    return arrangement(names_of(values), wanted, what).apply(values)
