"""From the user's cells, or from bare points, to simplices."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
from jaxtyping import Int
from scipy.spatial import Delaunay, KDTree, QhullError

from dcjax._geometry.bodies import Body, Simplices, edges_of, segments_along, twin_faces
from dcjax._geometry.curves import curve_through, is_closed, is_thin
from dcjax._geometry.mesh import Mesh
from dcjax._inputs.reals import real_array
from dcjax._labels.matching import Points

Cells = Int[np.ndarray, "cells corners"]
# In VTK's order of corners.
HEXAHEDRON_FACES = np.array([[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]])
# What takes the usual orders to VTK's: its own, a tensor product's, and scikit-fem's.
ORDERS = {
    4: [[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]],
    8: [[0, 1, 2, 3, 4, 5, 6, 7], [0, 1, 3, 2, 4, 5, 7, 6], [0, 1, 4, 2, 3, 5, 7, 6]],
}
# A Delaunay simplex bridges a hole or a notch if its sphere is this many times the smallest at each of its corners.
BRIDGE = 2.5
# An extent below this share of the largest is rounding.
FLAT = 1e-6


def spanned(points: Points) -> Int[np.ndarray, " columns"]:
    """The columns that vary. A plane mesh is often stored with a third of zero."""
    extents = np.ptp(points, axis=0)
    return np.flatnonzero(extents >= FLAT * extents.max())


def checked_points(values: Any, name: str) -> Points:
    """Finite positions, one a row."""
    points = real_array(values, name).astype(float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
        hint = "transpose it" if points.ndim == 2 and len(points) <= 3 else "pass one row a point"
        raise ValueError(f"{name} has points of shape {points.shape}; {hint}, as (points, dimensions up to 3).")
    if not (finite := np.isfinite(points).all(1)).all():
        raise ValueError(f"{name} has the point {points[finite.argmin()].tolist()}; mend or remove it.")
    return points


def _checked_cells(cells: Any, nodes: int, name: str) -> tuple[Cells, ...]:
    is_list = isinstance(cells, list | tuple) and len(cells) > 0
    blocks = tuple(map(np.asarray, cells)) if is_list and np.ndim(cells[0]) == 2 else ()
    if is_list and not blocks and len({np.shape(cell) for cell in cells}) > 1:
        raise ValueError(f"{name} has cells of several sizes; pass a list with one array (cells, corners) for each.")
    for block in (blocks := blocks or (np.asarray(cells),)):
        if block.dtype.kind not in "iu" or block.ndim != 2 or not len(block) or block.shape[1] not in (2, 3, 4, 8):
            raise ValueError(
                f"{name} has cells of shape {block.shape} and dtype {block.dtype}; pass integers as (cells, corners), "
                "with 2, 3, 4 or 8 corners. Read any other kind of cell with dcjax.vtk.read."
            )
        if block.min() < 0 or block.max() >= nodes:
            raise ValueError(
                f"{name} has {nodes} points, and cells that number them from {block.min()} to {block.max()}; count "
                "them from zero."
            )
    return tuple(block.astype(np.int32) for block in blocks)


def are_tetrahedra(points: Points, cells: Cells) -> bool:
    """Cells with four corners in space are quadrilaterals if no two of them share three."""
    if cells.shape[1] != 4 or len(spanned(points)) < 3:
        return False
    # The cells around a few nodes nearly always tell, and spare sorting all faces.
    around = cells[np.isin(cells, cells[:8]).any(1)]
    return len(cells) == 1 or any((twin_faces(some) >= 0).any() for some in (around, cells))


def in_vtk_order(points: Points, cells: Cells) -> Cells:
    """Quadrilaterals or hexahedra in the order of corners that gives them the shortest edges."""
    some = cells[:: max(1, len(cells) // 256)]

    def perimeter(order: list[int]) -> float:
        faces = some[:, order][:, HEXAHEDRON_FACES] if len(order) == 8 else some[:, None, order]
        return np.linalg.norm(points[faces] - points[np.roll(faces, 1, axis=2)], axis=-1).sum()

    return cells[:, min(ORDERS[cells.shape[1]], key=perimeter)]


def _halves(quadrilaterals: Int[np.ndarray, "*cells 4"]) -> Int[np.ndarray, "*cells 2 3"]:
    """Cut from the lowest node, so that two cells cut the face between them alike."""
    turned = np.take_along_axis(quadrilaterals, (quadrilaterals.argmin(-1)[..., None] + np.arange(4)) % 4, -1)
    return turned[..., [[0, 1, 2], [0, 2, 3]]]


def _split(points: Points, cells: Cells, is_solid: bool) -> Int[np.ndarray, "cells parts corners"]:
    if cells.shape[1] < 4 or cells.shape[1] == 4 and is_solid:
        return cells[:, None]
    if cells.shape[1] == 4:
        return _halves(in_vtk_order(points, cells))
    # Cones from the lowest node over the three faces that lack it.
    cells = in_vtk_order(points, cells)
    far_faces = np.array([[face for face in HEXAHEDRON_FACES if corner not in face] for corner in range(8)])
    bases = _halves(cells[np.arange(len(cells))[:, None, None], far_faces[cells.argmin(1)]]).reshape(-1, 6, 3)
    return np.concatenate([bases, np.repeat(cells.min(1)[:, None, None], 6, axis=1)], axis=2)


def from_cells(points: Points, blocks: Sequence[Cells], name: str, is_solid: bool | None = None) -> Body:
    """With each cell split into simplices."""
    if is_solid is None:
        is_solid = any(block.shape[1] == 8 or are_tetrahedra(points, block) for block in blocks)
    parts = [_split(points, block, is_solid) for block in blocks]
    dimensions = sorted({part.shape[2] - 1 for part in parts})
    if len(dimensions) > 1 or dimensions[0] > len(spanned(points)):
        raise ValueError(
            f"{name} has cells of the dimensions {dimensions}, and points that span {len(spanned(points))}; pass the "
            "body's own cells, with their corners alone, and leave out those of its boundary."
        )
    flat = [part.reshape(-1, part.shape[2]) for part in parts]
    simplices = flat[0] if len(flat) == 1 else np.vstack(flat)
    counts = np.concatenate([np.full(len(part), part.shape[1]) for part in parts])
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    # A cell that repeats a node, as a wedge that is stored as a hexahedron, has parts that are nothing.
    whole = np.all([a != b for a, b in combinations(simplices.T, 2)], axis=0)
    if not whole.all():
        simplices, owners = simplices[whole], owners[whole]
    return Body(points, simplices, owners, tuple(blocks))


def grid_cells(shape: tuple[int, ...]) -> Cells:
    """Of a structured grid, whose nodes are numbered row by row."""
    nodes = np.arange(np.prod(shape)).reshape([size for size in shape if size > 1])
    corners = product((slice(None, -1), slice(1, None)), repeat=nodes.ndim)
    return np.stack([nodes[corner].ravel() for corner in corners], axis=1)


def _delaunay(points: Points) -> Simplices:
    """Without the simplices that bridge a gap."""
    simplices = Delaunay(points - points.mean(0)).simplices
    edges = edges_of(points, simplices)
    is_whole = abs(np.linalg.det(edges)) > 1e-10 * np.linalg.norm(edges, axis=2).prod(1)
    centres = np.linalg.pinv(2 * edges, rcond=1e-10) @ (edges**2).sum(2, keepdims=True)
    radii, smallest = np.linalg.norm(centres[..., 0], axis=1), np.full(len(points), np.inf)
    np.minimum.at(smallest, simplices[is_whole], radii[is_whole, None])
    return simplices[radii <= BRIDGE * smallest[simplices].max(1)]


def _joined(points: Points, name: str, may_be_curve: bool) -> Simplices:
    needs_cells = partial(ValueError, f"{name} has points that fill no line, area or volume; give it its cells.")
    points = points[:, spanned(points)]
    if points.shape[1] == 1 and np.ptp(points) > 0:
        order: Any = np.argsort(points[:, 0], kind="stable")
    elif len(points) <= points.shape[1] or points.shape[1] > 3:
        raise needs_cells()
    elif len(points) < 8 or not may_be_curve or (order := curve_through(points)) is None:
        if points.shape[1] == 3 and len(points) >= 48 and is_thin(points, KDTree(points), 12, dimension=2):
            raise needs_cells()
        try:
            return _delaunay(points)
        except QhullError:
            raise needs_cells() from None
    elif is_closed(points[order]):
        order = np.r_[order, order[0]]
    return segments_along(order)


def from_points(points: Points, name: str, may_be_curve: bool = True) -> Body:
    """With near points joined."""
    simplices = _joined(points, name, may_be_curve)
    return Body(points, simplices, np.arange(len(simplices)))


def body_of(mesh: Mesh, name: str) -> Body:
    """The user's mesh, once it is checked."""
    points = checked_points(mesh.points, name)
    if mesh.cells is None:
        return from_points(points, name)
    return from_cells(points, _checked_cells(mesh.cells, len(points), name), name)
