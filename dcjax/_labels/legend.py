"""What the cells of a level's field mean: its variables, dimensions, coordinates and units. It needs no xarray."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from dcjax._inputs.names import NO_NAMES, Labels, Names

# Booleans, numbers, times and text.
COORDINATE_KINDS = "biufMmU"
# Of the dates in a calendar that NumPy lacks.
DATE_UNITS = "microseconds since 1970-01-01"
SPATIAL_NAME = re.compile(
    r"(.*_)?(x|y|z|r|lat|lon|latitude|longitude|easting|northing)(_.*|cell|vertex)?", re.IGNORECASE
)
# CF marks a position by its units or by its standard name.
SPATIAL_MARK = re.compile(
    r"degrees?_?(north|east|n|e)|(grid_)?l(at|ong)itude|projection_[xy]_coordinate", re.IGNORECASE
)
NumericAttrs = dict[str, tuple[str, tuple[float, ...]]]
"""Attributes that are numbers: the NumPy type and the values of each."""


def is_marked_as_position(attrs: Mapping[Any, Any]) -> bool:
    """Whether these are the attributes of one, by the CF conventions."""
    return "axis" in attrs or any(SPATIAL_MARK.fullmatch(str(attrs.get(key))) for key in ("units", "standard_name"))


class Variable(NamedTuple):
    """One named array of a run."""

    name: str | None
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, str]
    numeric: NumericAttrs = {}

    @property
    def measures(self) -> list[str]:
        """The names of the coordinates that hold its cells' lengths, areas or volumes."""
        return re.findall(r":\s*(\S+)", self.attrs.get("cell_measures", ""))


class Coordinate(NamedTuple):
    """Values along some dimensions that are the same in every run."""

    name: str
    dims: tuple[str, ...]
    values: Shaped[np.ndarray, "*shape"]
    attrs: dict[str, str]
    calendar: str | None = None
    """If there is one, the values are dates in `DATE_UNITS`."""
    numeric: NumericAttrs = {}

    @property
    def numbers(self) -> Float[np.ndarray, "*shape"]:
        """The values, with times in seconds."""
        kind = self.values.dtype.kind
        if kind in "Mm":
            durations = self.values - np.datetime64(0, "s") if kind == "M" else self.values
            return durations / np.timedelta64(1, "s")
        return self.values / 1e6 if self.calendar else self.values.astype(float)

    @property
    def is_whole(self) -> bool:
        """Whether these are integers without a unit, which may number the cells and not place them."""
        return self.values.dtype.kind in "iu" and not self.calendar and "units" not in self.attrs

    @property
    def only_counts(self) -> bool:
        """Whether it counts from zero or one, which says nothing of where the cells lie."""
        return self.is_whole and self._counts

    @property
    def _counts(self) -> bool:
        is_bare = self.values.dtype.kind in "iuf" and "units" not in self.attrs
        return is_bare and self.values.flat[0] in (0, 1) and bool((np.diff(self.values) == 1).all())

    @property
    def is_spatial(self) -> bool:
        """Whether its name or its attributes make it a position in space."""
        return is_marked_as_position(self.attrs) or bool(SPATIAL_NAME.fullmatch(self.name))

    @property
    def is_finite(self) -> bool:
        """Whether it has a number or a time everywhere."""
        return self.values.dtype.kind in "iufMm" and self.values.size > 0 and bool(np.isfinite(self.numbers).all())


def caption(named: Variable | Coordinate) -> str:
    """The name with its unit, for an axis or a report."""
    name, units = named.attrs.get("long_name", named.name or ""), named.attrs.get("units")
    return f"{name} ({units})".strip() if units else name


@dataclass(frozen=True, eq=False)
class Legend:
    """Several variables of one shape are stacked along the field's first axis. `joined` ones lie flat, end to end."""

    run: str
    """The dimension of the runs."""
    variables: tuple[Variable, ...]
    coordinates: tuple[Coordinate, ...]
    dataset: bool = False
    joined: bool = False

    @cached_property
    def digest(self) -> bytes:
        """A hash of the contents."""
        digest = hashlib.blake2b(repr((self.run, self.variables, self.dataset, self.joined)).encode())
        for one in self.coordinates:
            digest.update(
                repr((one.name, one.dims, one.attrs, one.numeric, one.calendar, one.values.dtype.str)).encode()
            )
            digest.update(one.values.tobytes())
        return digest.digest()

    @property
    def stacked(self) -> bool:
        """Whether the field's first axis runs over the variables."""
        return len(self.variables) > 1 and not self.joined

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the field."""
        if self.joined:
            return (sum(prod(one.shape) for one in self.variables),)
        return (len(self.variables), *self.variables[0].shape) if self.stacked else self.variables[0].shape

    @property
    def quantities(self) -> Int[np.ndarray, "*#field"]:
        """The variable that each cell belongs to."""
        indices = np.arange(len(self.variables))
        if self.joined:
            return np.repeat(indices, [prod(one.shape) for one in self.variables])
        return indices.reshape([-1 if axis == 0 else 1 for axis in range(len(self.shape))])

    @property
    def names(self) -> Names:
        """Of the field's axes."""
        if self.joined:
            return NO_NAMES
        own = self.names_of(self.variables[0])
        if not self.stacked:
            return own
        return Names(("variable", *own.dims), (tuple(str(one.name) for one in self.variables), *own.labels))

    def names_of(self, variable: Variable) -> Names:
        """Of one variable's axes."""
        return Names(variable.dims, tuple(map(self.labels, variable.dims)))

    def index(self, dim: str) -> Coordinate | None:
        """The coordinate that bears a dimension's name."""
        return next((one for one in self.coordinates if one.name == dim and one.dims == (dim,)), None)

    @property
    def axis_names(self) -> set[str]:
        """Those of its dimensions and its coordinates."""
        dims = [one.dims for one in self.variables] + [one.dims for one in self.coordinates]
        return {one.name for one in self.coordinates}.union(*dims)

    def labels(self, dim: str) -> Labels | None:
        """The names of a dimension's entries."""
        index = self.index(dim)
        return tuple(index.values.tolist()) if index is not None and index.values.dtype.kind == "U" else None

    def named(self, name: str | None) -> Coordinate | None:
        """The coordinate of this name."""
        return next((one for one in self.coordinates if one.name == name), None)

    def locating(self, dim: str) -> list[Coordinate]:
        """The coordinates that tell a dimension's entries apart: its own, or such as x, y and z along its nodes."""
        sizes = {name for variable in self.variables for name in variable.measures}
        along = [one for one in self.coordinates if one.dims == (dim,) and one.name not in sizes and one.is_finite]
        own, others = [one for one in along if one.name == dim], [one for one in along if one.name != dim]
        choices = (
            [one for one in own if not one.is_whole],
            [one for one in others if one.is_spatial],
            [one for one in others if not one.is_whole],
            own,
        )
        found = next((choice for choice in choices if any(np.ptp(one.numbers) > 0 for one in choice)), [])
        return sorted(found, key=lambda one: one.name)

    def placing(self, dim: str) -> list[Coordinate]:
        """Those of them that are surely positions, between which one may interpolate."""
        found = self.locating(dim)
        # A plane mesh is often stored with a third coordinate of zero.
        widest = max((np.ptp(one.numbers) for one in found), default=0)
        found = [one for one in found if np.ptp(one.numbers) > 1e-12 * widest]
        if len(found) < 2 or all(one.is_spatial for one in found):
            return found
        return [own] if (own := self.index(dim)) and own.is_finite and np.ptp(own.numbers) > 0 else []

    @cached_property
    def places(self) -> dict[tuple[str, ...], list[Coordinate]]:
        """For each dimension that has them, or for those of a curvilinear grid together, the locating coordinates."""
        dims = dict.fromkeys(dim for variable in self.variables for dim in variable.dims)
        lines = {dim: self.locating(dim) for dim in dims if self.labels(dim) is None}
        free = {
            dim
            for dim, found in lines.items()
            if all((one.is_whole or one._counts) and one.name == dim for one in found)
        }
        places: dict[tuple[str, ...], list[Coordinate]] = {}
        for one in sorted(self.coordinates, key=lambda one: (-len(one.dims), one.name)):
            if one.dims in places and one.is_spatial and one.is_finite:
                places[one.dims].append(one)
            elif len(one.dims) > 1 and set(one.dims) <= free and one.is_spatial and one.is_finite:
                places[one.dims], free = [one], free - set(one.dims)
        curvilinear = {dim for group in places for dim in group}
        return places | {(dim,): found for dim, found in lines.items() if found and dim not in curvilinear}

    def split(self, fields: Shaped[Any, "*batch_and_field"]) -> list[Any]:
        """Each variable's part of some fields, as views."""
        batch = fields.shape[: fields.ndim - len(self.shape)]
        if self.stacked:
            return [fields[(*(slice(None) for _ in batch), k, ...)] for k in range(len(self.variables))]
        if not self.joined:
            return [fields]
        ends = np.cumsum([prod(one.shape) for one in self.variables])
        return [
            fields[..., end - prod(one.shape) : end].reshape((*batch, *one.shape))
            for one, end in zip(self.variables, ends, strict=True)
        ]

    def same_cells(self, other: "Legend") -> bool:
        """Whether the two have one shape and the same coordinates."""
        own, others = ({one.name: one.values for one in legend.coordinates} for legend in (self, other))
        shared = own.keys() & others.keys()
        return self.shape == other.shape and all(np.array_equal(own[name], others[name]) for name in shared)


def bare_legend(shape: tuple[int, ...], names: Names = NO_NAMES, axes: tuple[Any, ...] = ()) -> Legend:
    """For a field that was no xarray: from what names it had, and the positions along its axes."""
    if len(names.dims) != len(shape):
        names = Names((None,) * len(shape), (None,) * len(shape))
    dims = tuple(dim or f"dim_{axis}" for axis, dim in enumerate(names.dims))
    coordinates = []
    for axis, (dim, labels) in enumerate(zip(dims, names.labels, strict=True)):
        points = axes[axis] if len(axes) == len(shape) else None
        if labels is not None:
            coordinates.append(Coordinate(dim, (dim,), np.array(labels), {}))
        elif points is not None and points.shape[1] == 1:
            coordinates.append(Coordinate(dim, (dim,), points[:, 0], {}))
        elif points is not None:
            coordinates += [Coordinate(f"{dim}_{x}", (dim,), own, {}) for x, own in zip("xyz", points.T, strict=False)]
    return Legend("run", (Variable(None, dims, shape, {}),), tuple(coordinates))
