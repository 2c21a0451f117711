"""Where each level's cells lie, which quantity each holds, and interpolation from one mesh to another."""

from collections.abc import Sequence
from functools import reduce
from math import prod
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from dcjax.runs import real_array

Points = Float[np.ndarray, "points dimensions"]


class Mesh(NamedTuple):
    """A product of axes, each with a size and perhaps with positions, and a quantity label for each cell."""

    shape: tuple[int, ...]
    sizes: tuple[int, ...]
    axes: tuple[Points | None, ...]
    labels: Int[np.ndarray, "*field"]

    def same_as(self, other: "Mesh") -> bool:
        """Whether cell i of one is cell i of the other."""
        pairs = [(a, b) for a, b in zip(self.axes, other.axes, strict=False) if a is not None and b is not None]
        close = all(a.shape == b.shape and abs(a - b).max() <= 1e-6 * np.ptp(a) for a, b in pairs)
        return self.shape == other.shape and close


def _axes(coords: Any, shape: tuple[int, ...], level: int) -> tuple[tuple[int, ...], tuple[Points | None, ...]]:
    name = f"coords[{level}] (level {level})"
    if coords is None:
        return shape, (None,) * len(shape)
    if not isinstance(coords, tuple):
        points = real_array(coords, name)
        if shape and points.shape[:-1] == shape:
            points = points.reshape(prod(shape), -1)
        length = len(points) if points.ndim else -1
        if length == prod(shape) or shape.count(length) != 1:
            shape, coords = (prod(shape),), (points,)
        else:
            coords = tuple(points if size == length else None for size in shape)
    axes = [None if axis is None else real_array(axis, name).astype(float) for axis in coords]
    fits = len(axes) == len(shape) and all(
        axis is None or (axis.ndim in (1, 2) and len(axis) == size and np.isfinite(axis).all())
        for axis, size in zip(axes, shape, strict=True)
    )
    if not fits:
        raise ValueError(
            f"{name} does not fit a field of {shape} cells; pass finite positions as (cells, dimensions), "
            "or a tuple with positions or None for each axis of the field."
        )
    return shape, tuple(None if axis is None else axis.reshape(len(axis), -1) for axis in axes)


def _labels(quantities: Any, shape: tuple[int, ...], level: int) -> Int[np.ndarray, "*field"]:
    if quantities is None:
        return np.broadcast_to(0, shape)
    if isinstance(quantities, Integral):
        axis = int(quantities)
        if not -len(shape) <= axis < len(shape):
            raise ValueError(
                f"quantities is axis {axis}, but level {level} has fields of shape {shape}; name one of theirs."
            )
        return np.broadcast_to(np.indices(shape, sparse=True)[axis], shape)
    labels = np.asarray(quantities)
    if labels.shape != shape or labels.dtype.kind not in "iub":
        raise ValueError(f"quantities has shape {labels.shape}; level {level} needs an integer for each cell, {shape}.")
    return np.unique(labels, return_inverse=True)[1].reshape(shape)


def describe_meshes(shapes: Sequence[tuple[int, ...]], coords: Sequence | None, quantities: Any) -> list[Mesh]:
    """Each level's mesh, from the arguments of `fit`."""
    coords = [None] * len(shapes) if coords is None else coords
    if not isinstance(coords, list | tuple) or len(coords) != len(shapes):
        raise ValueError(
            f"coords must be a list with one entry for each of the {len(shapes)} levels; use None to skip one."
        )
    per_level = isinstance(quantities, list | tuple) and len(quantities) == len(shapes) and np.ndim(quantities[0]) > 0
    return [
        Mesh(shape, *_axes(coords[f], shape, f), _labels(quantities[f] if per_level else quantities, shape, f))
        for f, shape in enumerate(shapes)
    ]


def _simplex_weights(source: Points, target: Points) -> tuple[np.ndarray, np.ndarray]:
    """Corners and weights for linear interpolation, and the nearest point's value outside the source."""
    corners = np.repeat(KDTree(source).query(target)[1][:, None], source.shape[1] + 1, axis=1)
    weights = np.full(corners.shape, 1 / corners.shape[1])
    if source.shape[1] == 1:
        order = np.argsort(source[:, 0])
        position = np.interp(target[:, 0], source[order, 0], np.arange(len(source)))
        left = position.astype(int)
        corners = order[np.c_[left, np.minimum(left + 1, len(source) - 1)]]
        return corners, np.c_[left + 1 - position, position - left]
    try:
        mesh = Delaunay(source)
    except QhullError:  # Too few points, or all in one plane.
        return corners, weights
    cell = mesh.find_simplex(target)
    inside = cell >= 0
    affine = mesh.transform[cell[inside]]
    partial = np.einsum("nij,nj->ni", affine[:, :-1], target[inside] - affine[:, -1])
    corners[inside], weights[inside] = mesh.simplices[cell[inside]], np.c_[partial, 1 - partial.sum(1)]
    return corners, weights


def interpolation(source: Mesh, target: Mesh) -> sparse.csr_array | None:
    """The matrix that takes a flattened field from one mesh to another, or None where their axes do not correspond.

    An axis without positions is taken to be evenly spaced over the same range on both.
    """
    if len(source.sizes) != len(target.sizes) or not source.sizes:
        return None
    factors = []
    for old, new, old_size, new_size in zip(source.axes, target.axes, source.sizes, target.sizes, strict=True):
        if old is None or new is None:
            old, new = np.linspace([0], [1], old_size), np.linspace([0], [1], new_size)
        if old.shape[1] != new.shape[1]:
            raise ValueError(
                f"coords has {old.shape[1]} dimensions at one level and {new.shape[1]} at another; use one space."
            )
        corners, weights = _simplex_weights(old, new)
        rows = np.repeat(np.arange(new_size), corners.shape[1])
        weights = np.where(abs(weights) < 1e-12, 0, weights)
        factor = sparse.csr_array((weights.ravel(), (rows, corners.ravel())), shape=(new_size, old_size))
        factor.eliminate_zeros()
        factors.append(factor)
    return sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors))
