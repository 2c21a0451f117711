"""Reading what an xarray says of itself: which dimension holds the runs, and its legend. xarray is never imported."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcjax._data.legend import COORDINATE_KINDS, DATE_UNITS, Coordinate, Legend, Variable
from dcjax._data.stored import is_xarray
from dcjax._runtime.reporting import warn

RUN_NAME = re.compile(r"(run|case|sample|member|simulation|sim|design|reali[sz]ation)s?(_.*)?", re.IGNORECASE)


def is_dataset(values: Any) -> bool:
    """Whether this is an `xarray.Dataset`."""
    return isinstance(values, Mapping) and hasattr(values, "data_vars")


def is_labelled(values: Any) -> bool:
    """Whether this is a `Dataset` or a `DataArray`."""
    return is_dataset(values) or is_xarray(values) and hasattr(values, "coords")


def _row_labels(x: Any) -> Any:
    """The index of a table's rows, if it has one."""
    if is_labelled(x):
        return x.indexes.get(next(iter(x.dims), None))
    return x.index if hasattr(x, "columns") and hasattr(x, "iloc") else None


def run_dimension(y: Any, x: Any, runs: int, lower: Sequence[Any]) -> Any:
    """The first dimension, unless another has the right length and a telling name.

    That is the name of the table's rows, of a `lower` level's runs, or a usual one.
    """
    arrays = y.data_vars.values() if is_dataset(y) else [y]
    firsts = [dim for dim, _ in Counter(array.dims[0] for array in arrays if array.dims).most_common()]
    rows = next(iter(x.dims), None) if is_labelled(x) else getattr(_row_labels(x), "name", None)
    fitting = [dim for dim in (*firsts, *y.dims) if y.sizes[dim] == runs]
    sure = [dim for dim in fitting if dim in (rows, "run", *lower)]
    likely = [dim for dim in fitting if RUN_NAME.fullmatch(str(dim))]
    # A field may have as many samples or members as there are runs, so those names do not displace a first dimension.
    first = [dim for dim in firsts if dim in fitting and not is_dataset(y)]
    return next(iter(sure + first + likely + firsts), None)


def is_list_of_xarrays(y: Any) -> bool:
    """Whether a level has an xarray for each run."""
    return isinstance(y, list | tuple) and bool(y) and all(map(is_labelled, y))


def in_common_order(runs: Sequence[Any], what: str) -> list[Any]:
    """The runs, with the entries of each dimension in the first one's order. Other entries get a warning."""
    ordered, differing = [], dict[Any, int]()
    for run, one in enumerate(runs):
        for dim, wanted in runs[0].indexes.items():
            own = one.indexes.get(dim, wanted)
            if len(own) != len(wanted) or len(own) == 1 or own.equals(wanted):
                continue
            if own.is_unique and wanted.is_unique and (places := own.get_indexer(wanted)).min() >= 0:
                one = one.isel({dim: places})
            else:
                differing.setdefault(dim, run)
        ordered.append(one)
    for dim, run in differing.items():
        warn(
            f"{what} has other values of {dim} in run {run} than in run 0, so its cells are matched by position. "
            "Interpolate the runs to one grid, as with interp_like."
        )
    return ordered


def check_units(runs: Sequence[Any], what: str) -> None:
    """Warn if a variable's unit changes from run to run."""
    first = dict[Any, Any]()
    for run, one in enumerate(runs):
        for name, array in (one.data_vars if is_dataset(one) else {"values": one}).items():
            units = str(array.attrs.get("units", ""))
            if units and first.setdefault(name, units) != units:
                warn(f"{what} has its {name} in {units} in run {run}, and before that in {first[name]}; convert them.")
                return


def _carried(y: Any, run: Any, name: str) -> np.ndarray | None:
    """An input's value in each run, if the level holds it: as a variable, a coordinate, or an attribute of each run."""

    def held(one: Any) -> Any:
        return one[name] if name in (one.variables if is_dataset(one) else one.coords) else one.attrs.get(name)

    if isinstance(y, list | tuple):
        values = np.array([np.ravel(own)[0] if np.size(own := held(one)) == 1 else None for one in y])
    else:
        values = np.asarray(own if getattr(own := held(y), "dims", None) == (run,) else None)
    return values if values.dtype.kind in "iuf" else None


def check_run_order(y: Any, run: Any, x: Any, columns: Mapping[str, np.ndarray], level: int) -> None:
    """Runs are paired with rows by position. Warn if their labels, or inputs that they carry, say otherwise."""
    remedy = "Runs are paired with rows by position, so put both in one order."
    for name, column in columns.items():
        own = _carried(y, run, name)
        alike = own is not None and np.allclose(np.sort(own), np.sort(column), 1e-5, 0)
        if own is not None and alike and not np.allclose(own, column, 1e-5, 0):
            warn(f"ys[{level}] and xs[{level}] have the values of {name} in different orders. {remedy}")
            return
    own, rows = y.indexes.get(run) if is_labelled(y) else None, _row_labels(x)
    if own is not None and rows is not None and list(own) != list(rows) and Counter(own) == Counter(rows):
        warn(f"ys[{level}] and xs[{level}] have the same labels for their runs, in different orders. {remedy}")


def _attributes(array: Any) -> dict[str, str]:
    return {str(key): str(value) for key, value in array.attrs.items() if isinstance(value, str)}


def _coordinate(name: Any, array: Any) -> Coordinate | None:
    """None for values that a file cannot hold, such as tuples."""
    values, calendar = np.array(array.values), None
    if values.dtype.kind in "OST" and all(isinstance(value, str | bytes) for value in values.flat):
        texts = [value.decode(errors="replace") if isinstance(value, bytes) else value for value in values.flat]
        values = np.array(texts, str).reshape(values.shape)
    elif values.dtype.kind == "O" and all(hasattr(value, "calendar") for value in values.flat):
        import cftime  # Such dates come from it.

        calendar = values.flat[0].calendar
        values = np.asarray(cftime.date2num(values, DATE_UNITS, calendar), np.int64)
    if values.dtype.kind not in COORDINATE_KINDS:
        return None
    values = values.astype(values.dtype.newbyteorder("="))
    return Coordinate(str(name), tuple(map(str, array.dims)), values, _attributes(array), calendar)


def legend_of(arrays: Mapping[Any, Any], run: Any, dataset: bool = False, joined: bool = False) -> Legend:
    """Of the DataArrays of one run, by name."""
    variables, coordinates = [], dict[Any, Any]()
    for name, array in arrays.items():
        dims = tuple(map(str, array.dims))
        variables.append(Variable(None if name is None else str(name), dims, array.shape, _attributes(array)))
        coordinates |= dict(array.coords)
    found = (_coordinate(name, array) for name, array in coordinates.items())
    return Legend(str(run), tuple(variables), tuple(one for one in found if one is not None), dataset, joined)


def one_run(y: Any, run: Any) -> Any:
    """The first run of an xarray or of a list of them, with the coordinates that all runs share."""
    if not isinstance(y, list | tuple):
        return y.drop_vars([name for name, own in y.coords.items() if run in own.dims]).isel({run: 0})
    shared = [
        name
        for name, own in y[0].coords.items()
        if all(name in other.coords and own.variable.equals(other.coords[name].variable) for other in y[1:])
    ]
    return y[0].drop_vars([name for name in y[0].coords if name not in shared])


def on_coordinates(array: Any, legend: Legend) -> Any:
    """A DataArray that has a legend's positions in another order, such as north to south, in the legend's order."""
    for dim in array.indexes:
        wanted, own = legend.index(dim), array[dim].values
        if wanted is None or own.dtype.kind != wanted.values.dtype.kind or own.dtype.kind not in "iufMm":
            continue
        if not np.array_equal(own, wanted.values) and np.array_equal(np.sort(own), np.sort(wanted.values)):
            array = array.isel({dim: np.argsort(own)[np.argsort(np.argsort(wanted.values))]})
    return array
