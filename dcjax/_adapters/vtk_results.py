"""A result as named arrays on the points and cells of a mesh."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray
from jaxtyping import Float, Int

from dcjax._adapters.naming import unused
from dcjax._adapters.vtk_cells import as_grid
from dcjax._adapters.vtk_files import GHOSTS, PLACES, UNMASKED, Place, Step, arrays_on, as_step
from dcjax._adapters.vtk_levels import POSITIONS, SIDES, STEPS
from dcjax._adapters.vtk_matching import OtherMesh, sources_for
from dcjax._adapters.vtk_places import DUPLICATE, Places
from dcjax._adapters.vtk_saving import Arrays, save, save_collection
from dcjax._geometry.mesh import Mesh
from dcjax._labelled import has_shape, labelled
from dcjax._labels.legend import Coordinate, Legend
from dcjax._model.model import Model, legend_for
from dcjax._predict.axes import axes_of
from dcjax._predict.domain import known_box
from dcjax._predict.prediction import predict_mean
from dcjax._predict.requests import legend_on
from dcjax._runtime.reporting import quietly, warn

# Indices for a whole field have no place on the mesh.
OVERALL = r"overall_(first|total)(_std)?$"
Statistics = list[tuple[str, xarray.DataArray]]
# For a dimension of a result, whether it runs over points or cells, and its entry for each of the mesh's.
Sources = dict[Any, tuple[Place, Int[np.ndarray, " all"]]]


class Placed(NamedTuple):
    """One array to write."""

    values: xarray.DataArray
    """With the dimension of the points or cells first."""
    source: tuple[Place, Int[np.ndarray, " all"]] | None
    """None for a single number."""


def _statistics_of(model: Model, result: Any, legend: Legend, level: int, on: Mesh | None = None) -> Statistics:
    """The result's fields with their names, and a standard deviation in place of each variance."""
    found, own = labelled(model, result, level=level, on=on), legend.variables[0].name
    if isinstance(found, xarray.DataArray):
        return [(own or "values", found)]
    arrays = [(str(name), array) for name, array in found.data_vars.items()]
    if not hasattr(result, "shape"):
        deviations = [(re.sub("var$", "std", name), array**0.5) for name, array in arrays if name.endswith("var")]
        arrays = [(name, array) for name, array in arrays if not re.search(f"var$|{OVERALL}", name)] + deviations
    return arrays if legend.dataset or not own else [(f"{own}_{name}", array) for name, array in arrays]


def _coordinate(legend: Legend, name: str, dim: str) -> Coordinate | None:
    """One that `read` made, though it may have given way to an array of that name."""
    along = [one for one in legend.coordinates if [own.rstrip("_") for own in one.dims] == [dim]]
    return next((one for one in along if one.name.rstrip("_") == name), None)


def _time_axis(legend: Legend, is_collection: bool) -> Coordinate | None:
    """The times to write one by one. In a single file, those of a user's own xarray are an array's components."""
    time = _coordinate(legend, "time", "time")
    if time is None or time.values.dtype.kind == "U":
        return None
    return time if is_collection or STEPS.items() <= time.attrs.items() else None


def _columns(legend: Legend, names: Sequence[str], place: Place) -> Float[np.ndarray, "places 3"] | None:
    found = [one.values for name in names if (one := _coordinate(legend, name, place))]
    return np.stack(found, axis=1) if len(found) == len(names) else None


def _typical(model: Model, level: int, dim: str) -> Iterator[Float[np.ndarray, "places ..."]]:
    """The mean fields along a dimension, off the middle of the design, where a symmetric load may vanish.

    They show whether copies of a place differ. The result need not, since a draw has its own noise in each.
    """
    legend, x = legend_for(model, level), known_box(model).filled(np.full(len(model.box.centre), 2 / 3))
    with quietly():
        fields = np.asarray(predict_mean(model, x[None], level=level))[0]
    for variable, values in zip(legend.variables, legend.split(fields), strict=True):
        if dim in variable.dims:
            yield np.moveaxis(values, variable.dims.index(dim), 0)


def _by_position(donor: Step, model: Model, level: int) -> Sources:
    legend = legend_for(model, level)
    sources: Sources = {}
    for place in PLACES:
        x, positions = _coordinate(legend, POSITIONS[place][0], place), _columns(legend, POSITIONS[place], place)
        if x is None or positions is None or not legend.placing(x.dims[0]):
            continue
        dim, own, sides = x.dims[0], Places(donor, place), _columns(legend, SIDES, place)
        # A model in a file of version 2 has a case's boundaries after its body.
        if donor.trimmed and _coordinate(legend, f"{place}_size", place) is None:
            positions = positions[: len(own.everywhere)]
        positions = positions.astype(x.attrs.get("stored_as", positions.dtype))
        names = [one.name for one in legend.variables if one.name and one.name in arrays_on(donor.mesh, place)]
        sides = np.zeros(positions.shape) if sides is None else sides
        sources[dim] = place, sources_for(own, names, positions, sides, _typical(model, level, dim))
    return sources


def _by_count(donor: Step, sizes: dict[Any, int]) -> Sources:
    """For a model without positions: the dimension with an entry for each place, in the order that `read` gives."""
    choices: list[tuple[Place, Int[np.ndarray, " all"]]] = [
        ("point", np.arange(donor.mesh.n_points)),
        ("cell", np.arange(donor.mesh.n_cells)),
    ]
    for own in (Places(donor, place) for place in PLACES):
        if own.partitioned and len(own.rows):
            index = np.full(len(own.everywhere), -1)
            index[own.rows] = own.sites.of
            choices.append((own.place, index[own.owners]))
    fitting = [
        (dim, place, index) for place, index in choices for dim in sizes if sizes[dim] == index.max(initial=-1) + 1
    ]
    if not fitting:
        counts = f"{donor.mesh.n_points} points and {donor.mesh.n_cells} cells"
        raise OtherMesh(f"has {counts}, and the result has the sizes {sizes}")
    dim, place, index = min(fitting, key=lambda one: one[0] != one[1])
    return {dim: (place, index)}


def _slices(name: str, array: xarray.DataArray, leading: Sequence[Any]) -> Iterator[tuple[str, xarray.DataArray]]:
    """One array for each entry of these dimensions, with the entry in its name."""
    if not leading:
        yield name, array
        return
    dim = leading[0]
    for k, label in enumerate(array[dim].values):
        alone = array.sizes[dim] == 1 and dim not in array.coords
        yield from _slices(name if alone else f"{name}_{label}", array.isel({dim: k}), leading[1:])


def _placed(
    donor: Step, known: Sources, legend: Legend, statistics: Statistics, time: Coordinate | None
) -> dict[str, Placed]:
    """The arrays to write, each under a name of its own."""
    found = dict[str, Placed]()
    field_dims = {dim for variable in legend.variables for dim in variable.dims}
    spatial_dims = field_dims - set(time.dims if time else ())
    for statistic, array in statistics:
        sizes = {dim: size for dim, size in array.sizes.items() if dim in spatial_dims}
        sources = {dim: known[dim] for dim in sizes if dim in known} or (_by_count(donor, sizes) if sizes else {})
        for name, own in _slices(statistic, array, [dim for dim in array.dims if dim not in field_dims]):
            if (label := unused(name, found)) != name:
                warn(f"Two results would be named {name!r}, so that of {statistic} is {label!r}; rename an input.")
            found[label] = Placed(own.transpose(*sources, ...), next(iter(sources.values()), None))
    return found


def _donated(donor: Step) -> Arrays:
    """The donor's arrays that belong to its mesh. Its results would pass for predictions, and its masks hide them."""
    kept: Arrays = {}
    for place in PLACES:
        for name, values in arrays_on(donor.mesh, place).items():
            if values.dtype.kind != "f" and name not in UNMASKED:
                kept[place, name] = np.asarray(values)
            elif name == GHOSTS and (duplicates := np.asarray(values, np.uint8) & DUPLICATE).any():
                kept[place, name] = duplicates
    return kept


def _arrays_at(results: dict[str, Placed], when: dict[str, int], suffix: str = "") -> Arrays:
    """The results in the donor's order, at one index of the time axis if there is one."""
    arrays: Arrays = {}
    for name, (array, source) in results.items():
        name += suffix if when.keys() & set(array.dims) else ""
        values = array.isel(when, missing_dims="ignore").values
        if source is None:
            arrays["field", name] = values[None]
            continue
        place, index = source
        values = values.reshape(len(values), -1)[index]
        values = np.where(index[:, None] < 0, np.nan, values) if index.min() < 0 else values
        arrays[place, name] = values
    return arrays


def write_result(path: Path, model: Model, result: Any, level: int, donors: Iterable[Step], name: Any) -> None:
    """Write a result on the first of the donors that is the model's mesh. Errors call them by this name."""
    legend = legend_for(model, level)
    statistics, time = _statistics_of(model, result, legend, level), _time_axis(legend, path.suffix == ".pvd")
    for donor in donors:
        try:
            results = _placed(donor, _by_position(donor, model, level), legend, statistics, time)
            break
        except OtherMesh as cause:
            difference = str(cause)
    else:
        raise ValueError(
            f"{name} is not the model's mesh: it {difference}. Pass a run of the predicted level, or the "
            "dcjax.Mesh that the result lies on."
        )
    _save(path, donor, results, time)


def write_on_mesh(path: Path, model: Model, result: Any, level: int, mesh: Mesh) -> None:
    """Write a result that lies on the nodes or the cells of a mesh, in their order."""
    donor, known = as_step(as_grid(mesh)), Sources()
    on: Mesh | None = None if has_shape(result, legend_for(model, level)) else mesh
    for axis in (axis for axes in axes_of(model, level) for axis in axes if on is None):
        # Cells of odd kinds are predicted whole, and `predict_mesh` gives their simplices.
        if axis.known and axis.known.on_cells and donor.mesh.n_cells == len(axis.known.simplices):
            known[axis.dims[0]] = "cell", axis.known.owners
    legend = legend_on(model, level, on)
    time = _time_axis(legend, path.suffix == ".pvd")
    try:
        results = _placed(donor, known, legend, _statistics_of(model, result, legend, level, on), time)
    except OtherMesh as cause:
        raise ValueError(
            f"mesh {cause}. Pass that of dcjax.predict_mesh, or predict on this one with on=mesh."
        ) from None
    _save(path, donor, results, time)


def _save(path: Path, donor: Step, results: dict[str, Placed], time: Coordinate | None) -> None:
    arrays, times = _donated(donor), time.numbers.tolist() if time else [0.0]
    indices = [{time.dims[0]: k} for k in range(len(times))] if time else [{}]
    if path.suffix == ".pvd":
        steps = (arrays | _arrays_at(results, index) for index in indices)
        save_collection(path, donor.mesh, zip(times, steps, strict=True))
        return
    short = [f"{now:g}" for now in times]
    for label, index in zip(short if len(set(short)) == len(times) else map(str, times), indices, strict=True):
        arrays |= _arrays_at(results, index, f"_time_{label}")
    save(path, donor.mesh, arrays)
