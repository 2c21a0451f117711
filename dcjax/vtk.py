"""VTK files in and out, through PyVista, from the `vtk` extra."""

import glob
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from dcjax._data.legend import Legend
from dcjax._labelled import to_xarray
from dcjax._model.files import writing
from dcjax._model.model import Model, check_model, legend_for
from dcjax._runtime.reporting import progress, warn

try:
    import pyvista
    import xarray
except ImportError as cause:
    raise ImportError("dcjax.vtk needs PyVista and xarray; install dcjax's `vtk` extra.") from cause

__all__ = ["read", "write"]

Place = Literal["point", "cell"]
PLACES: tuple[Place, ...] = ("point", "cell")
# The names of the coordinates of the points, and of the cells' centres.
POSITIONS = {"point": ("x", "y", "z"), "cell": ("cell_x", "cell_y", "cell_z")}
# Two meshes are one if their positions agree to this share of their extent, beyond what six digits can hold.
SAME_POSITION = 1e-5
# Indices for a whole field have no place on the mesh.
OVERALL = r"overall_(first|total)(_std)?$"
WRITABLE = (".vtu", ".vtp", ".vti", ".vtr", ".vts", ".vtk")


def _opened(path: str | os.PathLike) -> pyvista.DataSet:
    remedy = "write that run again, or leave it and its row of inputs out"
    if not Path(path).exists():
        raise FileNotFoundError(f"{path} does not exist; check the path, or {remedy}.")
    if Path(path).is_dir():
        raise ValueError(f"{path} is a folder; pass its files, as with the pattern '{Path(path) / '*.vtu'}'.")
    if Path(path).suffix.lower() in (".pkl", ".pickle"):
        raise ValueError(f"{path} is a pickle, and reading one runs code; save the mesh as a VTK file.")
    unreadable = ValueError(f"{path} is empty, cut short, damaged or not a mesh file; {remedy}.")
    try:
        # VTK only logs its errors, and returns what it has read so far.
        with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as caught:
            mesh = pyvista.read(Path(path))
    except Exception as cause:  # Each of PyVista's readers has errors of its own.
        raise unreadable from cause
    mesh = mesh.combine() if isinstance(mesh, pyvista.MultiBlock) else mesh
    if caught.events or not mesh.n_points:
        raise unreadable
    return mesh


def _arrays(mesh: pyvista.DataSet, place: Place) -> Any:
    return mesh.point_data if place == "point" else mesh.cell_data


def _positions(mesh: pyvista.DataSet, place: Place) -> Float[np.ndarray, "places 3"]:
    return np.array(mesh.points if place == "point" else mesh.cell_centers().points, float)


def _difference(found: Float[np.ndarray, "places 3"], wanted: Float[np.ndarray, "_ 3"], place: Place) -> str | None:
    """How a mesh's points or cells differ from another's."""
    if len(found) != len(wanted):
        return f"it has {len(found)} {place}s, not {len(wanted)}"
    tolerance = SAME_POSITION * (np.ptp(wanted, axis=0).max() + abs(wanted).max(0))
    moved = (abs(found - wanted) > tolerance).any(1)
    return f"{moved.sum()} of its {place}s lie elsewhere, or are in another order" if moved.any() else None


def _place_of(mesh: pyvista.DataSet, name: str, on: Place | None, path: Any) -> Place:
    """Whether an array belongs to the points or to the cells."""
    found = [place for place in PLACES if name in _arrays(mesh, place) and on in (None, place)]
    if not found:
        raise ValueError(
            f"{path} has no {on or 'point or cell'} array {name!r}, only the point arrays {mesh.point_data.keys()} and "
            f"the cell arrays {mesh.cell_data.keys()}; name one of those, or write that run again."
        )
    if len(found) > 1:
        raise ValueError(f"{path} has {name!r} on both its points and its cells; pass on='point' or on='cell'.")
    return found[0]


def _by_numbers(path: str) -> list[Any]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", path))]


def _paths(files: Any) -> list[str]:
    """A pattern's matches come in the order of their numbers, with run2 before run10."""
    if isinstance(files, str | os.PathLike):
        exact = [os.fspath(files)] if Path(files).is_file() else []
        return exact or sorted(glob.glob(os.fspath(files)), key=_by_numbers)  # noqa: PTH207
    paths = list(map(os.fspath, files))
    is_series = len({re.sub(r"\d+", "#", path) for path in paths}) == 1
    if is_series and paths == sorted(paths) != sorted(paths, key=_by_numbers):
        first, second = next(pair for pair in pairwise(paths) if _by_numbers(pair[0]) > _by_numbers(pair[1]))
        warn(
            f"files is in alphabetical order, with {first} before {second}, and runs are paired with rows of inputs by "
            "position. For the order of their numbers, pass a pattern such as 'run*.vtu'."
        )
    return paths


def _labelled(values: Float[np.ndarray, "runs places *components"], place: Place) -> xarray.DataArray:
    if values.ndim == 2:
        return xarray.DataArray(values, dims=("run", place))
    count = values.shape[2]
    dim, labels = ("component", list("xyz")) if count == 3 else (f"component_of_{count}", list(map(str, range(count))))
    return xarray.DataArray(values, dims=("run", place, dim), coords={dim: labels})


def read(
    files: Iterable[str | os.PathLike] | str | os.PathLike, array: str | Sequence[str], on: Place | None = None
) -> xarray.DataArray | xarray.Dataset:
    """One level for `fit`, from a file for each run. The runs must share a mesh; the levels need not.

    Args:
        files: Paths in the order of the rows of inputs. Or a pattern such as `"fine/run*.vtu"`, whose matches are
            taken in the order of their numbers.
        array: The name of a scalar or vector array, or several names.
        on: `"point"` or `"cell"`. It is needed only if both have an array of that name.

    Returns:
        A DataArray `(run, point or cell[, component])` with the positions as coordinates, or a Dataset of several.

    Raises:
        ValueError: If a file cannot be read, lacks the array, or has another mesh. The message names it.
        FileNotFoundError: If a file does not exist, or none matches.
    """
    paths, names = _paths(files), [array] if isinstance(array, str) else list(array)
    if not paths:
        raise FileNotFoundError(f"files is {files!r}, which names no file; pass one for each run.")
    if not names or on not in (None, *PLACES):
        raise ValueError(f"array is {array!r} and on is {on!r}; name an array, and pass 'point', 'cell' or None.")
    first = _opened(paths[0])
    places = {name: _place_of(first, name, on, paths[0]) for name in names}
    positions = {place: _positions(first, place) for place in PLACES if place in places.values()}
    runs: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for run, path in enumerate(progress(paths, "reading meshes")):
        mesh = _opened(path) if run else first
        for place, wanted in positions.items():
            if cause := _difference(_positions(mesh, place), wanted, place):
                raise ValueError(
                    f"{path} is on another mesh than {paths[0]}: {cause}. "
                    "Move it to its own level, or resample it, as with PyVista's sample."
                )
        for name, earlier in runs.items():
            values = np.array(_arrays(mesh, _place_of(mesh, name, places[name], path))[name])
            if values.dtype.kind not in "biuf" or earlier and values.shape != earlier[0].shape:
                raise ValueError(
                    f"{path} has {name!r} as {values.dtype} of shape {values.shape}; write it as numbers, with the "
                    "same components in every run."
                )
            earlier.append(values)
    level = xarray.Dataset({name: _labelled(np.stack(runs.pop(name)), places[name]) for name in places})
    level.coords["file"] = "run", paths
    for place, points in positions.items():
        level.coords.update({name: (place, own) for name, own in zip(POSITIONS[place], points.T, strict=True)})
    return level[array] if isinstance(array, str) else level


def _check_mesh(mesh: pyvista.DataSet, legend: Legend, name: Any) -> None:
    """Raise unless this is the mesh that the model was fitted on, as far as the model knows it."""
    coordinates = {one.name: one.values for one in legend.coordinates}
    for place in (place for place in PLACES if legend.placing(place) and set(POSITIONS[place]) <= coordinates.keys()):
        wanted = np.stack([coordinates[axis] for axis in POSITIONS[place]], axis=1)
        if cause := _difference(_positions(mesh, place), wanted, place):
            raise ValueError(f"{name} is not the model's mesh: {cause}. Pass a run of the predicted level.")


def _onto(mesh: pyvista.DataSet, array: xarray.DataArray, name: Any) -> tuple[Place, Any]:
    """The dimension of an array that runs over a mesh's points or cells."""
    sizes = {"point": mesh.n_points, "cell": mesh.n_cells}
    named = [(place, place) for place in PLACES if array.sizes.get(place) == sizes[place]]
    fitting = [(place, dim) for place in PLACES for dim in array.dims if array.sizes[dim] == sizes[place]]
    if not named + fitting:
        raise ValueError(
            f"{name} has {mesh.n_points} points and {mesh.n_cells} cells, and the result has the sizes "
            f"{dict(array.sizes)}; pass a run of the predicted level."
        )
    return (named + fitting)[0]


def _slices(name: str, array: xarray.DataArray, leading: Sequence[Any]) -> Iterator[tuple[str, xarray.DataArray]]:
    """One array for each entry of these dimensions, with the entry in its name."""
    if not leading:
        yield name, array
        return
    dim = leading[0]
    for k, label in enumerate(array[dim].values):
        alone = array.sizes[dim] == 1 and dim not in array.coords
        yield from _slices(name if alone else f"{name}_{label}", array.isel({dim: k}), leading[1:])


def _statistics(model: Model, result: Any, legend: Legend, level: int) -> dict[str, xarray.DataArray]:
    """The result's fields by name, with a standard deviation in place of each variance."""
    found, own = to_xarray(model, result, level=level), legend.variables[0].name
    if isinstance(found, xarray.DataArray):
        return {own or "values": found}
    arrays = {str(name): array for name, array in found.data_vars.items() if not re.search(OVERALL, str(name))}
    if not hasattr(result, "shape"):
        deviations = {re.sub("var$", "std", name): array**0.5 for name, array in arrays.items() if name.endswith("var")}
        arrays = {name: array for name, array in arrays.items() if not name.endswith("var")} | deviations
    return arrays if legend.dataset or not own else {f"{own}_{name}": array for name, array in arrays.items()}


def _save(mesh: pyvista.DataSet, path: Path) -> None:
    """Through a draft, since VTK only logs a failure, and an earlier file must survive one."""
    mesh = mesh.cast_to_unstructured_grid() if path.suffix == ".vtu" else mesh
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / f"draft{path.suffix}"
        with pyvista.VtkErrorCatcher(raise_errors=True):
            try:
                mesh.save(draft)
            except ValueError as cause:
                raise ValueError(f"{path} cannot hold a {type(mesh).__name__}; use .vtu, which holds any.") from cause
        with draft.open("rb") as source, writing(path) as file:
            shutil.copyfileobj(source, file)


def write(path: str | os.PathLike, model: Model, result: Any, mesh: Any, *, level: int = -1) -> None:
    """Put a result on its mesh, for ParaView.

    A prediction of `temperature` gives the arrays `temperature_mean` and `temperature_std`. Several inputs, draws,
    quantiles or Sobol indices give an array each, as in `temperature_mean_2` and `temperature_total_power`.

    Args:
        path: The file to write, such as `"prediction.vtu"`.
        model: The model that made the result.
        result: Anything that `to_xarray` takes.
        mesh: The file of any run of that level, or a PyVista mesh. Its integer arrays, such as regions, are kept.
        level: The fidelity that was predicted.
    """
    path, is_file = Path(path), isinstance(mesh, str | os.PathLike)
    if path.suffix not in WRITABLE:
        raise ValueError(f"{path} is not the name of a VTK file; end it in one of {WRITABLE}.")
    if not is_file and not isinstance(mesh, pyvista.DataSet):
        raise TypeError(f"mesh is a {type(mesh).__name__}; pass the path of one run's file, or a PyVista mesh.")
    name, target = (mesh, _opened(mesh)) if is_file else ("mesh", mesh.copy())
    if is_file and path.exists() and path.samefile(mesh):
        raise ValueError(f"{path} is the run that gives the mesh, and would be lost; write to another file.")
    legend = legend_for(model, check_model(model, level))
    statistics = _statistics(model, result, legend, level)
    _check_mesh(target, legend, name)
    # That run's own results would pass for predictions.
    for arrays in (target.point_data, target.cell_data):
        for stale in [key for key, values in arrays.items() if values.dtype.kind == "f"]:
            arrays.remove(stale)
    field_dims = {dim for variable in legend.variables for dim in variable.dims}
    for statistic, array in statistics.items():
        leading = [dim for dim in array.dims if dim not in field_dims]
        for label, own in _slices(statistic, array, leading):
            if not own.ndim:
                target.field_data[label] = own.values[None]
                continue
            place, dim = _onto(target, own, name)
            values = own.transpose(dim, ...).values
            _arrays(target, place)[label] = values.reshape(len(values), -1) if values.ndim > 2 else values
    _save(target, path)
