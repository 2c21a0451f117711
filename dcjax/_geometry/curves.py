"""Points that lie along a curve, such as the surface of an airfoil: their order, and their distance along it."""

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from dcjax._labels.matching import Points

NEIGHBOURS = 6
# A point's neighbours lie along a line if they are less wide than this, for their length.
NARROW = 0.25
# In diameters. A longer path fills an area, like the rows of a stretched grid.
LONGEST = 6
# Where the points come in order, the next one counts as this much nearer. That parts the two sides of a thin edge.
PREFERENCE = 5
REFINEMENT = 16


def is_thin(points: Points, tree: KDTree, neighbours: int, dimension: int) -> bool:
    """Whether a typical point's neighbours span no more than this many dimensions."""
    some = points[:: max(1, len(points) // 256)]
    around = points[tree.query(some, neighbours)[1]]
    widths = np.linalg.svd(around - around.mean(1, keepdims=True), compute_uv=False)
    return bool(np.median(widths[:, dimension] - NARROW * widths[:, dimension - 1]) <= 0)


def _path(points: Points, in_order: bool) -> Int[np.ndarray, " points"]:
    """A short path through all points, by the greedy rule: join the nearest two ends that close no loop."""
    pieces = DisjointSet(range(len(points)))
    joined: list[list[int]] = [[] for _ in points]
    while pieces.n_subsets > 1:
        ends = np.flatnonzero([len(others) < 2 for others in joined])
        near = ends[KDTree(points[ends]).query(points[ends], min(NEIGHBOURS, len(ends)))[1]]
        pairs = np.r_[
            np.c_[np.repeat(ends, near.shape[1]), near.ravel()], np.c_[ends[:-1], ends[1:]][: len(ends) * in_order]
        ]
        lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        lengths /= np.where(in_order & (abs(pairs[:, 0] - pairs[:, 1]) == 1), PREFERENCE, 1)
        for a, b in pairs[np.argsort(lengths, kind="stable")].tolist():
            if len(joined[a]) < 2 and len(joined[b]) < 2 and pieces.merge(a, b):
                joined[a].append(b)
                joined[b].append(a)
    order = [next(index for index, others in enumerate(joined) if len(others) == 1)]
    while len(order) < len(points):
        order.append(next(other for other in joined[order[-1]] if other not in order[-2:]))
    return np.array(order)


def _steps(path: Points) -> Float[np.ndarray, " points-1"]:
    return np.linalg.norm(np.diff(path, axis=0), axis=1)


def curve_through(points: Points) -> Int[np.ndarray, " points"] | None:
    """The points' order along the curve that they lie on, or None if they fill an area or a volume."""
    tree = KDTree(points)
    if not is_thin(points, tree, NEIGHBOURS - 1, dimension=1):
        return None
    order = _path(points, in_order=np.median(_steps(points)) < np.median(tree.query(points, [NEIGHBOURS])[0]))
    return order if _steps(points[order]).sum() < LONGEST * np.linalg.norm(np.ptp(points, axis=0)) else None


def is_closed(path: Points) -> bool:
    """Whether the ends of a path are no farther apart than its other points."""
    return bool(np.linalg.norm(path[-1] - path[0]) <= 2 * _steps(path).max() < _steps(path).sum() / 4)


def arc_lengths(path: Points) -> Float[np.ndarray, " points"]:
    """The distance of each point from the first, along the path."""
    return np.r_[0, np.cumsum(_steps(path))]


def projected(points: Points, path: Points) -> Float[np.ndarray, " points"]:
    """The arc length at which a path comes nearest to each of some other points."""
    index = np.linspace(0, len(path) - 1, REFINEMENT * (len(path) - 1) + 1)
    *fine, lengths = (np.interp(index, np.arange(len(path)), column) for column in (*path.T, arc_lengths(path)))
    return lengths[KDTree(np.transpose(fine)).query(points)[1]]
