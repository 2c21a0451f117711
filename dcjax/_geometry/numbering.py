"""A body whose nodes or cells have been put in another order."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dcjax._geometry.bodies import Body
from dcjax._labels.matching import Points


def numbered_like(body: Body, positions: Points) -> Body | None:
    """The body with its sites in the order of these positions, or None if they are not its sites."""
    sites = body.sites
    extents = np.ptp(sites, axis=0)
    sites = sites if sites.shape == positions.shape else sites[:, extents > 1e-12 * extents.max()]
    if sites.shape != positions.shape:
        return None
    misses = np.linalg.norm(sites - positions, axis=1)
    if misses.max() <= 1e-6 * extents.max():
        return body
    # The centre of a curved cell may be taken in several ways.
    distances, index = KDTree(sites).query(positions, [1, 2])
    if np.median(distances[:, 0] - distances[:, 1] / 2) > 0:
        return None
    if (misses <= distances[:, 0]).all():
        return body
    if len(np.unique(index[:, 0])) < len(sites):
        return None
    rank = np.argsort(index[:, 0])
    if body.on_cells:
        return replace(body, owners=rank[body.owners], cells=())
    cells = tuple(rank[block] for block in body.cells)
    return replace(body, points=body.points[index[:, 0]], simplices=rank[body.simplices], cells=cells)
