"""One level's fields, read some cells at a time from memory, disk or devices."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from dcjax._fields.centring import Reading, centred, interpolated
from dcjax._fields.gradients import Gradients, with_derivatives
from dcjax._fields.shards import from_shards
from dcjax._fields.transform import IDENTITY, Transform
from dcjax._meshes.meshes import FieldMesh, interpolation
from dcjax._runtime.arrays import is_traced
from dcjax._runtime.compiling import where_arrays_lie
from dcjax._runtime.padding import padded, repeated_to_power_of_two
from dcjax._runtime.regions import Cells, extent, flat, whole
from dcjax._runtime.sparse import Sparse
from dcjax._runtime.stored import fetch, is_stored

Fill = Callable[[Float[np.ndarray, "runs cells"], Float[np.ndarray, "lower_runs cells"]], tuple[np.ndarray, np.ndarray]]
"""From values with gaps and the level below, to whole values and the variance of what was filled in."""
_roots = where_arrays_lie(Transform.forward, static=(0,))


class Source:
    """The runs of one level, on its own mesh. Any derivatives follow them as further rows."""

    def __init__(
        self,
        y: Any,
        mesh: FieldMesh,
        below: "Source | None" = None,
        transform: Transform = IDENTITY,
        gradients: Gradients | None = None,
    ) -> None:
        self.y, self.mesh, self.below, self.runs, self.transform = y, mesh, below, int(y.shape[0]), transform
        self.gradients, self.rows = gradients, self.runs + (0 if gradients is None else len(gradients.runs))
        self.level: int = 0 if below is None else below.level + 1
        self.rounding = float(jnp.finfo(y.dtype if jax.dtypes.issubdtype(y.dtype, np.floating) else float).eps)
        self.on_device = isinstance(y, jax.Array) and not is_traced(y)
        self.fill: Fill | None = None
        self._routes: dict[FieldMesh, tuple[bool, csr_array | None]] = {}

    def route(self, mesh: FieldMesh) -> tuple[bool, csr_array | None]:
        """Whether a mesh is this level's own, and otherwise the interpolation to it, if there is one."""
        if mesh not in self._routes:
            same = self.mesh.same_as(mesh)
            self._routes[mesh] = same, None if same else interpolation(self.mesh, mesh)
        return self._routes[mesh]

    def read(self, mesh: FieldMesh, cells: Cells, device: Any = None) -> tuple[Reading, Float[Any, "runs *cells"]]:
        """The centred runs at these cells of a mesh, and their values. A level that does not reach it is zero."""
        (same, lift), shape = self.route(mesh), extent(cells)
        if same:
            return self._own(cells, device)
        lift = None if lift is None else lift[flat(cells, mesh.shape)].tocoo()
        if lift is None or not lift.nnz:
            reading = centred(np.zeros((self.rows, *shape)), self.rounding)
            return reading, reading.anomalies
        needed, columns = np.unique(lift.col, return_inverse=True)
        entries = lift.row, columns, lift.data
        if self.on_device:
            needed = repeated_to_power_of_two(needed)
            entries = tuple(padded(part, len(repeated_to_power_of_two(columns))) for part in entries)
        reading = interpolated(self._own(needed, device)[0], Sparse(*entries, (prod(shape), len(needed))), shape)
        return reading, reading.anomalies

    def _own(self, cells: Cells, device: Any) -> tuple[Reading, Float[Any, "rows *cells"]]:
        found = self._runs(cells, device)
        return found if self.gradients is None else with_derivatives(*found, self.gradients, cells, self.transform)

    def _runs(self, cells: Cells, device: Any) -> tuple[Reading, Float[Any, "runs *cells"]]:
        values = from_shards(self.y, cells, device, f"level {self.level}") if self.on_device else self._indexed(cells)
        if self.transform.power > 1:
            values = _roots(self.transform, values)
        if self.fill is None:
            return centred(values, self.rounding), values
        # Which runs a cell lacks decides the shapes in its algebra, so gaps are filled on the host.
        values = np.array(values, float)
        first = centred(values, self.rounding)
        odds, variance = first.statistics.gap_odds, np.zeros(extent(cells))
        if (gappy := odds > 0).any():
            indices, lower = flat(cells, self.mesh.shape)[gappy.ravel()], np.empty((0, gappy.sum()))
            if self.below is not None:
                lower = np.asarray(self.below.read(self.mesh, indices, device)[0].anomalies, float)[: self.below.runs]
            values[:, gappy], variance[gappy] = self.fill(values[:, gappy], lower)
        values = np.where(np.isnan(values), first.statistics.mean, values)
        anomalies, statistics, _ = centred(values, self.rounding)
        return Reading(anomalies, statistics._replace(gap_variance=variance, gap_odds=odds), first.faults), values

    def _indexed(self, cells: Cells) -> Float[Any, "runs *cells"]:
        if isinstance(cells, tuple):
            index = (slice(None), *cells)
            return fetch(self.y, index) if is_stored(self.y) else self.y[index]
        if not self.mesh.shape:
            return self._indexed(())[:, None]
        first, *others = np.unravel_index(cells, self.mesh.shape)
        slab = self._indexed((slice(first.min(), first.max() + 1), *whole(self.mesh.shape[1:])))
        return slab[(slice(None), first - first.min(), *others)]
