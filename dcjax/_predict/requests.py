"""What `on` asks of each variable of a field, and what the field then looks like."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._geometry.bodies import Body
from dcjax._geometry.cells import body_of, checked_points, spanned
from dcjax._geometry.mesh import Mesh, is_by_axis
from dcjax._geometry.taps import in_space_of
from dcjax._inputs.reals import as_real
from dcjax._labels.legend import Coordinate, Legend
from dcjax._model.model import Model, legend_for, moving_body
from dcjax._predict.axes import Axis, axes_of
from dcjax._runtime.arrays import is_traced

Positions = Float[Any, "positions dimensions"]
Variables = list[list[Axis]]


class Request(NamedTuple):
    """Positions along some axes of one variable. Their columns follow the order of those axes."""

    axes: list[int]
    positions: Positions


def are_positions(cells: Any) -> bool:
    """Whether a choice of cells is by position, and not by index."""
    if is_by_axis(cells):
        return any(axis is None or are_positions(axis) for axis in cells)
    return isinstance(cells, Mesh) or not hasattr(cells, "data_vars") and as_real(cells, "cells").dtype.kind == "f"


def _positions(on: Any, axes: Sequence[Axis], name: str) -> Positions:
    """Of a mesh, its nodes or the centres of its cells, as the field has them."""
    if isinstance(on, Mesh):
        if on.cells is not None and any(axis.known and axis.known.on_cells for axis in axes):
            return replace(body_of(on, name), on_cells=True).sites
        on = on.points
    if isinstance(on, str | os.PathLike) or hasattr(on, "n_points"):
        raise TypeError(
            f"{name} is a {type(on).__name__}; pass positions or a Mesh, as from dcjax.vtk.read_mesh(file)."
        )
    on = as_real(on, name)
    is_one_point = on.ndim == 1 and all(axis.width != 1 for axis in axes)
    on = on.reshape((1, -1) if is_one_point else (-1, 1)) if on.ndim < 2 else on
    return on if is_traced(on) else checked_points(on, name)


def _request(on: Any, axes: list[Axis], only: int | None, name: str) -> Request | None:
    """None if the variable has no such positions."""
    placed = [k for k, axis in enumerate(axes) if axis.width and only in (None, k)]
    positions = _positions(on, [axes[k] for k in placed], name)
    meshes, lines = ([k for k in placed if (axes[k].width > 1) == wanted] for wanted in (True, False))
    if meshes and positions.shape[1] > 1:
        return Request(meshes[:1], in_space_of(axes[meshes[0]].body.points, positions, name))
    spatial = sorted((k for k in lines if axes[k].is_spatial), key=lambda k: axes[k].names)
    if positions.shape[1] > len(lines) and not is_traced(positions) and len(positions) > 1:
        positions = positions[:, spanned(positions)]
    if len(spatial) == positions.shape[1]:
        return Request(spatial, positions)
    if len(lines) > 1 == positions.shape[1]:
        raise ValueError(f"{name} could lie along several axes; pass a tuple with positions or None for each.")
    return Request(lines[-positions.shape[1] :], positions) if len(lines) >= positions.shape[1] else None


def _requests(on: Any, variables: Variables, moving: Body | None, name: str) -> list[list[Request | None]]:
    """For each set of positions, what it asks of each variable. That in the moving body comes last."""
    steps = []
    for axis, own in enumerate(on) if is_by_axis(on) else [(None, on)]:
        if own is None:
            continue
        steps.append([_request(own, axes, axis, name) for axes in variables])
        if not any(steps[-1]):
            widths = max(([one.width for one in axes] for axes in variables), key=sum)
            remedy = "pass such positions, one a row" if sum(widths) else "fit it with coords, or choose cells by index"
            raise ValueError(
                f"{name} holds positions, as floats of shape {np.shape(getattr(own, 'points', own))}, and those that "
                f"the model knows along its axes have {widths} dimensions; {remedy}."
            )
    return sorted(steps, key=lambda step: is_moving(step, variables, moving))


def is_moving(step: list[Request | None], variables: Variables, moving: Body | None) -> bool:
    asked = (axes[one.axes[0]] for one, axes in zip(step, variables, strict=True) if one)
    return moving is not None and any(axis.known == moving for axis in asked)


def _answered(axes: list[Axis], request: Request | None, taken: set[str]) -> list[Axis]:
    """A variable's axes, with the positions in the place of the first that they replace."""
    if request is None:
        return axes
    old, count = [axes[k] for k in request.axes], request.positions.shape[0]
    dim = old[0].dims[0] if sum(len(axis.dims) for axis in old) == 1 else "point_" if "point" in taken else "point"
    new = Axis((dim,), (count,), request.positions, None, tuple(name for axis in old for name in axis.names))
    return [new if k == min(request.axes) else axis for k, axis in enumerate(axes) if k not in sorted(request.axes)[1:]]


def _legend(old: Legend, variables: Variables, before: Variables) -> Legend:
    new = [axis for axes in variables for axis in axes if not any(axis is other for own in before for other in own)]
    kept = {dim for axes in variables for axis in axes for dim in axis.dims} - {axis.dims[0] for axis in new}
    coordinates = {one.name: one for one in old.coordinates if set(one.dims) <= kept}
    for axis in (axis for axis in new if axis.points is not None and not is_traced(axis.points)):
        names = axis.names if len(axis.names) >= axis.width else [f"{axis.dims[0]}_{x}" for x in "xyz"]
        for name, column in zip(names, np.asarray(axis.points).T, strict=False):
            attrs = own.attrs if (own := old.named(name)) else {}
            coordinates[name] = Coordinate(name, axis.dims, column, {k: v for k, v in attrs.items() if k != "bounds"})
    resized = (
        one._replace(dims=sum((axis.dims for axis in axes), ()), shape=sum((axis.shape for axis in axes), ()))
        for one, axes in zip(old.variables, variables, strict=True)
    )
    return replace(old, variables=tuple(resized), coordinates=tuple(coordinates.values()))


def steps_for(
    model: Model, level: int, on: Any, name: str
) -> tuple[list[tuple[Variables, list[Request | None]]], Legend]:
    """Each set of positions with the axes that it meets, and what the field then looks like."""
    first, legend, steps = axes_of(model, level), legend_for(model, level), []
    variables = first
    for step in _requests(on, first, moving_body(model, level), name):
        steps.append((variables, step))
        variables = [_answered(axes, one, legend.axis_names) for axes, one in zip(variables, step, strict=True)]
    return steps, _legend(legend, variables, first)


def legend_on(model: Model, level: int, on: Any) -> Legend:
    """What the cells of a prediction at these positions mean."""
    return legend_for(model, level) if on is None else steps_for(model, level, on, "on")[1]
