"""Where each level's cells lie, which quantity each holds, and interpolation from one mesh to another."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from importlib.util import find_spec
from itertools import zip_longest
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from dcjax._geometry.bodies import Body
from dcjax._geometry.cells import body_of
from dcjax._geometry.mesh import Mesh
from dcjax._geometry.numbering import numbered_like
from dcjax._geometry.taps import as_matrix, in_space_of, interpolation_matrix
from dcjax._inputs.names import Arrangement, arranged, names_of
from dcjax._inputs.reals import real_array
from dcjax._labels.cells import on_cells
from dcjax._labels.checks import Data
from dcjax._labels.matching import Points, match_cells


@dataclass(frozen=True, eq=False)
class FieldMesh:
    """A product of axes, each with a size and perhaps with positions, and the quantity that each cell holds."""

    shape: tuple[int, ...]
    sizes: tuple[int, ...]
    axes: tuple[Points | None, ...]
    quantities: Int[np.ndarray, "*#field"]
    """It has length one along an axis where it does not change."""
    parts: dict[str, "FieldMesh"] = field(default_factory=dict)
    """The mesh of each variable, if they lie end to end. They follow from the legends."""
    bodies: tuple[Body | None, ...] = ()
    """The cells that join each axis's positions, where any are known."""

    @property
    def labels(self) -> Int[np.ndarray, "*field"]:
        """The quantity of each cell."""
        return np.broadcast_to(self.quantities, self.shape)

    @property
    def known_bodies(self) -> list[Body]:
        """Its own and those of its parts."""
        return [body for mesh in (self, *self.parts.values()) for body in mesh.bodies if body]

    @cached_property
    def digest(self) -> bytes:
        """A hash of the contents."""
        arrays = [self.quantities.astype(np.int64), *(axis for axis in self.axes if axis is not None)]
        arrays += [np.frombuffer(body.digest, np.uint8) for body in self.known_bodies]
        shapes = self.shape, self.sizes, self.quantities.shape, [getattr(axis, "shape", ()) for axis in self.axes]
        return hashlib.blake2b(repr(shapes).encode() + b"".join(array.tobytes() for array in arrays)).digest()

    def can_hold(self, quantities: Int[np.ndarray, "..."]) -> bool:
        """Whether these labels broadcast to the field."""
        return quantities.ndim == len(self.shape) and all(
            own in (1, size) for own, size in zip(quantities.shape, self.shape, strict=True)
        )

    def same_as(self, other: "FieldMesh") -> bool:
        """Whether cell i of one is cell i of the other."""
        pairs = [(a, b) for a, b in zip(self.axes, other.axes, strict=False) if a is not None and b is not None]
        close = all(a.shape == b.shape and match_cells(a, b).in_order for a, b in pairs)
        if self.parts and other.parts:
            close = list(self.parts) == list(other.parts)
            close = close and all(part.same_as(other.parts[name]) for name, part in self.parts.items())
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
            "or a tuple with positions or None for each axis of the field. If each run has its own mesh, pass a list "
            "with one dcjax.Mesh for each, and fit will interpolate."
        )
    return shape, tuple(None if axis is None else axis.reshape(len(axis), -1) for axis in axes)


def _rearranged(
    sizes: tuple[int, ...], axes: tuple[Points | None, ...], shape: tuple[int, ...], order: Arrangement
) -> tuple[tuple[int, ...], tuple[Points | None, ...]]:
    """The sizes and positions of a field of this shape, once it is put in that order."""
    if not order.axes:
        return sizes, axes
    if len(axes) < len(shape):
        cells = order.apply(np.arange(prod(shape)).reshape(shape)).ravel()
        return sizes, tuple(None if points is None else points[cells] for points in axes)
    moved = zip((axes[axis] for axis in order.axes), order.entries, strict=True)
    axes = tuple(points if points is None or rows is None else points[rows] for points, rows in moved)
    return tuple(sizes[axis] for axis in order.axes), axes


def _labels(quantities: Any, shape: tuple[int, ...], level: int) -> Int[np.ndarray, "*#field"]:
    if quantities is None:
        return np.zeros((1,) * len(shape), int)
    if isinstance(quantities, Integral):
        axis = int(quantities)
        if not -len(shape) <= axis < len(shape):
            raise ValueError(
                f"quantities is axis {axis}, but level {level} has fields of shape {shape}; name one of theirs."
            )
        return np.indices(shape, sparse=True)[axis]
    labels = np.asarray(quantities)
    if labels.shape != shape or labels.dtype.kind not in "iub":
        raise ValueError(f"quantities has shape {labels.shape}; level {level} needs an integer for each cell, {shape}.")
    return np.unique(labels, return_inverse=True)[1].reshape(shape)


def _with_sites(coords: Any, shape: tuple[int, ...], level: int) -> tuple[Any, list[Body]]:
    """`coords` with each mesh's nodes or cells' centres in its place, as the field has them, and the meshes."""
    if isinstance(coords, tuple):
        each = [
            _with_sites(one, (size,), level) if isinstance(one, Mesh | Body) else (one, [])
            for one, size in zip_longest(coords, shape)
        ]
        return tuple(one for one, _ in each[: len(coords)]), [body for _, own in each for body in own]
    if not isinstance(coords, Mesh | Body):
        return coords, []
    body = coords if isinstance(coords, Body) else body_of(coords, f"coords[{level}]")
    if (
        isinstance(coords, Mesh)
        and coords.cells is not None
        and len(body.points) not in (*shape, prod(filter(None, shape)))
    ):
        body = replace(body, on_cells=True)
    return body.sites, [body]


def with_bodies(mesh: FieldMesh, bodies: Sequence[Body]) -> FieldMesh:
    """With each of the bodies on the axes whose positions are its sites."""

    def body_for(positions: Points | None) -> Body | None:
        return next(filter(None, (numbered_like(body, positions) for body in bodies if positions is not None)), None)

    parts = {name: with_bodies(part, bodies) for name, part in mesh.parts.items()}
    return replace(mesh, parts=parts, bodies=tuple(map(body_for, mesh.axes))) if bodies else mesh


def plain_mesh(shape: tuple[int, ...]) -> FieldMesh:
    """A mesh of which only the shape is known."""
    return FieldMesh(shape, *_axes(None, shape, 0), _labels(None, shape, 0))


def describe_meshes(data: Data, coords: Sequence | None, quantities: Any) -> list[FieldMesh]:
    """Each level's mesh, from the arguments of `fit`. What is given for one level follows its axes as they came."""
    levels, meshes = len(data.ys), []
    coords = [None] * levels if coords is None else coords
    if not isinstance(coords, list | tuple) or len(coords) != levels:
        raise ValueError(f"coords must be a list with one entry for each of the {levels} levels; use None to skip one.")
    per_level = isinstance(quantities, list | tuple) and len(quantities) == levels and np.ndim(quantities[0]) > 0
    for f, (y, names, order) in enumerate(zip(data.ys, data.fields, data.orders, strict=True)):
        shape, own = tuple(map(int, y.shape[1:])), quantities[f] if per_level else quantities
        given = tuple(shape[index] for index in np.argsort(order.axes)) if order.axes else shape
        if names_of(own).any():
            legend = data.legends[f]
            own = arranged(on_cells(own, legend, "quantities") if legend else own, names, "quantities")
        elif per_level and np.shape(own) == given:
            own = order.apply(own)
        positions, bodies = _with_sites(coords[f], given, f)
        mesh = FieldMesh(shape, *_rearranged(*_axes(positions, given, f), given, order), _labels(own, shape, f))
        meshes.append(with_bodies(mesh, bodies))
    return meshes


def _simplex_weights(source: Points, target: Points) -> tuple[np.ndarray, np.ndarray]:
    """Corners and weights for linear interpolation, and the nearest point's value outside the source."""
    distance, nearest = KDTree(source).query(target)
    corners = np.repeat(nearest[:, None], source.shape[1] + 1, axis=1)
    weights = np.full(corners.shape, 1 / corners.shape[1])
    if source.shape[1] == 1:
        order = np.argsort(source[:, 0])
        position = np.interp(target[:, 0], source[order, 0], np.arange(len(source)))
        left = position.astype(int)
        corners = order[np.c_[left, np.minimum(left + 1, len(source) - 1)]]
        return corners, np.c_[left + 1 - position, position - left]
    if distance.max() <= 1e-12 * np.ptp(source):
        return corners, weights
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


def axis_interpolation(old: Points, new: Points) -> sparse.csr_array:
    """The matrix that takes values at some points to others."""
    corners, weights = _simplex_weights(old, new)
    return as_matrix(corners, np.where(abs(weights) < 1e-12, 0, weights), len(old))


def _between_parts(source: FieldMesh, target: FieldMesh) -> sparse.csr_array | None:
    """Each variable comes from its namesake, and is zero if it has none."""
    blocks = []
    for name, new in target.parts.items():
        row = [sparse.csr_array((prod(new.shape), prod(old.shape))) for old in source.parts.values()]
        if name in source.parts:
            old = source.parts[name]
            lift = sparse.eye_array(prod(new.shape)) if old.same_as(new) else interpolation(old, new)
            if lift is not None:
                row[list(source.parts).index(name)] = lift
        blocks.append(row)
    matrix = sparse.csr_array(sparse.block_array(blocks))
    return matrix if matrix.nnz else None


def interpolation(source: FieldMesh, target: FieldMesh) -> sparse.csr_array | None:
    """The matrix that takes a flattened field from one mesh to another, or None where their axes do not correspond.

    An axis without positions is taken to be evenly spaced over the same range on both.
    """
    if source.parts or target.parts:
        return _between_parts(source, target) if source.parts and target.parts else None
    if len(source.sizes) != len(target.sizes) or not source.sizes:
        return None
    factors = []
    for a, (old, new, old_size, new_size) in enumerate(
        zip(source.axes, target.axes, source.sizes, target.sizes, strict=True)
    ):
        body = source.bodies[a] if source.bodies and new is not None else None
        if old is None or new is None:
            old, new = np.linspace([0], [1], old_size), np.linspace([0], [1], new_size)
        if old.shape[1] != new.shape[1]:
            raise ValueError(
                f"coords has {old.shape[1]} dimensions at one level and {new.shape[1]} at another; use one space."
            )
        if old.shape == new.shape and (match := match_cells(old, new)).difference is None:
            factors.append(sparse.eye_array(len(old), format="csr")[match.index])
        elif body is not None and find_spec("igl"):  # An install from before the `meshes` extra must still fit.
            factors.append(interpolation_matrix(body, in_space_of(body.points, new, "coords")))
        else:  # Far from the origin, a triangulation loses the digits that tell small cells apart.
            factors.append(axis_interpolation(old - old.min(0), new - old.min(0)))
    return sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors))
