"""The axes of each variable of a field, with what is known of the positions along them."""

from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from dcjax._geometry.bodies import Body
from dcjax._geometry.cells import from_cells, from_points, grid_cells, spanned
from dcjax._geometry.outlines import skin_of
from dcjax._labels.legend import Legend, Variable
from dcjax._labels.matching import Points
from dcjax._meshes.meshes import FieldMesh
from dcjax._model.model import Model, legend_for


class Axis(NamedTuple):
    """One dimension, or the several of a curvilinear grid."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    points: Points | None = None
    known: Body | None = None
    names: tuple[str, ...] = ()
    """Of its coordinates."""
    is_spatial: bool = False

    @property
    def size(self) -> int:
        """The number of its entries."""
        return prod(self.shape)

    @property
    def width(self) -> int:
        """How many dimensions its positions have, or zero."""
        return 0 if self.points is None else self.points.shape[1]

    @property
    def body(self) -> Body:
        """With the cells that it was given, or else with cells between near points."""
        assert self.points is not None
        return self.known or _joined(np.ascontiguousarray(self.points, float).tobytes(), self.shape)


@lru_cache(maxsize=8)  # A triangulation takes longer than many predictions.
def _joined(points: bytes, shape: tuple[int, ...]) -> Body:
    nodes, name = np.frombuffer(points).reshape(prod(shape), -1), "The model's mesh"
    if 1 < sum(size > 1 for size in shape) <= len(spanned(nodes)):
        try:
            skin_of(grid := from_cells(nodes, [grid_cells(shape)], name), name)
            return grid
        except ValueError:  # They are no grid.
            pass
    return from_points(nodes, name)


def _axes_of(variable: Variable, legend: Legend, mesh: FieldMesh) -> list[Axis]:
    points, bodies = mesh.axes[legend.stacked :], mesh.bodies[legend.stacked :]
    if len(points) != len(variable.dims):
        return [Axis(variable.dims, variable.shape, next(iter(points), None), next(iter(bodies), None))]
    axes = []
    for k, (dim, size) in enumerate(zip(variable.dims, variable.shape, strict=True)):
        named = legend.locating(dim)
        described = tuple(one.name for one in named), any(one.is_spatial for one in named)
        axes.append(Axis((dim,), (size,), points[k], bodies[k] if bodies else None, *described))
    for dims, named in legend.places.items():
        starts = [k for k in range(len(axes)) if tuple(one.dims[0] for one in axes[k : k + len(dims)]) == dims]
        if len(dims) > 1 and starts:
            grid = np.stack([one.numbers.ravel() for one in named], axis=1)
            axes[starts[0] : starts[0] + len(dims)] = [
                Axis(dims, named[0].values.shape, grid, None, tuple(one.name for one in named))
            ]
    return axes


def axes_of(model: Model, level: int) -> list[list[Axis]]:
    """For each variable. A view knows no positions."""
    legend, mesh = legend_for(model, level), model.plan.schema.meshes[level]
    if model.plan.schema.view and model.plan.schema.legends[level] is None:
        return [[Axis(one.dims, one.shape)] for one in legend.variables]
    return [_axes_of(one, legend, mesh.parts[str(one.name)] if legend.joined else mesh) for one in legend.variables]
