"""How much each cell counts in a sum over the field: its length, area or volume, wherever positions are known."""

import numpy as np
from jaxtyping import Float

from dcjax._data.conventions import FULL_TURN, is_latitude, is_longitude
from dcjax._data.legend import Coordinate, Legend, Variable
from dcjax._data.schema import Schema
from dcjax._uq.volumes import volumes_at, volumes_of_grid

Factors = dict[tuple[str, ...], np.ndarray]
"""The sizes along single dimensions or groups of them. A cell's size is their product."""


def _stated(variable: Variable, legend: Legend) -> Factors:
    """The sizes that the variable names as its `cell_measures`: the volume if there is an area too."""
    found = [one for one in map(legend.named, variable.measures) if one and one.values.dtype.kind in "iuf"]
    usable = [one for one in found if set(one.dims) <= set(variable.dims) and np.nansum(one.values) > 0]
    chosen = max(usable, key=lambda one: len(one.dims), default=None)
    return {} if chosen is None else {chosen.dims: abs(np.nan_to_num(chosen.numbers))}


def _in_space(coordinates: list[Coordinate]) -> Float[np.ndarray, "*grid dimensions"]:
    """A latitude and a longitude become a point on the unit sphere."""
    latitudes, longitudes = (list(filter(kind, coordinates)) for kind in (is_latitude, is_longitude))
    if not (latitudes and longitudes):
        return np.stack([one.numbers for one in coordinates], axis=-1)
    north, east = np.radians(latitudes[0].numbers), np.radians(longitudes[0].numbers)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def _between_bounds(coordinate: Coordinate, legend: Legend) -> Float[np.ndarray, " cells"] | None:
    """The widths of the cells along a line, if their CF bounds are given."""
    bounds = legend.named(coordinate.attrs.get("bounds"))
    if bounds is None or bounds.values.shape != (len(coordinate.values), 2) or not bounds.is_finite:
        return None
    widths = np.ptp(np.sin(np.radians(bounds.numbers)) if is_latitude(coordinate) else bounds.numbers, axis=1)
    if is_longitude(coordinate):
        widths = np.minimum(widths, FULL_TURN - widths)
    return widths if widths.all() else None


def _along(dim: str, points: np.ndarray, legend: Legend) -> Float[np.ndarray, " cells"]:
    columns = legend.placing(dim)
    if len(columns) == 1 and (widths := _between_bounds(columns[0], legend)) is not None:
        return widths
    # Meridians draw together toward the poles.
    latitude = next(filter(is_latitude, columns), None)
    return volumes_at(points) * (1 if latitude is None else np.cos(np.radians(latitude.numbers)))


def _of_variable(
    variable: Variable, axes: tuple[np.ndarray | None, ...], legend: Legend
) -> Float[np.ndarray, "*#shape"]:
    factors, given = _stated(variable, legend), dict(zip(variable.dims, axes, strict=True))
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
        sizes = _relative(_of_variable(legend.variables[0], mesh.axes[legend.stacked :], legend))
        return sizes[None] if legend.stacked else sizes
    each = [_relative(_of_variable(one, mesh.parts[str(one.name)].axes, legend)) for one in legend.variables]
    return np.concatenate(
        [np.broadcast_to(own, one.shape).ravel() for own, one in zip(each, legend.variables, strict=True)]
    )
