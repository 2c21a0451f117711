"""Results as xarrays, on the user's own dimensions and coordinates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._adapters.naming import unused, with_legal_names
from dcjax._inputs.reals import real_array
from dcjax._inputs.tables import arranged_inputs
from dcjax._labels.conventions import DECODED_UNITS
from dcjax._labels.legend import DATE_UNITS, Coordinate, Legend, Variable
from dcjax._model.model import Model, check_model, input_names
from dcjax._predict.intervals import Interval
from dcjax._predict.prediction import Prediction
from dcjax._predict.requests import legend_on
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.processes import collective, on_host
from dcjax._uq.propagation import Propagation
from dcjax._uq.sensitivity import SobolIndices
from dcjax._uq.validation import Validation

# For each statistic, its words and the power of the field's unit that it has.
STATISTICS = {
    "mean": ("mean", 1),
    "var": ("variance", 2),
    "input_var": ("variance from the inputs", 2),
    "emulator_var": ("variance from the emulator", 2),
    "quantiles": ("quantiles", 1),
    "truth": ("simulated values", 1),
    "low": ("lower limit", 1),
    "high": ("upper limit", 1),
    "first": ("first-order Sobol index", 0),
    "total": ("total Sobol index", 0),
    "first_std": ("standard error of the first-order Sobol index", 0),
    "total_std": ("standard error of the total Sobol index", 0),
}


class _Parts(NamedTuple):
    """A result, taken apart."""

    fields: dict[str | None, Any]
    """By statistic. A bare array has none."""
    own_axis: tuple[str, Any] | None = None
    """The name and the coordinate of a leading axis that is not one of runs or draws."""
    overall: dict[str, Any] = {}
    """Values along that axis alone."""
    attrs: dict[str, float] = {}


def _parts(model: Model, result: Any) -> _Parts:
    if isinstance(result, Prediction):
        return _Parts({"mean": result.mean, "var": result.var})
    if isinstance(result, Validation):
        scores = {"rmse": float(result.rmse), "coverage": float(result.coverage)}
        return _Parts({"mean": result.mean, "var": result.var, "truth": result.truth}, attrs=scores)
    if isinstance(result, SobolIndices):
        overall = {name: values for name, values in result._asdict().items() if name.startswith("overall")}
        fields: dict = {name: values for name, values in result._asdict().items() if name not in overall}
        for name, (first, total) in result._by_variable.items():
            overall |= {f"{name}_overall_first": first, f"{name}_overall_total": total}
        return _Parts(fields, ("input", list(result.names or input_names(model))), overall)
    if isinstance(result, Propagation):
        fields = {name: values for name, values in result._asdict().items() if values.size}
        return _Parts(fields, ("quantile", list(result.probabilities or ())))
    if isinstance(result, Interval):
        return _Parts({"low": result.low, "high": result.high})
    if hasattr(result, "shape"):
        return _Parts({None: result})
    raise TypeError(
        f"result is a {type(result).__name__}; pass an array of fields, or the whole result of predict, interval, "
        "propagate, sobol_indices or leave_one_out."
    )


def has_shape(result: Any, legend: Legend) -> bool:
    """Whether a result's fields have this legend's."""
    shape = np.shape(result[0] if isinstance(result, tuple) and result else result)
    return shape[max(len(shape) - len(legend.shape), 0) :] == legend.shape


def _names_in(legend: Legend) -> set[str | None]:
    """Those that the field has taken, so that nothing of the result's own may have them."""
    return {*legend.axis_names, *(one.name for one in legend.variables)}


def _leading_dims(
    shape: tuple[int, ...], legend: Legend, usual: Sequence[str], given: Sequence[str] | None
) -> list[str]:
    """The names of the axes before the field's."""
    count = len(shape) - len(legend.shape)
    if count < 0 or shape[count:] != legend.shape:
        raise ValueError(
            f"result has shape {shape}, and the field {legend.shape}; pass the model and the level that made it, "
            "and the positions or the dcjax.Mesh that it was predicted on."
        )
    if len(usual) < count if given is None else len(given) != count:
        raise ValueError(f"result has {count} axes before those of the field; pass dims with a name for each.")
    return [unused(name, _names_in(legend)) for name in (usual[len(usual) - count :] if given is None else given)]


def _own_attributes(named: Variable | Coordinate) -> dict[str, Any]:
    numeric = {key: np.array(values, dtype).squeeze()[()] for key, (dtype, values) in named.numeric.items()}
    return named.attrs | numeric


def _attributes(variable: Variable, statistic: str | None) -> dict[str, Any]:
    if statistic is None:
        return _own_attributes(variable)
    (words, power), units = STATISTICS[statistic], variable.attrs.get("units")
    of = variable.attrs.get("long_name", variable.name)
    attrs = {"long_name": f"{words} of {of}" if of else words}
    attrs |= {key: variable.attrs[key] for key in ("grid_mapping", "cell_measures") if key in variable.attrs}
    if power == 0:
        return attrs | {"units": "1"}
    if units and power == 2 and units != "1":
        units = f"{units}^2" if units.isalpha() else f"({units})^2"
    return attrs | ({"units": units} if units else {})


def _values(coordinate: Coordinate) -> np.ndarray:
    if coordinate.calendar is None:
        return coordinate.values.copy()
    import cftime

    return cftime.num2date(coordinate.values, DATE_UNITS, coordinate.calendar)


def _coordinate(coordinate: Coordinate) -> tuple[Any, ...]:
    """As xarray takes it. Dates and their bounds must be written in the same units, which it cannot choose itself."""
    are_dates = coordinate.calendar or coordinate.values.dtype.kind == "M"
    encoding = {"units": DECODED_UNITS, "dtype": "float64"} if are_dates and "bounds" in coordinate.attrs else {}
    return coordinate.dims, _values(coordinate), _own_attributes(coordinate), encoding


def _inputs(model: Model, x: Any, count: int | None) -> Float[np.ndarray, "*m inputs"]:
    """The inputs of this many runs, or of a bare one."""
    x, inputs = real_array(arranged_inputs(x, model.plan.schema.inputs, "x"), "x"), len(model.box.centre)
    shape = (inputs,) if count is None else (count, inputs)
    if x.size != np.prod(shape) or x.ndim == 2 and x.shape[1] != inputs:
        raise ValueError(f"x has shape {x.shape}; pass the inputs at which the result was predicted, {shape}.")
    return x.reshape(shape)


@collective
def labelled(
    model: Model, result: Any, x: Any = None, *, level: int = -1, dims: Sequence[str] | None = None, on: Any = None
) -> Any:
    """`to_xarray`, with the user's names just as they are."""
    try:
        import xarray
    except ImportError as cause:
        raise ImportError("dcjax.to_xarray needs xarray; install dcjax's `xarray` extra.") from cause
    legend, parts = legend_on(model, check_model(model, level), on), _parts(model, result)
    if is_traced(result):
        raise TypeError("to_xarray needs known values; call it outside jit, vmap and grad.")
    usual = [parts.own_axis[0]] if parts.own_axis else ["draw", legend.run]
    given = [dims] if isinstance(dims, str) else dims
    variables, leading = dict[str, tuple](), list[str]()
    for statistic, values in parts.fields.items():
        values = np.array(on_host(values))
        is_bare = parts.own_axis is not None and values.shape == legend.shape
        leading = [] if is_bare else _leading_dims(values.shape, legend, usual, given)
        for variable, own in zip(legend.variables, legend.split(values), strict=True):
            name = "_".join(filter(None, [variable.name if legend.dataset else None, statistic])) or "values"
            name = unused(name, {*legend.axis_names, *leading, *variables})
            variables[name] = (*leading, *variable.dims), own, _attributes(variable, statistic)
    variables |= {name: (tuple(leading), on_host(values), {"units": "1"}) for name, values in parts.overall.items()}
    coordinates = {one.name: _coordinate(one) for one in legend.coordinates}
    if parts.own_axis is not None and parts.own_axis[1]:
        coordinates[leading[0]] = tuple(leading), np.array(parts.own_axis[1]), {}
    if x is not None:
        if parts.own_axis is not None:
            raise ValueError(f"x is given, but a {type(result).__name__} belongs to no one input; leave it out.")
        columns = _inputs(model, x, values.shape[len(leading) - 1] if leading else None).T
        for k, (name, column) in enumerate(zip(input_names(model), columns, strict=True)):
            if category := model.plan.schema.inputs.categories.get(k):
                column = np.array(category.decoded(column).tolist())
            free = unused(name, {*_names_in(legend), *leading, *variables, *coordinates})
            coordinates[free] = tuple(leading[-1:]), column, {} if free == name else {"long_name": name}
    dataset = xarray.Dataset(variables, coordinates, parts.attrs)
    is_array = None in parts.fields and not legend.dataset
    return dataset[next(iter(variables))].rename(legend.variables[0].name) if is_array else dataset


def to_xarray(
    model: Model, result: Any, x: Any = None, *, level: int = -1, dims: Sequence[str] | None = None, on: Any = None
) -> Any:
    """A result on the dimensions and coordinates that the model was fitted to, with their names and units.

    It needs the `xarray` extra.

    Args:
        model: The model that made the result.
        result: Of `predict`, `interval`, `propagate`, `sobol_indices` or `leave_one_out`, or an array of fields such as
            those of `predict_mean` and `sample`.
        x: The inputs of the predictions, which become coordinates.
        level: The fidelity that was predicted.
        dims: Names for the axes before the field's. By default the last is that of the runs, and `draw` precedes it.
        on: The positions that were predicted, if any were given.

    Returns:
        A Dataset with a variable for each statistic, such as `mean` and `var`. If the level was a Dataset, each of its
        variables has its own, such as `pressure_mean`. An array of fields comes back in the level's own form.
        A name that NetCDF cannot hold is changed, as `m/s` is to `m per s`, and a name that is taken gains a `_`.
    """
    return with_legal_names(labelled(model, result, x, level=level, dims=dims, on=on))
