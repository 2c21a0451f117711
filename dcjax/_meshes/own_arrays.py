"""Reading `coords` that has an entry for each run."""

from collections.abc import Hashable, Sequence
from math import prod
from typing import Any

import numpy as np

from dcjax._geometry.cells import grid_cells
from dcjax._geometry.correspondence import Shape, shape_of
from dcjax._geometry.mesh import Mesh, is_by_axis
from dcjax._inputs.reals import real_array
from dcjax._meshes.carrying import MESH, Carried, OwnCells, Run
from dcjax._runtime.stored import is_labelled

Entries = list[Any]
"""What `coords` says of each run."""


def _lists_runs(coords: Any, y: Any) -> bool:
    """Whether these are the positions of each run, and not those of one field."""
    if isinstance(coords, list) and coords and not np.isscalar(coords[0]):
        has_meshes = any(isinstance(entry, Mesh) for entry in coords)
        if has_meshes or is_by_axis(coords[0]) or len(set(map(np.shape, coords))) > 1:
            return True
    first = y[0] if isinstance(y, list | tuple) and y else y
    if isinstance(coords, Mesh | tuple) or np.ndim(coords) < 2 or is_labelled(first) or not np.ndim(first):
        return False
    runs, *field = np.shape(y) if first is y else (len(y), *np.shape(first))
    shape, sizes = np.shape(coords), (*field, prod(field))
    is_one_mesh = list(shape[:-1]) == field or len(shape) == 2 and shape[0] in sizes and shape[1] <= 3
    return not is_one_mesh and shape[0] == runs and shape[1] in sizes


def _axes(entry: Any) -> tuple:
    return entry if isinstance(entry, tuple) else (entry,)


def entries_of(coords: Any, y: Any) -> Entries | None:
    """Of one level, or None if its runs share their cells."""
    if isinstance(coords, tuple) and len(coords) > 1 and all(isinstance(entry, Mesh) for entry in coords):
        return list(coords)
    if not isinstance(coords, tuple):
        return list(coords) if _lists_runs(coords, y) else None
    listed = [_lists_runs(axis, y) for axis in coords]
    counts = {len(axis) for axis, own in zip(coords, listed, strict=True) if own}
    if not counts:
        return None
    return [
        tuple(axis[k] if own else axis for axis, own in zip(coords, listed, strict=True)) for k in range(min(counts))
    ]


def _shape(entry: Any, name: str) -> Shape:
    if not isinstance(entry, Mesh) and (points := real_array(entry, name)).ndim > 2:  # A structured grid.
        return shape_of(Mesh(points.reshape(-1, points.shape[-1]), grid_cells(points.shape[:-1])), name)
    return shape_of(entry if isinstance(entry, Mesh) else Mesh(entry), name)


def _sizes_of(run: Run) -> dict[Hashable, int]:
    return {dim: size for dims, values in run.values() for dim, size in zip(dims, values.shape, strict=True)}


def _dimensions_for(shapes: Sequence[Shape], runs: Sequence[Run], axis: int | None) -> dict[Hashable, bool]:
    """Those that run over the nodes or over the cells, with the latter marked."""
    sizes = list(map(_sizes_of, runs))
    choices = list(sizes[0]) if axis is None else list(sizes[0])[axis : axis + 1]
    counts = {False: [len(one.body.points) for one in shapes]}
    counts |= {} if shapes[0].is_bare else {True: [one.body.cell_count for one in shapes]}
    fitting = {
        (dim, on_cells): np.equal([own.get(dim, 0) for own in sizes], counts[on_cells])
        for on_cells in counts
        for dim in choices
    }
    # Nodes come first, where there are as many cells.
    found = dict(pair for pair, fits in reversed(fitting.items()) if fits.all())
    if not found:
        run = int(max(fitting.values(), key=np.sum, default=np.zeros(1)).argmin())
        body = shapes[run].body
        cells = "" if shapes[run].is_bare else f" and {body.cell_count} cells"
        raise ValueError(
            f"{shapes[run].name} has {len(body.points)} points{cells}, and that run's field has the shape "
            f"{tuple(sizes[run].values())}; pass one value for each point or each cell, with the runs in one order."
        )
    if len(found) > 1 and len(runs[0]) == 1:
        raise ValueError(f"{shapes[0].name} fits several axes of the field; pass a tuple with an entry for each axis.")
    return found


def plain_runs(y: Any, entries: Entries, level: int) -> list[Run]:
    """A structured grid's axes become one."""
    if isinstance(y, str) or not hasattr(y, "__len__"):
        raise TypeError(f"ys[{level}] is a {type(y).__name__}; pass a list with one field for each run.")
    fields = [real_array(y[k], f"ys[{level}], run {k},") for k in range(len(y))]
    for k, (entry, field) in enumerate(zip(entries, fields, strict=False)):
        grid = () if isinstance(entry, Mesh | tuple) else np.shape(entry)[:-1]
        if len(grid) > 1 and field.shape[: len(grid)] == grid:
            fields[k] = field.reshape(-1, *field.shape[len(grid) :])
    return [{None: (tuple(range(field.ndim)), field)} for field in fields]


def described(runs: Sequence[Run], entries: Entries, level: int) -> OwnCells:
    """The runs with the meshes that `coords` gives them."""
    if len(entries) != len(runs):
        raise ValueError(
            f"coords[{level}] has {len(entries)} entries and ys[{level}] has {len(runs)} runs; pass one for each."
        )
    forms = [(isinstance(entry, tuple), *(axis is None for axis in _axes(entry))) for entry in entries]
    if len(set(forms)) > 1:
        run = next(k for k, form in enumerate(forms) if form != forms[0])
        raise ValueError(f"coords[{level}] has another form in run {run} than in run 0; describe all runs alike.")
    found = OwnCells(runs, {}, {})
    for axis, each in enumerate(zip(*map(_axes, entries), strict=True)):
        is_shared = not isinstance(each[0], Mesh) and all(np.array_equal(one, each[0]) for one in each)
        if each[0] is None or is_shared and forms[0][0]:
            continue
        shapes = [_shape(one, f"coords[{level}], run {k},") for k, one in enumerate(each)]
        dims = _dimensions_for(shapes, runs, axis if forms[0][0] else None)
        key = MESH if shapes[0].body.points.shape[1] > 1 else next(iter(dims))
        if key in found.shapes:
            raise ValueError(
                f"coords[{level}] has a mesh along two axes; pass one, and positions on a line for any other."
            )
        found.shapes[key] = shapes
        found.dims.update({dim: (key, on_cells) for dim, on_cells in dims.items()})
    return found


def stacked(level: OwnCells, carried: Carried, entries: Entries, f: int) -> tuple[np.ndarray, tuple]:
    """The fields and the `coords` of a level on its reference."""
    fields = real_array([run[None][1] for run in carried.runs], f"ys[{f}]")
    given = entries[0] if isinstance(entries[0], tuple) else (None,) * (fields.ndim - 1)
    return fields, tuple(
        carried.morphs[level.dims[a][0]].reference if a in level.dims else own for a, own in enumerate(given)
    )
