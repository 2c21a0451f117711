"""Positions and quantities from the levels' legends, for a fit that is told neither."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Int

from dcjax._labels.cells import compare_cells
from dcjax._labels.conventions import positions_beside, role_of
from dcjax._labels.legend import Coordinate, Legend
from dcjax._labels.units import units_differ
from dcjax._meshes.meshes import FieldMesh, Points, plain_mesh
from dcjax._runtime.reporting import warn

# A cheap level that spans less than this share of a higher one's range is taken to measure it differently.
LEAST_OVERLAP = 0.1
Axes = tuple[Points | None, ...]


def _beside(own: list[Coordinate], highest: list[Coordinate]) -> Points | str:
    """A level's positions along an axis on the scale of the highest level's, or why the two cannot be compared."""
    if len(own) != len(highest):
        return f"has the coordinates {[one.name for one in own]} in place of {[one.name for one in highest]}"
    columns = []
    for one, other in zip(own, highest, strict=True):
        values, wanted = positions_beside(other, one), positions_beside(other, other)
        units = [each.attrs.get("units") for each in (one, other)]
        if values is None or wanted is None:
            return f"has {one.name} in {units[0]}, which cftime cannot convert, not in {units[1] or 'dates'}"
        low, high = wanted.min(), wanted.max()
        overlap = (min(values.max(), high) - max(values.min(), low)) / (high - low)
        # Two spellings of one unit span the same range.
        alike = (
            role_of(one) == role_of(other) == "date"
            or not units_differ(*units)
            or 0.7 < np.ptp(values) / (high - low) * overlap < 1.4
        )
        if not alike:
            return f"has {one.name} in {units[0]}, not in {units[1]}"
        if overlap < LEAST_OVERLAP or np.sum((values >= low) & (values <= high)) < 2:
            return f"has {one.name} from {values.min():.4g} to {values.max():.4g}, not from {low:.4g} to {high:.4g}"
        columns.append(values)
    return np.stack(columns, axis=1)


def _along_axis(placings: dict[int, list[Coordinate]]) -> dict[int, Points]:
    """The positions of the levels that have coordinates along one axis."""
    if all(len(columns) == 1 and columns[0].only_counts for columns in placings.values()):
        return {}
    highest, found = max(placings), {}
    for f, columns in placings.items():
        if isinstance(points := _beside(columns, placings[highest]), str):
            warn(
                f"ys[{f}] {points} as ys[{highest}] does, so both are taken to be evenly spaced over one range. "
                "Give the levels the same coordinates and units, or pass coords."
            )
        else:
            found[f] = points
    return found


def _by_top_index(legend: Legend | None, top: Legend | None) -> dict[str, Int[np.ndarray, " cells"]]:
    """Each cell's index in the top level, along the axes without positions that hold its cells in another order.

    Such are the axes of a curvilinear grid.
    """
    if legend is None or top is None or legend is top:
        return {}
    places = {dims: found for dims, found in top.places.items() if len(dims) > 1 or not top.placing(dims[0])}
    moves = compare_cells(legend, top, places, {dim: dim for dim in legend.axis_names}).moves
    return {dim: np.argsort(order) for dim, order in moves.items()}


def _positions(legends: Sequence[Legend | None]) -> list[dict[str | None, Axes]]:
    """For each level, along the axes of each joined variable, or under None along those that its variables share."""
    placings: dict[Any, dict[int, list[Coordinate]]] = defaultdict(dict)
    dims: list[dict[str | None, tuple[str, ...]]] = []
    for f, legend in enumerate(legends):
        dims.append({one.name if legend.joined else None: one.dims for one in legend.variables} if legend else {})
        for name, own in dims[f].items():
            for axis, dim in enumerate(own):
                if legend and (columns := legend.placing(dim)):
                    placings[name, len(own), axis][f] = columns
    found = defaultdict(dict, {key: _along_axis(levels) for key, levels in placings.items()})
    for f, legend in enumerate(legends):
        indices = _by_top_index(legend, legends[-1])
        for name, own in dims[f].items():
            for axis in (axis for axis, dim in enumerate(own) if dim in indices):
                index = indices[own[axis]][:, None].astype(float)
                found[name, len(own), axis] |= {f: index, len(legends) - 1: np.sort(index, axis=0)}
    return [
        {name: tuple(found[name, len(own), axis].get(f) for axis in range(len(own))) for name, own in level.items()}
        for f, level in enumerate(dims)
    ]


def with_positions(meshes: Sequence[FieldMesh], legends: Sequence[Legend | None]) -> list[FieldMesh]:
    """The meshes, with positions along their axes or with a part for each joined variable."""
    placed = []
    for mesh, legend, axes in zip(meshes, legends, _positions(legends), strict=True):
        if legend is not None and legend.joined:
            parts = {str(one.name): replace(plain_mesh(one.shape), axes=axes[one.name]) for one in legend.variables}
            mesh = replace(mesh, parts=parts)
        elif legend is not None:
            mesh = replace(mesh, axes=(None, *axes[None]) if legend.stacked else axes[None])
        placed.append(mesh)
    return placed


def with_quantities(meshes: Sequence[FieldMesh], legends: Sequence[Legend | None]) -> list[FieldMesh]:
    """The meshes, with each variable as a quantity."""
    return [
        mesh if legend is None else replace(mesh, quantities=legend.quantities)
        for mesh, legend in zip(meshes, legends, strict=True)
    ]
