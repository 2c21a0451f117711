"""The emulator of the shape: one more linear model, of where the reference's nodes lie."""

from dataclasses import replace

import jax
import numpy as np

from dcjax._fields.transform import IDENTITY
from dcjax._inputs.names import NO_NAMES, Arrangement
from dcjax._meshes.carrying import SLIGHT
from dcjax._meshes.remeshing import Remeshed
from dcjax._meshes.schema import schema_for
from dcjax._model.composing import basis_of, with_further_error
from dcjax._model.model import Geometry, Model
from dcjax._plan.linear import Fitted, Task, fit_linear, left_out_fields
from dcjax._predict.domain import known_box
from dcjax._predict.queries import as_field
from dcjax._runtime.arrays import as_working
from dcjax._runtime.devices import eagerly
from dcjax._runtime.padding import some_rows
from dcjax._runtime.reporting import quietly, warn
from dcjax._runtime.threads import serial_blas
from dcjax.config import Config

# Shapes do not follow the inputs if a run that is left out is missed by this share of their spread.
POOR = 0.7
JUDGED_RUNS = 32


def _warn_if_erratic(fitted: Fitted, nodes: list[np.ndarray]) -> None:
    """Judged at the level with most runs."""
    level = max(range(len(nodes)), key=lambda f: (len(nodes[f]) * bool(np.ptp(nodes[f], axis=0).any()), f))
    rows = np.flatnonzero(fitted.runs.designs[level].group >= 0)
    rows, own = rows[some_rows(len(rows), JUDGED_RUNS)], nodes[level]
    if len(rows) < 4 + len(fitted.task.box.varying):
        return
    misses = np.sqrt(((np.asarray(left_out_fields(fitted, level, rows)) - own[rows]) ** 2).mean((1, 2)))
    miss, spread = np.sqrt(np.mean(misses**2)), np.sqrt(own[rows].var(0).mean())
    if miss > max(POOR * spread, SLIGHT * np.ptp(own[0], axis=0).max()):
        warn(
            f"The shapes do not follow the inputs: that of level {level}, run {rows[misses.argmax()]} is missed by "
            f"{misses.max():.3g} when it is left out. Check that the meshes are in the order of the inputs and in one "
            "frame. If features may have been confused, give the meshes landmarks. Or add runs."
        )


@eagerly()
@serial_blas()
def with_geometry(model: Model, remeshed: Remeshed) -> Model:
    """The model with the error of the way to the reference, and with an emulator of the shape if that changes."""
    if remeshed.error is not None:
        with quietly():
            model = with_further_error(model, np.asarray(as_field(model, -1, remeshed.error, "error")))
    if not (morphs := remeshed.morphs):
        return model
    xs, levels, top = remeshed.data.xs, range(len(model.levels)), morphs[len(model.levels) - 1].reference
    # A level that has one mesh for all its runs says nothing of the shape.
    bodies = [morphs[f].reference if f in morphs else top for f in levels]
    nodes = [np.array(morphs[f].points if f in morphs else [top.points] * len(xs[f])) for f in levels]
    data = remeshed.data._replace(
        ys=nodes,
        fields=[NO_NAMES for _ in levels],
        orders=[Arrangement() for _ in levels],
        legends=[None for _ in levels],
    )
    schema = schema_for(data, [(replace(body, on_cells=False), None) for body in bodies], None)
    schema = replace(schema, meshed_anew=remeshed.meshed_anew)
    with quietly():
        fitted = fit_linear(Task(data, schema, Config(without=["local"]), known_box(model)), IDENTITY)
    _warn_if_erratic(fitted, nodes)
    shapes = jax.device_put(as_working(fitted.model))
    geometry = Geometry(
        replace(basis_of(shapes), part="geometry"), tuple(bodies[f] if f in morphs else None for f in levels)
    )
    return replace(model, parts=model.parts | {"geometry": shapes.parts["plain"]}, geometry=geometry)
