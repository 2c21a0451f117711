"""VTK files in and out, through PyVista, from the `vtk` extra."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

try:
    import pyvista
    import xarray  # noqa: F401
except ImportError as cause:
    raise ImportError("dcjax.vtk needs PyVista and xarray; install dcjax's `vtk` extra.") from cause

from dcjax._adapters.file_order import paths_of
from dcjax._adapters.vtk_cells import as_mesh
from dcjax._adapters.vtk_files import PLACES, MeshFile, Place, as_step
from dcjax._adapters.vtk_levels import Time, body_of_step, read_level
from dcjax._adapters.vtk_results import write_on_mesh, write_result
from dcjax._geometry.mesh import Mesh
from dcjax._labelled import has_shape
from dcjax._model.model import Model, check_model, legend_for

__all__ = ["read", "read_mesh", "write"]

WRITABLE = (".vtu", ".vtp", ".vti", ".vtr", ".vts", ".vtk", ".pvd")


def read(
    files: Iterable[str | os.PathLike] | str | os.PathLike,
    array: str | Sequence[str],
    on: Place | None = None,
    *,
    time: Time = None,
) -> Any:
    """One level for `fit`, from a file for each run.

    Each run may have a mesh and time steps of its own, or number and partition a common mesh in its own way.

    Args:
        files: Paths in the order of the rows of inputs. Or a pattern such as `"fine/run*.vtu"`, whose matches are
            taken in the order of their numbers.
        array: The name of a scalar or vector array, or several names.
        on: `"point"` or `"cell"`. It is needed only if both have an array of that name. An OpenFOAM case gives
            its cells by default.
        time: The time of the one step to read, or `"first"` or `"last"`. By default all steps are read.

    Returns:
        A DataArray `(run[, time], point or cell[, component])` with the positions and sizes as coordinates, or a
        Dataset of several. It has NaN where a file hides a value. If the meshes or the time steps differ, it is a list
        with one of these for each run.

    Raises:
        ValueError: If a file cannot be read, lacks the array, spans other times, or changes its mesh in time.
        FileNotFoundError: If a file does not exist, or none matches.
    """
    paths, names = paths_of(files), [array] if isinstance(array, str) else list(array)
    if not paths:
        raise FileNotFoundError(f"files is {files!r}, which names no file; pass one for each run.")
    if not names or on not in (None, *PLACES):
        raise ValueError(f"array is {array!r} and on is {on!r}; name an array, and pass 'point', 'cell' or None.")
    given = np.asarray(time)
    is_number = given.shape == () and given.dtype.kind in "iuf" and np.isfinite(given)
    if time is not None and not is_number and str(time) not in ("first", "last"):
        raise ValueError(f"time is {time!r}; pass the time of one step, 'first', 'last', or None for all steps.")
    level = read_level(paths, names, on, float(given) if is_number else time)
    if not isinstance(array, str):
        return level
    return [run[array] for run in level] if isinstance(level, list) else level[array]


def read_mesh(file: str | os.PathLike) -> Mesh:
    """The mesh in a file, for `on` or `coords`. Cells that are mixed, curved or polyhedral are split into simplices."""
    if (body := body_of_step(MeshFile(file).step(), {})) is None:
        raise ValueError(f"{file} has no cells that fill a line, an area or a volume; use its points as positions.")
    return as_mesh(body)


def write(path: str | os.PathLike, model: Model, result: Any, mesh: Any, *, level: int = -1) -> None:
    """Put a result on its mesh, for ParaView.

    A prediction of `temperature` gives the arrays `temperature_mean` and `temperature_std`. Several inputs, draws,
    quantiles or Sobol indices give an array each, as in `temperature_mean_2` and `temperature_total_power`. A transient
    gives a step for each time in a `.pvd` file, and in any other an array such as `temperature_mean_time_0.5`.

    Args:
        path: The file to write, such as `"prediction.vtu"`.
        model: The model that made the result.
        result: Anything that `to_xarray` takes.
        mesh: The file of any run of that level, or a PyVista mesh. Its integer arrays, such as regions, are kept.
            Or a `dcjax.Mesh`: that of `predict_mesh`, or one that the result was predicted `on`.
        level: The fidelity that was predicted.
    """
    path, is_file = Path(path), isinstance(mesh, str | os.PathLike)
    if path.suffix not in WRITABLE:
        raise ValueError(f"{path} is not the name of a VTK file; end it in one of {WRITABLE}.")
    if isinstance(mesh, Mesh):
        write_on_mesh(path, model, result, check_model(model, level), mesh)
        return
    if not is_file and not isinstance(mesh, pyvista.DataSet | pyvista.MultiBlock | pyvista.PartitionedDataSet):
        raise TypeError(
            f"mesh is a {type(mesh).__name__}; pass the path of one run's file, a dcjax.Mesh or a PyVista mesh."
        )
    if is_file:
        file = MeshFile(mesh)
        if path.exists() and path.samefile(mesh):
            raise ValueError(f"{path} is the run that gives the mesh, and would be lost; write to another file.")
    if is_file and not has_shape(result, legend_for(model, check_model(model, level))) and model.geometry:
        write_on_mesh(path, model, result, check_model(model, level), read_mesh(mesh))
        return
    # If the mesh moves, any one step may be that of the model.
    donors = map(file.step, reversed(file.steps)) if is_file else [as_step(mesh)]
    write_result(path, model, result, check_model(model, level), donors, mesh if is_file else "mesh")
