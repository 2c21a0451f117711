"""Puts all runs of a level on the cells of its first."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcjax._inputs.names import names_of
from dcjax._inputs.rows import in_common_rows, is_pandas, permutation
from dcjax._labels.cells import ordering_of
from dcjax._labels.legend import SPATIAL_NAME, Legend, is_marked_as_position
from dcjax._labels.units import check_run_units
from dcjax._labels.xarrays import describing, legend_in, with_cf_coordinates
from dcjax._runtime.reporting import progress, warn
from dcjax._runtime.stored import is_dataset, is_labelled, is_list_of_xarrays


class OtherCells(ValueError):
    """The runs of a level do not lie on the same cells."""


def _in_index_order(values: Any, first: Any, legend: Legend) -> tuple[Any, str | None]:
    """By indexes of any kind, such as intervals or tuples, and how one differs that nothing else will match."""
    difference, placed = None, {dim for dims in legend.places for dim in dims}
    for dim in (dim for dim in first.dims if dim in first.indexes and dim in values.indexes):
        own, wanted = values.indexes[dim], first.indexes[dim]
        if len(own) != len(wanted) or len(own) == 1 or own.equals(wanted):
            continue
        if (
            own.dtype == wanted.dtype
            and own.is_unique
            and wanted.is_unique
            and (order := own.get_indexer(wanted)).min() >= 0
        ):
            values = values.isel({dim: order})
        elif str(dim) not in placed and legend.labels(str(dim)) is None:
            difference = f"has other values of {dim}"
    return values, difference


def _in_name_order(values: Any, first: Any, dims: set[Any]) -> tuple[Any, list[Any]]:
    """By the names that a coordinate has for the entries of these dimensions, and the coordinates that still differ."""
    shared = [name for name, own in first.coords.items() if dims & set(own.dims) and name in values.coords]
    for name in (name for name in shared if first[name].ndim == 1 and first[name].dtype.kind in "OSUT"):
        if (order := permutation(values[name].values.tolist(), first[name].values.tolist())) is not None:
            values = values.isel({first[name].dims[0]: order})
    return values, [name for name in shared if not first[name].variable.equals(values[name].variable)]


def _on_first_runs_cells(runs: Sequence[Any], earlier: Legend | None, what: str) -> list[Any]:
    check_run_units(runs, what)
    first = _as_earlier(runs[0], earlier)
    legend, ordered = legend_in(first), [first]
    told_apart = {*first.indexes, *(dim for dims in legend.places for dim in dims)}
    bare = {dim for variable in legend.variables for dim in variable.dims if first.sizes[dim] > 1} - told_apart
    unexplained = dict[Any, int]()
    for run, one in enumerate(progress(runs[1:], "matching cells"), 1):
        one, of_index = _in_index_order(one, first, legend)
        moves, matched, of_positions, _ = ordering_of(one, legend)
        if difference := of_positions or of_index:
            raise OtherCells(
                f"{what}, run {run}, does not lie on the cells of run 0: it {difference}. If each run has its own mesh "
                "or time steps, give them as floats in one unit along one dimension, or in coords. Or interpolate all "
                "to one mesh, as with xarray's interp_like. If the cells do correspond, drop those coordinates."
            )
        one, others = _in_name_order(one.isel(moves), first, bare)
        unexplained = dict.fromkeys(others, run) | unexplained
        # The same positions may have been stored with other digits, or from another epoch.
        names = [name for coordinate in matched for name in (coordinate.name, coordinate.attrs.get("bounds"))]
        restated = [name for name in names if name in first.coords and name in one.coords]
        restated = [name for name in restated if not first[name].variable.equals(one[name].variable)]
        ordered.append(one.assign_coords({name: first[name].variable for name in restated}))
    for name, run in unexplained.items():
        warn(
            f"{what} has other values of {name} in run {run} than in run 0, and its cells are matched by position. If "
            "it says where they lie, split it into coordinates such as x and y. If not, drop it."
        )
    return ordered


def _renumbered_positions(runs: list[Any]) -> list[Any]:
    """Variables such as x and y that hold the same values in every run, in different orders."""
    found = {}
    for name, array in runs[0].data_vars.items():
        if array.ndim == 1 and (SPATIAL_NAME.fullmatch(str(name)) or is_marked_as_position(array.attrs)):
            others = [one[name].values for one in runs[1:] if name in one]
            has_same_values = all(np.array_equal(np.sort(array.values), np.sort(own, axis=None)) for own in others)
            if has_same_values and not all(np.array_equal(array.values, own) for own in others):
                found[name] = len(np.unique(array.values)) == array.size
    # One alone, whose values repeat, may be a result such as a pulse that moves.
    return list(found) if len(found) > 1 or any(found.values()) else []


def _with_static_coordinates(runs: list[Any]) -> list[Any]:
    """Datasets with their positions, sizes, dates and text as coordinates, where all runs have the same ones."""
    if not all(map(is_dataset, runs)):
        return runs
    sizes, static = {name for variable in legend_in(runs[0]).variables for name in variable.measures}, []
    for name, array in runs[0].data_vars.items():
        describes = (
            name in sizes or is_marked_as_position(array.attrs) or array.ndim and array.dtype.kind not in "biufc"
        )
        if describes and all(name in one and array.variable.equals(one[name].variable) for one in runs[1:]):
            static.append(name)
    static += _renumbered_positions(runs)
    return [one.set_coords([name for name in static if name in one]) for one in runs]


def _with_shared_coordinates(y: Any, run: Any) -> Any:
    """xarray.concat repeats coordinates for each run. Those that are the same in all become one again."""
    described = describing(y) if is_dataset(y) else []
    for name, own in y.coords.items():
        if run in own.dims and (own.ndim > 1 or name in described):
            first = own.variable.isel({run: 0})
            y = y.assign_coords({name: first}) if own.variable.broadcast_equals(first) else y
    return y


def _in_first_runs_rows(runs: Sequence[Any], what: str) -> Sequence[Any]:
    """Series or data frames, aligned by their indexes."""
    first = runs[0]
    if first.ndim == 1 and names_of(first).any():  # These are matched with the other names.
        return runs
    if first.index.dtype.kind not in "iu" or first.index.name is not None:
        return in_common_rows(runs, what)
    # Sorting each run by its positions leaves such an index in another order, and the rows in the right one.
    if any(len(one) == len(first) and not one.index.equals(first.index) for one in runs):
        warn(
            f"{what} has runs with different indexes, and their cells are matched by position. If the index numbers "
            "the cells, give it a name to have them matched by it. If not, reset it."
        )
    return runs


def _as_earlier(y: Any, earlier: Legend | None) -> Any:
    """In the order of an earlier model's cells, if these are the same."""
    if earlier is None:
        return y
    ordering = ordering_of(y, earlier)
    return y if ordering.difference else y.isel(ordering.moves)


def with_common_cells(y: Any, run: Any, earlier: Legend | None, what: str) -> Any:
    """A level whose runs all have their cells in the first one's order. It raises if their positions truly differ."""
    if is_list_of_xarrays(y):
        return _on_first_runs_cells(_with_static_coordinates(list(map(with_cf_coordinates, y))), earlier, what)
    if isinstance(y, list | tuple) and y and all(map(is_pandas, y)):
        return _in_first_runs_rows(y, what)
    if not is_labelled(y) or not y.sizes.get(run):
        return y
    y = _with_shared_coordinates(with_cf_coordinates(y), run)
    if is_dataset(y):  # What is the same in every run, such as the nodes' positions, is a coordinate.
        y = y.set_coords([name for name, array in y.data_vars.items() if run not in array.dims])
    own = {name for name, array in y.coords.items() if run in array.dims and array.ndim > 1}
    if own and own & {one.name for found in legend_in(y.isel({run: 0})).places.values() for one in found}:
        return _on_first_runs_cells([y.isel({run: k}) for k in range(y.sizes[run])], earlier, what)
    return _as_earlier(y, earlier)
