"""Reading what an xarray says of itself: which dimension holds the runs, and its legend. xarray is never imported."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcjax._inputs.rows import row_labels
from dcjax._labels.legend import COORDINATE_KINDS, DATE_UNITS, Coordinate, Legend, NumericAttrs, Variable
from dcjax._runtime.stored import is_dataset, is_labelled

RUN_NAME = re.compile(r"(run|case|sample|member|simulation|sim|design|reali[sz]ation)s?(_.*)?", re.IGNORECASE)
# In the CF and UGRID conventions, these attributes name variables that describe the cells and hold no results.
REFERENCE = re.compile(r"bounds|climatology|grid_mapping|mesh|.*_coordinates|.*_connectivity")
# These are true of the stored values, and would hide or misstate a prediction's.
OF_STORED_VALUES = re.compile(r"_FillValue|missing_value|valid_(min|max|range)|actual_range")
# In the encoding of a position, this holds the cells that join the points.
CELLS = "dcjax_cells"


def bodies_in(y: Any) -> list[Any]:
    """The cells that an xarray, or the first of a list, was read with."""
    first = y[0] if isinstance(y, list | tuple) and y else y
    found = (one.encoding.get(CELLS) for one in first.coords.values()) if is_labelled(first) else ()
    return list({id(body): body for body in found if body is not None}.values())


def run_dimension(y: Any, x: Any, runs: int, lower: Sequence[Any]) -> Any:
    """The first dimension, unless another has the right length and a telling name.

    That is the name of the table's rows, of a `lower` level's runs, or a usual one.
    """
    arrays = y.data_vars.values() if is_dataset(y) else [y]
    firsts = [dim for dim, _ in Counter(array.dims[0] for array in arrays if array.dims).most_common()]
    rows = next(iter(x.dims), None) if is_labelled(x) else getattr(row_labels(x), "name", None)
    fitting = [dim for dim in (*firsts, *y.dims) if y.sizes[dim] == runs]
    sure = [dim for dim in fitting if dim in (rows, "run", *lower)]
    likely = [dim for dim in fitting if RUN_NAME.fullmatch(str(dim))]
    # A field may have as many samples or members as there are runs, so those names do not displace a first dimension.
    first = [dim for dim in firsts if dim in fitting and not is_dataset(y)]
    return next(iter(sure + first + likely + firsts), None)


def _said(array: Any) -> dict[str, Any]:
    """Its attributes, with the references that xarray may have moved to its encoding."""
    moved = {key: value for key, value in array.encoding.items() if REFERENCE.fullmatch(key) or key == "cell_measures"}
    return {str(key): value for key, value in (moved | array.attrs).items()}


def describing(dataset: Any) -> list[Any]:
    """The variables of a Dataset that describe its cells, such as their bounds and their projection."""
    names = set[Any]()
    for name, variable in dataset.variables.items():
        said = _said(variable)
        names.update(*(str(value).replace(":", " ").split() for key, value in said.items() if REFERENCE.fullmatch(key)))
        # The attribute that names them is lost by much of xarray's arithmetic.
        names |= {f"{name}_bnds", f"{name}_bounds"} if name in dataset.coords else set()
        names |= {name} if said.keys() & {"grid_mapping_name", "crs_wkt"} else set()
    return [name for name in dataset.variables if name in names]


def with_cf_coordinates(values: Any) -> Any:
    """A Dataset with those variables as coordinates. Anything else stays as it is."""
    return values.set_coords(describing(values)) if is_dataset(values) else values


def _numbers(value: Any) -> np.ndarray | None:
    """An attribute that is one real number, or several."""
    entries = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(entry, int | float | np.generic | np.ndarray) for entry in entries) or not entries:
        return None
    numbers = np.concatenate([np.ravel(entry) for entry in entries])
    return numbers if numbers.dtype.kind in "iuf" else None


def _attributes(array: Any) -> tuple[dict[str, str], NumericAttrs]:
    """Those that are text, and those that are numbers."""
    texts, numeric = {}, NumericAttrs()
    for key, value in _said(array).items():
        if isinstance(value, str):
            texts[key] = str(value)
        elif (numbers := _numbers(value)) is not None and not OF_STORED_VALUES.fullmatch(key):
            numeric[key] = numbers.dtype.name, tuple(numbers.tolist())
    return texts, numeric


def _plain_values(array: Any) -> np.ndarray:
    """Periods become their starts, and times in a zone become universal."""
    if array.ndim == 1 and hasattr(array.dtype, "tz"):
        return np.array(array.to_index().tz_convert(None))
    if array.ndim == 1 and hasattr(array.dtype, "freq"):
        return np.array(array.to_index().to_timestamp())
    return np.array(array.values)


def _coordinate(name: Any, array: Any) -> Coordinate | None:
    """None for values that a file cannot hold, such as tuples."""
    values, calendar = _plain_values(array), None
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
    attrs, numeric = _attributes(array)
    return Coordinate(str(name), tuple(map(str, array.dims)), values, attrs, calendar, numeric)


def legend_of(arrays: Mapping[Any, Any], run: Any, dataset: Any = None, joined: bool = False) -> Legend:
    """Of the DataArrays of one run, by name. The Dataset that they come from may hold their coordinates' bounds."""
    variables, coordinates = [], dict[Any, Any]()
    for name, array in arrays.items():
        dims = tuple(map(str, array.dims))
        variables.append(Variable(None if name is None else str(name), dims, array.shape, *_attributes(array)))
        coordinates |= dict(array.coords)
    for array in list(coordinates.values()) if dataset is not None else ():
        bounds = _said(array).get("bounds") or _said(array).get("climatology")
        coordinates |= {bounds: dataset.coords[bounds]} if bounds in dataset.coords else {}
    found = [one for name, array in coordinates.items() if (one := _coordinate(name, array)) is not None]
    return Legend(str(run), tuple(variables), tuple(found), dataset is not None, joined)


def legend_in(values: Any) -> Legend:
    """Of an xarray that is taken as one run."""
    if not is_dataset(values):
        return legend_of({values.name: values}, "")
    values = with_cf_coordinates(values)
    return legend_of(dict(values.data_vars), "", values, joined=True)


def legend_in_table(table: Any, dims: Sequence[str]) -> Legend:
    """Of a Series or a DataFrame whose axes have these names. Integers count only in an index of that name."""
    coordinates = []
    for dim, index in zip(dims, table.axes, strict=True):
        index = index.tz_convert(None) if getattr(index, "tz", None) else index
        if index.dtype.kind in "fMm" or index.dtype.kind in "iu" and index.name == dim:
            coordinates.append(Coordinate(dim, (dim,), np.array(index), {}))
    return Legend("", (Variable(None, tuple(dims), table.shape, {}),), tuple(coordinates))


def first_legend(*fields: Any) -> Legend | None:
    """Of the first of these that is an xarray."""
    return next(map(legend_in, filter(is_labelled, fields)), None)


def _shared_attributes(arrays: Sequence[Any]) -> dict[str, Any]:
    """An attribute that changes from run to run, such as an input's value, is not true of a prediction."""

    def is_shared(key: str, value: Any) -> bool:
        return key == "units" or all(str(other.attrs.get(key, value)) == str(value) for other in arrays[1:])

    return {key: value for key, value in arrays[0].attrs.items() if is_shared(key, value)}


def one_run(y: Any, run: Any) -> Any:
    """The first run of an xarray or of a list of them, with the coordinates and attributes that all runs share."""
    if not isinstance(y, list | tuple):
        return y.drop_vars([name for name, own in y.coords.items() if run in own.dims]).isel({run: 0})
    shared = [
        name
        for name, own in y[0].coords.items()
        if all(name in other.coords and own.variable.equals(other.coords[name].variable) for other in y[1:])
    ]
    first = y[0].drop_vars([name for name in y[0].coords if name not in shared]).copy(deep=False)
    if not is_dataset(first):
        first.attrs = _shared_attributes(y)
    for name in first.data_vars if is_dataset(first) else ():
        first[name].attrs = _shared_attributes([one[name] for one in y if name in one])
    return first
