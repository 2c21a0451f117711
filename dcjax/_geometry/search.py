"""Which simplex of a body holds a position, or comes nearest to it. libigl does the search."""

import importlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcjax._geometry.bodies import Simplices, boundary_of, in_three_dimensions, twin_faces
from dcjax._labels.matching import Points
from dcjax._runtime.arrays import is_traced


class Found(NamedTuple):
    """For each position."""

    simplex: Int[Any, " positions"]
    nearest: Float[Any, "positions dimensions"]
    """The position itself, if the body holds it."""


def library(name: str) -> Any:
    """One of the `meshes` extra."""
    try:
        return importlib.import_module(name)
    except ImportError as cause:
        raise ImportError(
            "Meshes in the plane or in space need libigl and PyAMG; install dcjax's `meshes` extra."
        ) from cause


def _on_line(points: Points, segments: Simplices, positions: Points) -> Found:
    low, high = np.sort(points[segments, 0], axis=1).T
    order = np.lexsort([high, low])
    before = (np.searchsorted(low[order], positions[:, 0], "right") - 1).clip(0)
    choices = order[np.stack([before, np.minimum(before + 1, len(order) - 1)])]
    nearest = positions[:, 0].clip(low[choices], high[choices])
    best = abs(nearest - positions[:, 0]).argmin(0), np.arange(len(positions))
    return Found(choices[best], nearest[best][:, None])


def _on_surface(points: Points, simplices: Simplices, positions: Points) -> Found:
    query = library("igl").point_mesh_squared_distance
    simplex, nearest = query(
        in_three_dimensions(positions), in_three_dimensions(points), np.ascontiguousarray(simplices, np.int64)
    )[1:]
    return Found(simplex, nearest.reshape(-1, 3)[:, : points.shape[1]])


def _in_solid(points: Points, tetrahedra: Simplices, positions: Points) -> Found:
    igl, tetrahedra = library("igl"), np.ascontiguousarray(tetrahedra, np.int64)
    points, tree, nearest = in_three_dimensions(points), igl.AABB(), in_three_dimensions(positions)
    tree.init(points, tetrahedra)
    simplex = igl.in_element(points, tetrahedra, nearest, tree)
    if (outside := simplex < 0).any():
        faces, holders = boundary_of(tetrahedra, twin_faces(tetrahedra))
        face, nearest[outside] = _on_surface(points, faces, positions[outside])
        simplex[outside] = holders[face]
    return Found(simplex, nearest)


def _search(points: Points, simplices: Simplices, positions: Points) -> Found:
    # libigl's tolerances are absolute, so it gets a body of unit size. A failed prediction must not reach it.
    points, positions = (np.nan_to_num(np.asarray(one, float), posinf=0, neginf=0) for one in (points, positions))
    corner, size = points.min(0), np.ptp(points, axis=0).max() or 1
    search = _on_line if points.shape[1] == 1 else _in_solid if simplices.shape[1] == 4 else _on_surface
    simplex, nearest = search((points - corner) / size, simplices, (positions - corner) / size)
    return Found(simplex.astype(np.int32), corner + size * nearest)


def find(points: Float[Any, "nodes dimensions"], simplices: Simplices, positions: Float[Any, "k dimensions"]) -> Found:
    """Traced points are searched on the host, and the result has no gradient."""
    if not is_traced((points, positions)):
        return _search(points, simplices, positions)

    def on_host(points: Points, positions: Points) -> Found:
        simplex, nearest = _search(points, simplices, positions)
        return Found(simplex, nearest.astype(positions.dtype))

    shapes = Found(
        jax.ShapeDtypeStruct(positions.shape[:1], np.int32), jax.ShapeDtypeStruct(positions.shape, positions.dtype)
    )
    return jax.pure_callback(on_host, shapes, *jax.lax.stop_gradient((points, positions)), vmap_method="sequential")
