"""The mesh at new inputs."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from dcjax._geometry.bodies import Body, oriented_measures
from dcjax._geometry.cells import spanned
from dcjax._geometry.mesh import Mesh
from dcjax._model.model import Model, check_model, moving_body
from dcjax._predict.axes import axes_of
from dcjax._predict.prediction import predict_mean
from dcjax._predict.queries import check_query
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.reporting import warn


def body_at(model: Model, level: int) -> Body:
    """The one that moves, or else the field's own of most dimensions."""
    if body := moving_body(model, level):
        return body
    placed = [axis for axes in axes_of(model, level) for axis in axes if axis.width]
    if not placed or len({axis.dims for axis in placed}) > 1 == max(axis.width for axis in placed):
        raise ValueError("The model's field lies on no single mesh; fit it with a dcjax.Mesh in coords.")
    return max(placed, key=lambda axis: axis.width).body


def _warn_if_folded(body: Body, points: np.ndarray) -> None:
    """By more than the slivers along a boundary. A body that only turns keeps its orientation."""
    if len(columns := spanned(body.points)) != body.dimension:
        return
    before = oriented_measures(body.points[:, columns], body.simplices)
    for row, own in enumerate(points.reshape(-1, *body.points.shape)):
        after = oriented_measures(own[:, columns], body.simplices) * np.sign(before)
        if -after[after < 0].sum() > 1e-3 * abs(after).sum():
            warn(f"The predicted mesh folds over itself in row {row} of x, so that shape is a guess; add runs near it.")
            return


def predict_mesh(model: Model, x: Any, *, level: int = -1) -> Mesh:
    """The mesh that the predictions at `x` lie on: the model's reference mesh, moved to the predicted shape.

    Args:
        model: A fitted model. If its shape does not change, every input gets the same points.
        x: Inputs as `(m, inputs)`, which give points `(m, nodes, dimensions)`. One bare point gives one bare mesh.
        level: The fidelity to predict.
    """
    level = check_model(model, level)
    body = body_at(model, level)
    if model.geometry and model.geometry.bodies[level]:
        points = predict_mean(replace(model, decoder=model.geometry.nodes), x, level=level)
        if not is_traced(points):
            _warn_if_folded(body, np.asarray(points, float))
    else:
        x, bare = check_query(model, x)
        points = jnp.broadcast_to(jnp.asarray(body.points, x.dtype), (*x.shape[: not bare], *body.points.shape))
    cells = [block.copy() for block in body.cells or [body.simplices]]
    return Mesh(points, cells if len(cells) > 1 else cells[0])
