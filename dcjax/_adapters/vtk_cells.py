"""Between VTK's cells and the package's simplices."""

from collections.abc import Sequence

import numpy as np
import pyvista
from jaxtyping import Int
from pyvista import CellType

from dcjax._adapters.vtk_places import Places, Sites
from dcjax._geometry.bodies import Body, in_three_dimensions
from dcjax._geometry.cells import body_of, from_cells, in_vtk_order, spanned
from dcjax._geometry.mesh import Mesh

# By their dimension and their number of corners.
KINDS = {
    (1, 2): CellType.LINE,
    (2, 3): CellType.TRIANGLE,
    (2, 4): CellType.QUAD,
    (3, 4): CellType.TETRA,
    (3, 8): CellType.HEXAHEDRON,
}


def _split(grid: pyvista.UnstructuredGrid) -> Body | None:
    """The cells of the highest dimension. VTK splits those that are mixed, curved or polyhedral."""
    points, kinds = np.array(grid.points, float), np.unique(grid.celltypes)
    if len(kinds) == 1 and kinds[0] in (*KINDS.values(), CellType.PIXEL, CellType.VOXEL):
        cells = grid.cell_connectivity.reshape(grid.n_cells, -1).astype(np.int32)
        dimension = grid.get_cell(0).dimension
        return from_cells(points, [cells], "mesh", dimension == 3) if dimension <= len(spanned(points)) else None
    numbered = grid.copy(deep=False)
    numbered.cell_data["cell"] = np.arange(grid.n_cells, dtype=np.int32)
    with pyvista.vtk_verbosity("off"):
        split = numbered.triangulate()
    for dimension in (3, 2, 1):
        kind = KINDS[dimension, dimension + 1]
        if split.n_points == grid.n_points and kind in split.celltypes:
            owners = np.array(split.cell_data["cell"])[split.celltypes == kind]
            return Body(points, split.cells_dict[kind].astype(np.int32), owners)
    return None


def _entries(places: Places, kept: Sites) -> Int[np.ndarray, " all"]:
    index = np.full(len(places.everywhere), -1, np.int32)
    index[places.rows] = kept.of
    return index


def body_in(points: Places, kept_points: Sites, cells: Places, kept_cells: Sites) -> Body | None:
    """A step's cells, numbered as the places that are kept. Partitions are joined, and ghosts are left out."""
    whole = _split(points.grid) if len(cells.rows) else None
    if whole is None:
        return None
    # Copies on a seam that differ in value stay in the field, but the cells use only the first.
    joined = (
        kept_points._replace(of=kept_points.of[points.sites.first[points.sites.of]])
        if points.has_seams
        else kept_points
    )
    nodes, owners = _entries(points, joined)[points.owners], np.full(len(cells.everywhere), -1, np.int32)
    owners[cells.rows[kept_cells.first]] = np.arange(len(kept_cells.first))
    simplices = nodes[whole.simplices]
    if not (real := (owners[whole.owners] >= 0) & (simplices >= 0).all(1)).any():
        return None
    blocks = tuple(nodes[block[owners >= 0]] for block in whole.cells)
    return Body(whole.points[points.rows[kept_points.first]], simplices[real], owners[whole.owners][real], blocks)


def as_mesh(body: Body) -> Mesh:
    """With the cells that it was read with, if they are of one kind."""
    return Mesh(body.points, (body.cells or [body.simplices])[0])


def as_grid(mesh: Mesh) -> pyvista.UnstructuredGrid:
    """With its nodes and its cells in their order."""
    body = body_of(mesh, "mesh")
    blocks: Sequence[np.ndarray] = body.cells or [body.simplices]
    blocks = [block if block.shape[1] == body.dimension + 1 else in_vtk_order(body.points, block) for block in blocks]
    kinds = np.concatenate([np.full(len(block), KINDS[body.dimension, block.shape[1]]) for block in blocks])
    cells = np.concatenate([np.c_[np.full(len(block), block.shape[1]), block].ravel() for block in blocks])
    return pyvista.UnstructuredGrid(cells, kinds.astype(np.uint8), in_three_dimensions(body.points))
