"""Puts an xarray's cells in the order of another's, by their coordinates: for runs, weights, readings and scores."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from dcjax._inputs.rows import is_pandas
from dcjax._labels.conventions import longitude_turn, on_scale_of, role_of
from dcjax._labels.legend import Coordinate, Legend
from dcjax._labels.matching import Match, Points, match_cells
from dcjax._labels.units import units_differ
from dcjax._labels.xarrays import legend_in, legend_in_table, with_cf_coordinates
from dcjax._runtime.reporting import warn
from dcjax._runtime.stored import is_dataset, is_labelled

Places = Mapping[tuple[str, ...], list[Coordinate]]
"""As in `Legend.places`."""


class Ordering(NamedTuple):
    """What puts some cells in the wanted order, as far as their coordinates tell."""

    moves: dict[Any, Int[np.ndarray, " _"]]
    """The order along each dimension that needs another."""
    matched: list[Coordinate]
    """The wanted coordinates that they agree with."""
    difference: str | None
    """How others differ."""
    is_misleading: bool
    """Whether they do so at the right sizes, which would pass unnoticed, and neither side merely counts."""


class _Comparison(NamedTuple):
    match: Match
    wanted: list[Coordinate]
    with_counter: bool
    shape: tuple[int, ...]


def _points(coordinates: list[Coordinate], references: list[Coordinate]) -> Points | None:
    columns = [column.ravel() for column in map(on_scale_of, references, coordinates) if column is not None]
    return np.stack(columns, axis=1) if len(columns) == len(coordinates) else None


def _match(own: list[Coordinate], wanted: list[Coordinate]) -> Match:
    names, shapes = ", ".join(one.name for one in own), (own[0].values.shape, wanted[0].values.shape)
    here, there = _points(own, wanted), _points(wanted, wanted)
    if here is None or there is None:
        return Match(np.arange(0), f"has {names} since another epoch, or in a calendar that cftime cannot convert")
    for one, other in zip(own, wanted, strict=True):
        if role_of(other) is None and units_differ(*(units := (one.attrs.get("units"), other.attrs.get("units")))):
            return Match(np.arange(0), f"has {one.name} in {units[0]}, not in {units[1]}")
    match = match_cells(here, there, list(map(longitude_turn, wanted)), f"values of {names}")
    if match.difference is None and shapes[0] != shapes[1]:
        return Match(match.index, f"has {names} in the shape {shapes[0]}, not {shapes[1]}")
    return match


def _counterparts(own: Legend, dims: tuple[str, ...], wanted: list[Coordinate]) -> tuple[list[Coordinate], ...]:
    """The coordinates to compare, of each side: those of the same names, or else as many that play the same part."""
    varying = [one for one in wanted if np.ptp(one.numbers) > 0]
    alike = {one.name: one for one in own.coordinates if set(one.dims) == set(dims) and one.is_finite}
    if varying and all(one.name in alike for one in varying):
        wanted = [one for one in wanted if one.name in alike]
        found = [alike[one.name] for one in wanted]
        return [one._replace(values=one.values.transpose([*map(one.dims.index, dims)])) for one in found], wanted
    found = [one for one in own.places.get(dims, []) if np.ptp(one.numbers) > 0]
    are_positions = all(one.is_spatial or one.name in one.dims and not one.is_whole for one in found + varying)
    return (found, varying) if are_positions and len(found) == len(varying) else ([], [])


def _along_axes(match: Match, shape: tuple[int, ...]) -> list[Int[np.ndarray, " _"]] | None:
    """The order along each axis of a grid that amounts to the match, if there is one."""
    indices = np.unravel_index(match.index.reshape(shape), shape)
    orders = [np.moveaxis(index, axis, 0).reshape(shape[axis], -1)[:, 0] for axis, index in enumerate(indices)]
    return orders if np.array_equal(np.ravel_multi_index(np.ix_(*orders), shape).ravel(), match.index) else None


def _best_match(own: Legend, dims: tuple[str, ...], choices: list[list[Coordinate]]) -> _Comparison | None:
    """By the first choice of coordinates that both sides have. Labels may overrule values that are no positions."""
    failed = None
    for choice in choices:
        here, there = _counterparts(own, dims, choice)
        counters = sum(len(side) == 1 and side[0].only_counts for side in (here, there))
        if not here or counters == 2:
            continue
        found = _Comparison(_match(here, there), there, counters > 0, here[0].values.shape)
        if found.match.difference is None or any(one.is_spatial for one in there):
            return found
        failed = failed or found
    return failed


def _partners(values: Any, legend: Legend) -> dict[str, Any]:
    """The xarray's dimension for each of the legend's: its namesake, or else the one in its place."""
    wanted = () if is_dataset(values) else legend.variables[0].dims
    in_place = dict(zip(wanted[::-1], list(values.dims)[::-1], strict=False))
    return {dim: own for dim, own in in_place.items() if own not in wanted} | {str(dim): dim for dim in values.dims}


def compare_cells(own: Legend, wanted: Legend, places: Places, partners: Mapping[str, Any]) -> Ordering:
    """How to put some cells in the order of the wanted places. `partners` has the own dimension for each wanted one."""
    moves, matched, differences, is_misleading = dict[Any, np.ndarray](), list[Coordinate](), [], False
    for dims, coordinates in places.items():
        if not all(dim in partners for dim in dims):
            continue
        index = wanted.index(dims[0]) if len(dims) == 1 else None
        choices = [coordinates, [index]] if index and index.is_finite and index.is_whole else [coordinates]
        if (found := _best_match(own, tuple(str(partners[dim]) for dim in dims), choices)) is None:
            continue
        match, shape = found.match, coordinates[0].values.shape
        if match.difference is None and (orders := _along_axes(match, shape)) is not None:
            moves |= {} if match.in_order else {partners[dim]: order for dim, order in zip(dims, orders, strict=True)}
            matched += found.wanted
        else:
            differences.append(match.difference or f"has its grid of {', '.join(dims)} laid out in another way")
            is_misleading |= not found.with_counter and found.shape == shape
    return Ordering(moves, matched, next(iter(differences), None), is_misleading)


def ordering_of(values: Any, legend: Legend, places: Places | None = None) -> Ordering:
    """Of an xarray's cells against a legend's. Other `places` may stand in for the legend's own."""
    places = legend.places if places is None else places
    return compare_cells(legend_in(values), legend, places, _partners(values, legend))


def _with_dims_of(legend: Legend, values: Any) -> Any:
    """With a latitude, a longitude or a date under the legend's name for it, as `lat` for `latitude`."""

    def strangers(some: Legend, other: Legend) -> dict[str | None, str]:
        indexes = [one for one in some.coordinates if one.dims == (one.name,) and one.is_finite]
        return {role_of(one): one.name for one in indexes if one.name not in other.axis_names}

    own = legend_in(values)
    spare, wanted = strangers(own, legend), strangers(legend, own)
    renames = {name: wanted[role] for role, name in spare.items() if role and role in wanted}
    return values.rename(renames) if renames else values


def on_cells(values: Any, legend: Legend, what: str, places: Places | None = None) -> Any:
    """Fields with their cells in a legend's order. Coordinates that differ get a warning."""
    if isinstance(values, list | tuple) and values and all(is_labelled(one) or is_pandas(one) for one in values):
        return [on_cells(one, legend, what, places) for one in values]
    if is_pandas(values):
        dims = ("", "", *legend.variables[0].dims)[-values.ndim :]
        ordering = compare_cells(legend_in_table(values, dims), legend, legend.places, {dim: dim for dim in dims})
        values = values.iloc[tuple(ordering.moves.get(dim, slice(None)) for dim in dims)]
    elif is_labelled(values):
        if is_dataset(values):
            values = with_cf_coordinates(values.set_coords([name for name in values if legend.named(str(name))]))
            # A model in a file of version 2 may emulate what describes the cells.
            values = values.reset_coords([one.name for one in legend.variables if one.name in values.coords])
        values = _with_dims_of(legend, values)
        ordering = ordering_of(values, legend, places)
        values = values.isel(ordering.moves)
    else:
        return values
    if ordering.is_misleading:
        warn(
            f"{what} does not lie on the same cells: it {ordering.difference}. It is taken by position. Interpolate it "
            "to the field's coordinates, or drop its own if the positions do correspond."
        )
    return values


def at_sensors(values: Any, legend: Legend, cells: Sequence[Any], what: str) -> Any:
    """A DataArray with one value for each of these cells, in their order if it has the field's coordinates."""
    if not is_labelled(values) or is_dataset(values) or values.ndim != 1 or legend.joined:
        return values
    dims, own = legend.variables[0].dims, (str(values.dims[0]),)
    index = dict(zip(dims, cells[len(cells) - len(dims) :], strict=True))
    positions = [
        one._replace(dims=own, values=one.values[tuple(np.asarray(index[dim]) for dim in group)])
        for group, found in legend.places.items()
        for one in found
    ]
    return on_cells(values, legend, what, {own: positions} if positions else {})
