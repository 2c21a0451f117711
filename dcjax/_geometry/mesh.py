"""The mesh of one run, as the user gives it."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dcjax._runtime.trees import pytree


@pytree
class Mesh:
    """The nodes and cells of a run, for `coords` and `on`. It is a pytree. Using one needs the `meshes` extra.

    Attributes:
        points: The nodes, as `(nodes, dimensions)` in one to three dimensions.
        cells: The nodes of each segment, triangle, quadrilateral, tetrahedron or hexahedron, counted from zero, as
            `(cells, corners)`. Pass a list of such arrays for cells of several kinds. Without cells, near points are
            joined.
        landmarks: Positions `(landmarks, dimensions)` that correspond from run to run, such as the tip of a blade.
        reference: A map of your own: where each node lies on a shape that all runs share, as `(nodes, dimensions)`.
    """

    points: Float[Any, "nodes dimensions"]
    cells: Int[Any, "cells corners"] | list[Int[Any, "_ _"]] | None = None
    landmarks: Float[Any, "landmarks dimensions"] | None = None
    reference: Float[Any, "nodes _"] | None = None


def is_by_axis(positions: Any) -> bool:
    """Whether this has an entry for each axis of a field. A tuple of numbers is one point."""
    return isinstance(positions, tuple) and not all(map(np.isscalar, positions))
