"""VTK files in and out, through PyVista, from the `vtk` extra."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

try:
    import pyvista
    import xarray
except ImportError as cause:
    raise ImportError("dcjax.vtk needs PyVista and xarray; install dcjax's `vtk` extra.") from cause

from dcjax._adapters.file_order import paths_of
from dcjax._adapters.vtk_files import PLACES, MeshFile, Place, as_step
from dcjax._adapters.vtk_levels import Time, read_level
from dcjax._adapters.vtk_results import write_result
from dcjax._model.model import Model, check_model

__all__ = ["read", "write"]

WRITABLE = (".vtu", ".vtp", ".vti", ".vtr", ".vts", ".vtk", ".pvd")


def read(
    files: Iterable[str | os.PathLike] | str | os.PathLike,
    array: str | Sequence[str],
    on: Place | None = None,
    *,
    time: Time = None,
) -> xarray.DataArray | xarray.Dataset:
    """One level for `fit`, from a file for each run.

    The runs must share a mesh, though each may number and partition it in its own way. The levels need not share one.

    Args:
        files: Paths in the order of the rows of inputs. Or a pattern such as `"fine/run*.vtu"`, whose matches are
            taken in the order of their numbers.
        array: The name of a scalar or vector array, or several names.
        on: `"point"` or `"cell"`. It is needed only if both have an array of that name. An OpenFOAM case gives
            its cells by default.
        time: The time of the one step to read, or `"first"` or `"last"`. By default all steps are read.

    Returns:
        A DataArray `(run[, time], point or cell[, component])` with the positions and sizes as coordinates, or a
        Dataset of several. It has NaN where a file hides a value.

    Raises:
        ValueError: If a file cannot be read, lacks the array, or has another mesh or other times. The message names it.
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
    return level[array] if isinstance(array, str) else level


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
        level: The fidelity that was predicted.
    """
    path, is_file = Path(path), isinstance(mesh, str | os.PathLike)
    if path.suffix not in WRITABLE:
        raise ValueError(f"{path} is not the name of a VTK file; end it in one of {WRITABLE}.")
    if not is_file and not isinstance(mesh, pyvista.DataSet | pyvista.MultiBlock | pyvista.PartitionedDataSet):
        raise TypeError(f"mesh is a {type(mesh).__name__}; pass the path of one run's file, or a PyVista mesh.")
    if is_file:
        file = MeshFile(mesh)
        if path.exists() and path.samefile(mesh):
            raise ValueError(f"{path} is the run that gives the mesh, and would be lost; write to another file.")
    # If the mesh moves, any one step may be that of the model.
    donors = map(file.step, reversed(file.steps)) if is_file else [as_step(mesh)]
    write_result(path, model, result, check_model(model, level), donors, mesh if is_file else "mesh")
