"""Opening a mesh file: its times, and each step as one mesh, whatever its blocks and partitions."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pyvista
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkFiltersCore import vtkAppendFilter

Place = Literal["point", "cell"]
PLACES: tuple[Place, ...] = ("point", "cell")
GHOSTS, VALID = "vtkGhostType", "vtkValidPointMask"
# What a block without one of these masks has in its place.
UNMASKED = {GHOSTS: np.uint8(0), VALID: np.int8(1)}
# The block that holds the body, with a neighbour by which to know it. Its neighbours repeat its faces or its points.
# These are from the OpenFOAM reader, foamToVTK, the Exodus reader and meshio's XDMF.
BODIES = {"internalMesh": None, "internal": "boundary", "Element Blocks": "Side Sets", "TimeSeries_meshio": "mesh"}
REMEDY = "write that run again, or leave it and its row of inputs out"


class Step(NamedTuple):
    """A run at one time."""

    mesh: pyvista.DataSet
    dtype: np.dtype
    """The coarsest type in which its points were stored."""
    partitioned: bool
    """Whether it was put together from parts, which repeat the points that they share."""
    trimmed: bool
    """Whether blocks beside the body, such as boundaries, were left out."""


def arrays_on(mesh: pyvista.DataSet, place: Place) -> Any:
    """The point data or the cell data."""
    return mesh.point_data if place == "point" else mesh.cell_data


def bare(mesh: pyvista.DataSet) -> pyvista.DataSet:
    """The mesh without its arrays. VTK's filters skip the cells that a mask hides, and so would renumber the rest."""
    mesh = mesh.copy(deep=False)
    mesh.clear_data()
    return mesh


def unstructured(meshes: list[pyvista.DataSet]) -> pyvista.UnstructuredGrid:
    """The points and cells of some meshes, end to end."""
    append = vtkAppendFilter()
    # By default, a grid's implicit points would become float32.
    if any(mesh.points.dtype != np.float32 for mesh in meshes):
        append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
    for mesh in meshes:
        append.AddInputData(bare(mesh))
    append.Update()
    return pyvista.wrap(append.GetOutput())


def _blocks(data: Any, bodies_only: bool) -> list[pyvista.DataSet]:
    if data is None or isinstance(data, pyvista.DataSet):
        return [data] if data is not None and data.n_points else []
    keys = data.keys() if bodies_only and isinstance(data, pyvista.MultiBlock) else []
    bodies = [data[body] for body, neighbour in BODIES.items() if body in keys and neighbour in (None, *keys)]
    return [block for part in bodies or data for block in _blocks(part, bodies_only)]


def as_step(data: Any, partitioned: bool = False) -> Step:
    """One mesh, with the arrays that all blocks have."""
    blocks = _blocks(data, bodies_only=True)
    if not blocks:
        raise ValueError("mesh has no points; pass a run of the predicted level.")
    dtype = np.dtype(np.float32 if any(block.points.dtype == np.float32 for block in blocks) else float)
    trimmed = len(blocks) < len(_blocks(data, bodies_only=False))
    if len(blocks) == 1:
        return Step(blocks[0], dtype, partitioned, trimmed)
    # VTK's own appending would drop a mask that one block lacks, and an array whose type varies.
    mesh = unstructured(blocks)
    for place in PLACES:
        counts = [block.n_points if place == "point" else block.n_cells for block in blocks]
        parts = [(arrays_on(block, place), count) for block, count in zip(blocks, counts, strict=True) if count]
        for name in dict.fromkeys(name for arrays, _ in parts for name in arrays):
            if name in UNMASKED or all(name in arrays for arrays, _ in parts):
                values = [arrays[name] if name in arrays else np.full(count, UNMASKED[name]) for arrays, count in parts]
                if len({one.shape[1:] for one in values}) == 1:
                    arrays_on(mesh, place).set_array(np.concatenate(values), name)
    return Step(mesh, dtype, True, trimmed)


@contextmanager
def _reading(path: str | os.PathLike) -> Iterator[None]:
    unreadable = ValueError(f"{path} is empty, cut short, damaged or not a mesh file; {REMEDY}.")
    caught = pyvista.VtkErrorCatcher(send_to_logging=False)
    try:
        # VTK only logs its errors, and returns what it has read so far.
        with pyvista.vtk_verbosity("off"), caught:
            yield
    except Exception as cause:  # Each of PyVista's readers has errors of its own.
        raise unreadable from cause
    if caught.events:
        raise unreadable


def _times(reader: Any) -> list[float]:
    if isinstance(reader, pyvista.HDFReader):
        return list(reader.reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()) or ())
    return list(reader.time_values) if isinstance(reader, pyvista.TimeReader) else []


def _reader(path: Path) -> Any:
    """None for a format that PyVista leaves to meshio or to a plug-in."""
    try:
        reader = pyvista.get_reader(path)
    except (ValueError, TypeError):  # The latter is from its reader of XDMF, for a file without times.
        return None
    if isinstance(reader, pyvista.ExodusIIReader):
        reader.reader.SetApplyDisplacements(False)  # They are a result, and would give each run a mesh of its own.
    if isinstance(reader, pyvista.POpenFOAMReader) and any(path.parent.glob("processor[0s]*")):
        decomposed = pyvista.POpenFOAMReader(path)
        decomposed.case_type = "decomposed"
        if max(_times(decomposed), default=-np.inf) > max(_times(reader), default=-np.inf):
            return decomposed
    return reader


def _joins_parts(reader: Any) -> bool:
    """Whether a reader gives several partitions as one mesh."""
    inner = getattr(reader, "active_readers", [getattr(reader, "active_reader", reader)])
    is_decomposed = getattr(reader, "case_type", None) == "decomposed"
    return is_decomposed or any(Path(one.path).suffix.lower() in (".pvtu", ".pvtk") for one in inner)


class MeshFile:
    """One run's file. `times` is empty if it has none, and it then has one step."""

    def __init__(self, path: str | os.PathLike) -> None:
        if not Path(path).exists():
            raise FileNotFoundError(f"{path} does not exist; check the path, or {REMEDY}.")
        if Path(path).is_dir():
            raise ValueError(f"{path} is a folder; pass its files, as with the pattern '{Path(path) / '*.vtu'}'.")
        if Path(path).suffix.lower() in (".pkl", ".pickle"):
            raise ValueError(f"{path} is a pickle, and reading one runs code; save the mesh as a VTK file.")
        self.path = path
        with _reading(path):
            self._reader = _reader(Path(path).resolve())
            self.times = np.array(_times(self._reader), float)
        self.steps = range(max(len(self.times), 1))

    def step(self, index: int = 0) -> Step:
        """The mesh and its arrays at one of the times."""
        with _reading(self.path):
            if self._reader is None:
                path = Path(self.path)
                return as_step(pyvista.read_meshio(path) if path.suffix == ".xdmf" else pyvista.read(path))
            if isinstance(self._reader, pyvista.HDFReader):
                self._reader.reader.SetStep(index)
            elif len(self.times):
                self._reader.set_active_time_point(index)
            # A reader fills the same object again for the next step.
            return as_step(self._reader.read().copy(), _joins_parts(self._reader))
