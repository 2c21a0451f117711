"""One level's fields, read some cells at a time from memory, disk or devices, and centred."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from dcjax.meshes import Mesh, interpolation
from dcjax.stored import Region, extent, fetch, is_stored, whole

Cells = Region | Int[np.ndarray, " cells"]
"""A region, or sorted flat indices."""
Fill = Callable[[Float[np.ndarray, "runs cells"], Float[np.ndarray, "lower_runs cells"]], tuple[np.ndarray, np.ndarray]]
"""From values with gaps and the level below, to whole values and the variance of what was filled in."""
# A cell whose values differ by no more than this many roundings is constant.
ROUNDINGS = 4


class Statistics(NamedTuple):
    """What is known of each cell, beside the centred runs."""

    mean: Float[np.ndarray, "*levels cells"]
    """NaN where the cell is masked in every run."""
    varies: Bool[np.ndarray, "*levels cells"]
    size: Float[np.ndarray, "*levels cells"]
    """The size of the mean, which sets the rounding error. A constant cell has none, however large it is."""
    gap_variance: Float[np.ndarray, "*levels cells"]
    """The variance of a value that was filled in."""
    gap_odds: Float[np.ndarray, "*levels cells"]
    """How many values were filled in, for each that was given."""


class Reading(NamedTuple):
    """What reading some cells of a level reveals."""

    statistics: Statistics
    gaps: Int[np.ndarray, " runs"]
    """How many values each run lacks."""
    sample: Float[np.ndarray, "runs picks"]
    """Some of the cells. They are NaN in gaps until the level has a way to fill them."""


def count(cells: Cells) -> int:
    """How many cells these are."""
    return prod(extent(cells)) if isinstance(cells, tuple) else len(cells)


def flat(cells: Cells, shape: tuple[int, ...]) -> Int[np.ndarray, " cells"]:
    """The cells' indices in the flattened field."""
    if not isinstance(cells, tuple):
        return cells
    if not shape:
        return np.zeros(1, int)
    return np.ravel(np.ravel_multi_index(np.ix_(*(range(part.start, part.stop) for part in cells)), shape))


def relative(region: Region, within: Region) -> Region:
    """A region, counted from the corner of a larger one."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, within, strict=True))


def held_region(shard: Any, shape: tuple[int, ...]) -> Region:
    """The part of the field that a shard of the runs holds."""
    return tuple(slice(*part.indices(size)[:2]) for part, size in zip(shard.index[1:], shape[1:], strict=True))


class Source:
    """The runs of one level, on its own mesh."""

    def __init__(self, y: Any, mesh: Mesh, below: "Source | None" = None) -> None:
        self.y, self.mesh, self.below, self.runs = y, mesh, below, int(y.shape[0])
        self.level: int = 0 if below is None else below.level + 1
        self.rounding = float(jax.numpy.finfo(y.dtype if jax.dtypes.issubdtype(y.dtype, np.floating) else float).eps)
        self.fill: Fill | None = None
        self._routes: dict[Mesh, tuple[bool, sparse.csr_array | None]] = {}

    def route(self, mesh: Mesh) -> tuple[bool, sparse.csr_array | None]:
        """Whether a mesh is this level's own, and otherwise the interpolation to it, if there is one."""
        if mesh not in self._routes:
            same = self.mesh.same_as(mesh)
            self._routes[mesh] = same, None if same else interpolation(self.mesh, mesh)
        return self._routes[mesh]

    def read(self, mesh: Mesh, cells: Cells, out: Float[np.ndarray, "runs cells"], picks: Any = slice(0)) -> Reading:
        """Write the centred runs at these cells of a mesh into `out`. A level that does not reach the mesh is zero."""
        same, lift = self.route(mesh)
        if same:
            return self._centred(cells, out, picks)
        no_gaps = np.zeros(self.runs, int)
        if lift is None:
            out[...], zero = 0, np.zeros(count(cells))
            return Reading(Statistics(zero, zero > 0, zero, zero, zero), no_gaps, out[:, picks].copy())
        lift = lift[flat(cells, mesh.shape)]
        needed = np.unique(lift.indices)
        rows, lift = np.empty((self.runs, len(needed))), lift[:, needed]
        own = self._centred(needed, rows, slice(0)).statistics
        # Masked cells give their weight to their neighbours.
        share = np.maximum(lift @ np.isfinite(own.mean).astype(float), 1e-300)
        out[...] = (lift @ rows.T).T / share
        lifted = Statistics(*(lift @ np.nan_to_num(part.astype(float)) / share for part in own))
        return Reading(lifted._replace(varies=lifted.varies > 0), no_gaps, out[:, picks].copy())

    def _region(self, region: Region) -> np.ndarray:
        y = self.y
        if isinstance(y, jax.Array):
            for shard in y.addressable_shards:
                held = held_region(shard, y.shape)
                inside = all(b.start <= a.start and a.stop <= b.stop for a, b in zip(region, held, strict=True))
                if inside and len(shard.data) == len(y):
                    data = np.asarray(shard.data) if shard.device.platform == "cpu" else shard.data
                    return np.asarray(data[(slice(None), *relative(region, held))])
            if not y.is_fully_addressable:
                raise ValueError(
                    f"level {self.level} is sharded across processes unlike the level above it; shard all levels along "
                    "the same output axis, or give each process the whole of a coarser level as a NumPy array."
                )
        index = (slice(None), *region)
        return fetch(y, index) if is_stored(y) else np.asarray(y[index])

    def _values(self, cells: Cells, out: Float[np.ndarray, "runs cells"]) -> None:
        if isinstance(cells, tuple):
            out.reshape(self.runs, *extent(cells))[...] = self._region(cells)
        elif not self.mesh.shape:
            out[:, 0] = self._region(())
        else:
            first, *others = np.unravel_index(cells, self.mesh.shape)
            slab = self._region((slice(first[0], first[-1] + 1), *whole(self.mesh.shape[1:])))
            out[...] = slab[(slice(None), first - first[0], *others)]

    def _constant(self, rows: Float[np.ndarray, "runs cells"]) -> Bool[np.ndarray, " cells"]:
        # Half precision is so coarse that a few of its roundings may be all the variation there is.
        tolerance = ROUNDINGS * self.rounding * abs(rows[0]) * (self.rounding < 1e-6)
        constant = abs(rows[-1] - rows[0]) <= tolerance
        constant[constant] = (abs(rows[:, constant] - rows[0, constant]) <= tolerance[constant]).all(0)
        return constant

    def _centred(self, cells: Cells, rows: Float[np.ndarray, "runs cells"], picks: Any) -> Reading:
        self._values(cells, rows)
        sample, gaps = rows[:, picks].copy(), np.zeros(self.runs, int)
        masked, (gap_variance, gap_odds) = np.zeros(rows.shape[1], bool), np.zeros((2, rows.shape[1]))
        with np.errstate(invalid="ignore", over="ignore"):
            mean = rows.mean(0)
            if len(odd := np.flatnonzero(~np.isfinite(mean))):
                part = rows[:, odd]
                absent = np.isnan(part)
                masked[odd] = absent.all(0)
                gaps = absent[:, ~masked[odd]].sum(1)
                gap_odds[odd] = ~masked[odd] * absent.sum(0) / np.maximum(self.runs - absent.sum(0), 1)
                rows[:, odd], gap_variance[odd] = self._completed(part, flat(cells, self.mesh.shape)[odd])
                mean[odd] = rows[:, odd].mean(0)
                sample = sample if self.fill is None else rows[:, picks].copy()
            constant = self._constant(rows)
            mean[constant] = rows[0, constant]
            rows -= mean
        rows[:, constant] = 0
        statistics = Statistics(
            np.where(masked, np.nan, mean), ~constant, np.where(constant, 0, abs(mean)), gap_variance, gap_odds
        )
        return Reading(statistics, gaps, sample)

    def _completed(
        self, values: Float[np.ndarray, "runs cells"], cells: Int[np.ndarray, " cells"]
    ) -> tuple[Float[np.ndarray, "runs cells"], Float[np.ndarray, " cells"]]:
        """The values without NaN, and the variance of those filled in. Until there is a `fill`, gaps get any value."""
        if len(runs := np.flatnonzero(np.isinf(values).any(1))):
            raise ValueError(
                f"level {self.level}, run {runs[0]} has infinite values ({len(runs)} of its runs do); "
                "repeat or remove such runs, or put NaN where a value is missing."
            )
        absent, variance = np.isnan(values), np.zeros(len(cells))
        present = self.runs - absent.sum(0)
        completed = np.where(absent, np.nan_to_num(np.fmax.reduce(values, axis=0)), values)
        # A cell that is constant wherever it has values stays so. One value alone shows nothing of the kind.
        gappy = absent.any(0) & ((present == 1) | ~self._constant(completed))
        if self.fill is not None and gappy.any():
            lower = np.empty((0 if self.below is None else self.below.runs, gappy.sum()))
            if self.below is not None:
                self.below.read(self.mesh, cells[gappy], lower)
            completed[:, gappy], variance[gappy] = self.fill(values[:, gappy], lower)
        return completed, variance
