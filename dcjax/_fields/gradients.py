"""A level's gradients, as further rows beside its runs."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcjax._fields.centring import Reading
from dcjax._fields.transform import Transform
from dcjax._runtime.arrays import as_working, namespace
from dcjax._runtime.regions import Cells


class Gradients(NamedTuple):
    """Each row is the derivative of one run's field by one input, for a unit step in the standardised inputs."""

    dy: Float[np.ndarray, "runs inputs *field"]
    """In the user's units."""
    runs: Int[np.ndarray, " m"]
    inputs: Int[np.ndarray, " m"]
    steps: Float[np.ndarray, " m"]
    """How far each row's input moves in that unit step."""
    tangents: Float[np.ndarray, "m varying"]

    def some(self, rows: Any) -> "Gradients":
        """These rows."""
        return Gradients(self.dy, *(part[rows] for part in self[1:]))

    def at(self, cells: Cells) -> Float[np.ndarray, "m *cells"]:
        """The rows, in a region or at some flat indices."""
        if isinstance(cells, tuple):
            found = self.dy[(slice(None), slice(None), *cells)][self.runs, self.inputs]
        else:
            index = np.unravel_index(cells, self.dy.shape[2:]) if self.dy.ndim > 2 else ()
            found = self.dy[(self.runs[:, None], self.inputs[:, None], *index)]
        return (found.T * self.steps).T


def with_derivatives(
    reading: Reading, values: Float[Any, "runs *cells"], gradients: Gradients, cells: Cells, transform: Transform
) -> tuple[Reading, Float[Any, "runs+m *cells"]]:
    """A level's reading and its modelled values, followed by their derivatives. Those are not centred."""
    xp, statistics, rows = namespace(reading), reading.statistics, gradients.at(cells)
    if transform.power > 1:
        y = as_working(transform.unbounded.backward(values))
        rows = rows * np.asarray(jax.jvp(transform.forward, (y,), (xp.ones_like(y),))[1])[gradients.runs]
    # A cell that several runs leave constant is held fixed, whatever an inexact adjoint says.
    moves = statistics.varies if len(values) > 1 else ~xp.isnan(statistics.mean)
    rows = xp.where(moves[None], xp.nan_to_num(rows), 0)
    statistics = statistics._replace(varies=statistics.varies | rows.any(0))
    faults = xp.pad(reading.faults, ((0, 0), (0, len(rows))))
    return Reading(xp.concatenate([reading.anomalies, rows]), statistics, faults), xp.concatenate([values, rows])
