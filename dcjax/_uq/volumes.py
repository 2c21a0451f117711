"""The length, area or volume that each of some points stands for, where only their positions are known."""

from functools import reduce
from math import prod

import numpy as np
from jaxtyping import Float
from scipy.spatial import Delaunay, KDTree, QhullError

from dcjax._geometry.curves import arc_lengths, curve_through, is_thin
from dcjax._labels.matching import Points

# Beyond this many points a triangulation takes too long, and the distance to their neighbours serves instead.
MOST_TRIANGULATED = 50_000
NEIGHBOURS = 12
# A simplex that is this many times as long as the shortest at each of its corners bridges a hole or a notch.
BRIDGE = 3.0


def _widths(positions: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """Of cells along a line, each reaching halfway to its neighbours. Even spacing gives equal widths."""
    values, rank = np.unique(positions, return_inverse=True)
    return np.gradient(values)[rank] if len(values) > 1 else np.ones(len(positions))


def _in_own_span(points: Points) -> Points:
    """Without the directions in which they have no extent, as a plane mesh that is stored in three dimensions."""
    centred = points - points.mean(0)
    widths, directions = np.linalg.svd(centred, full_matrices=False)[1:]
    return centred @ directions[widths > 1e-6 * widths[0]].T


def _from_simplices(points: Points) -> Float[np.ndarray, " points"]:
    """Each point's share of the Delaunay simplices around it."""
    simplices = Delaunay(points).simplices
    corners = points[simplices]
    volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    edges = (corners - np.roll(corners, shift, axis=1) for shift in range(1, points.shape[1]))
    lengths = np.max([np.linalg.norm(edge, axis=2).max(1) for edge in edges], axis=0)
    shortest = np.full(len(points), np.inf)
    np.minimum.at(shortest, simplices, lengths[:, None])
    volumes[lengths > BRIDGE * shortest[simplices].max(1)] = 0
    return np.bincount(simplices.ravel(), np.repeat(volumes, simplices.shape[1]), len(points))


def _of_distinct(points: Points) -> Float[np.ndarray, " points"]:
    if prod(len(np.unique(column)) for column in points.T) == len(points):  # A grid, in any order.
        return reduce(np.multiply, map(_widths, points.T))
    points = _in_own_span(points)
    if points.shape[1] == 1:
        return _widths(points[:, 0])
    is_small, tree = len(points) <= MOST_TRIANGULATED, KDTree(points)
    if is_small and len(points) >= NEIGHBOURS and (order := curve_through(points)) is not None:
        return _widths(arc_lengths(points[order]))[np.argsort(order)]
    dimension = points.shape[1]
    if dimension == 3 and len(points) >= 4 * NEIGHBOURS and is_thin(points, tree, NEIGHBOURS, dimension=2):
        dimension = 2  # A surface in space.
    if is_small and dimension == points.shape[1] <= 3:
        try:
            return _from_simplices(points)
        except QhullError:  # They are nearly flat.
            dimension -= 1
    return np.mean(tree.query(points, min(NEIGHBOURS, len(points)))[0] ** dimension, axis=1)


def volumes_at(points: Points) -> Float[np.ndarray, " points"]:
    """Up to a common factor. Points at one place share its volume."""
    distinct, place, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    return (_of_distinct(distinct) / counts)[place.ravel()]


def volumes_of_grid(points: Float[np.ndarray, "*grid dimensions"]) -> Float[np.ndarray, "*grid"]:
    """For a curvilinear grid, from the Gram determinant of its tangents."""
    axes = [axis for axis, size in enumerate(points.shape[:-1]) if size > 1]
    if not 0 < len(axes) <= points.shape[-1]:
        return np.ones(points.shape[:-1])
    tangents = np.stack([np.gradient(points, axis=axis) for axis in axes], axis=-2)
    return np.sqrt(abs(np.linalg.det(tangents @ tangents.swapaxes(-1, -2))))
