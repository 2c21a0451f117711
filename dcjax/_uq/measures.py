"""How much each cell counts in a sum over the field: its length, area or volume, wherever positions are known."""

import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from dcjax._labels.conventions import latitude_turn, longitude_turn
from dcjax._labels.legend import Coordinate, Legend, Variable
from dcjax._meshes.meshes import FieldMesh
from dcjax._meshes.schema import Schema
from dcjax._uq.volumes import volumes_at, volumes_of_grid

DIRECTION = re.compile(r"(t|time|year|day|hour|depth|height|altitude|distance|position|radius)s?", re.IGNORECASE)
Factors = dict[tuple[str, ...], np.ndarray]
"""The sizes along single dimensions or groups of them. A cell's size is their product."""


def _stated(variable: Variable, legend: Legend) -> Factors:
    """The sizes that the variable names as its `cell_measures`: the volume if there is an area too."""
    found = [one for one in map(legend.named, variable.measures) if one and one.values.dtype.kind in "iuf"]
    usable = [one for one in found if set(one.dims) <= set(variable.dims) and np.nansum(one.values) > 0]
    chosen = max(usable, key=lambda one: len(one.dims), default=None)
    return {} if chosen is None else {chosen.dims: abs(np.nan_to_num(chosen.numbers))}


def _radians(coordinates: list[Coordinate], turn_of: Callable[[Coordinate], float | None]) -> np.ndarray | None:
    """The latitude or the longitude among these."""
    return next((one.numbers * (2 * np.pi / turn) for one in coordinates if (turn := turn_of(one))), None)


def _in_space(coordinates: list[Coordinate]) -> Float[np.ndarray, "*grid dimensions"]:
    """A latitude and a longitude become a point on the unit sphere."""
    north, east = _radians(coordinates, latitude_turn), _radians(coordinates, longitude_turn)
    if north is None or east is None:
        return np.stack([one.numbers for one in coordinates], axis=-1)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def _between_bounds(coordinate: Coordinate, legend: Legend) -> Float[np.ndarray, " cells"] | None:
    """The widths of the cells along a line, if their CF bounds are given."""
    bounds = legend.named(coordinate.attrs.get("bounds"))
    if bounds is None or bounds.values.shape != (len(coordinate.values), 2) or not bounds.is_finite:
        return None
    edges = np.sin(bounds.numbers * (2 * np.pi / turn)) if (turn := latitude_turn(coordinate)) else bounds.numbers
    widths = np.ptp(edges, axis=1)
    if turn := longitude_turn(coordinate):
        widths = np.minimum(widths, turn - widths)
    return widths if widths.all() else None


def _are_ids(coordinate: Coordinate) -> bool:
    """Integers without a unit name stations or nodes, unless they are called by a direction."""
    return coordinate.is_whole and not coordinate.is_spatial and not DIRECTION.fullmatch(coordinate.name)


def _along(dim: str, points: np.ndarray, legend: Legend) -> Float[np.ndarray, " cells"]:
    columns = legend.placing(dim)
    if len(columns) == 1 and (widths := _between_bounds(columns[0], legend)) is not None:
        return widths
    if len(columns) == 1 and _are_ids(columns[0]) and np.array_equal(points[:, 0], columns[0].numbers):
        return np.ones(len(points))
    north = _radians(columns, latitude_turn)  # Meridians draw together toward the poles.
    return volumes_at(points) * (1 if north is None else abs(np.cos(north)))


def _of_variable(variable: Variable, mesh: FieldMesh, legend: Legend) -> Float[np.ndarray, "*#shape"]:
    factors, given = _stated(variable, legend), dict(zip(variable.dims, mesh.axes[legend.stacked :], strict=True))
    bodies = zip(variable.dims, mesh.bodies[legend.stacked :], strict=False)
    factors |= {(dim,): body.sizes for dim, body in bodies if body and dim not in set().union(*factors)}
    open_dims = set(variable.dims).difference(*factors)
    for dims, coordinates in legend.places.items():
        if len(dims) > 1 and set(dims) <= open_dims:
            factors[dims], open_dims = volumes_of_grid(_in_space(coordinates)), open_dims - set(dims)
    factors |= {
        (dim,): _along(dim, points, legend) for dim, points in given.items() if dim in open_dims and points is not None
    }
    sizes = np.ones((1,) * len(variable.dims))
    for dims, factor in factors.items():
        in_order = factor.transpose([dims.index(dim) for dim in variable.dims if dim in dims])
        sizes = sizes * np.expand_dims(in_order, [k for k, dim in enumerate(variable.dims) if dim not in dims])
    return sizes


def _relative(sizes: np.ndarray) -> np.ndarray:
    return sizes / sizes.mean() if sizes.any() else np.ones_like(sizes)


def cell_sizes(schema: Schema, legend: Legend) -> Float[np.ndarray, "*#field"]:
    """For the top level, whose legend this is. They average one in each variable, and are all one in a view."""
    mesh = schema.meshes[-1]
    if schema.view:
        return np.ones((1,) * len(legend.shape))
    if len(mesh.axes) != len(mesh.shape):  # The user gave a position for each cell of a field with several axes.
        return np.ones(mesh.shape) if mesh.axes[0] is None else _relative(volumes_at(mesh.axes[0])).reshape(mesh.shape)
    if not legend.joined:
        sizes = _relative(_of_variable(legend.variables[0], mesh, legend))
        return sizes[None] if legend.stacked else sizes
    each = [_relative(_of_variable(one, mesh.parts[str(one.name)], legend)) for one in legend.variables]
    return np.concatenate(
        [np.broadcast_to(own, one.shape).ravel() for own, one in zip(each, legend.variables, strict=True)]
    )
