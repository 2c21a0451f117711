"""Reading xarrays whose coordinates differ from run to run."""

from collections.abc import Hashable, Sequence
from math import factorial
from typing import Any

import numpy as np

from dcjax._geometry.bodies import Body
from dcjax._geometry.correspondence import Shape, shape_of
from dcjax._geometry.mesh import Mesh
from dcjax._geometry.numbering import numbered_like
from dcjax._inputs.reals import real_array
from dcjax._labels.legend import Coordinate, Legend
from dcjax._labels.matching import Points, match_cells
from dcjax._labels.units import units_differ
from dcjax._labels.xarrays import CELLS, bodies_in, legend_in
from dcjax._meshes.carrying import MESH, Carried, OwnCells, Run
from dcjax._runtime.stored import is_dataset


def xarray_runs(runs: Sequence[Any], level: int) -> list[Run]:
    """Their variables that hold numbers."""

    def variables(run: Any, name: str) -> Run:
        arrays = run.data_vars if is_dataset(run) else {None: run}
        return {
            key: (one.dims, real_array(one.values, name)) for key, one in arrays.items() if one.dtype.kind in "biuf"
        }

    return [variables(run, f"ys[{level}], run {k},") for k, run in enumerate(runs)]


def _placing(legend: Legend, dim: Hashable) -> list[Coordinate]:
    """The positions along a dimension, unless they are dates or may be the numbers of its entries."""
    found = legend.locating(str(dim)) if legend.placing(str(dim)) else []
    are_lengths = all(one.values.dtype.kind in "iuf" and not one.calendar for one in found)
    return found if are_lengths and not all(one.is_whole and not one.is_spatial for one in found) else []


def _shape(run: Any, points: Points, name: str) -> Shape:
    fitting = (numbered_like(body, points) for body in bodies_in(run))
    return shape_of(next((body for body in fitting if body is not None), Mesh(points)), name)


def described_by_coordinates(runs: Sequence[Any], level: int, keys: set[Hashable]) -> OwnCells | None:
    """Along the dimensions whose positions differ, or that have these keys. None if there are none."""
    legends, found = list(map(legend_in, runs)), OwnCells([], {}, {})
    for dim in dict.fromkeys(dim for variable in legends[0].variables for dim in variable.dims):
        columns = [_placing(legend, dim) for legend in legends]
        if not columns[0] or any([one.name for one in own] != [one.name for one in columns[0]] for own in columns):
            continue
        pairs = (pair for own in columns for pair in zip(own, columns[0], strict=True))
        if any(units_differ(one.attrs.get("units"), other.attrs.get("units")) for one, other in pairs):
            continue
        points = [np.stack([one.values for one in own], axis=1) for own in columns]
        key = MESH if len(columns[0]) > 1 else dim
        if key not in keys and not any(match_cells(own, points[0]).difference for own in points[1:]):
            continue
        shapes = [
            _shape(run, own, f"ys[{level}], run {k},") for k, (run, own) in enumerate(zip(runs, points, strict=True))
        ]
        known = found.shapes.setdefault(key, shapes)
        if not all(np.array_equal(a.body.points, b.body.points) for a, b in zip(known, shapes, strict=True)):
            raise ValueError(
                f"ys[{level}] has two sets of positions that change from run to run, and no cells that join them; fit "
                "a model to the variables of each, or pass each run's Mesh in coords."
            )
        found.dims[dim] = key, shapes[0].body.on_cells
    return found._replace(runs=xarray_runs(runs, level)) if found.dims else None


def _coordinates(run: Any, dim: Hashable, body: Body) -> dict[str, tuple]:
    """The reference's, under the names that the run has for its own."""
    legend, sites = legend_in(run), body.sites
    named = [(one.name, one.attrs) for one in _placing(legend, dim)]
    if len(named) != sites.shape[1]:
        named = [(f"{dim}_{axis}" if sites.shape[1] > 1 else str(dim), {}) for axis in "xyz"]
    found = {
        name: (
            dim,
            column,
            {key: value for key, value in attrs.items() if key not in ("bounds", "stored_as")},
            {CELLS: body},
        )
        for (name, attrs), column in zip(named, sites.T, strict=False)
    }
    sizes = (name for variable in legend.variables if dim in variable.dims for name in variable.measures)
    # A simplex is that much smaller than the box of its edges, and each of its nodes has an equal share.
    measures = body.sizes / factorial(body.dimension) / (1 if body.on_cells else body.dimension + 1)
    return found | {name: (dim, measures) for name in sizes if name in run.coords and run[name].dims == (dim,)}


def rebuilt(run: Any, values: Run, level: OwnCells, carried: Carried) -> Any:
    """A run's xarray with these values, on the reference."""
    import xarray  # The run is one.

    # Cell data that has gone to the nodes takes their dimension.
    by_key = {key: dim for dim, (key, _) in sorted(level.dims.items(), key=lambda pair: not pair[1][1])}
    renamed = {dim: by_key[key] for dim, (key, _) in level.dims.items()}
    coordinates = {name: one.variable for name, one in run.coords.items() if not renamed.keys() & set(one.dims)}
    for key, dim in by_key.items():
        coordinates |= _coordinates(run, dim, carried.morphs[key].reference)
    arrays = {
        name: xarray.Variable([renamed.get(dim, dim) for dim in dims], own, (run if name is None else run[name]).attrs)
        for name, (dims, own) in values.items()
    }
    if is_dataset(run):
        others = {name: one.variable for name, one in run.data_vars.items() if not renamed.keys() & set(one.dims)}
        found: Any = xarray.Dataset(others | arrays, coordinates, run.attrs)
    else:
        found = xarray.DataArray(arrays[None], xarray.Coordinates(coordinates), name=run.name, attrs=run.attrs)
    found.encoding = {key: value for key, value in run.encoding.items() if key == "source"}
    return found
