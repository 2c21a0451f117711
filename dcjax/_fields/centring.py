"""The pure steps that turn some cells of every run into anomalies. They run in NumPy, or through XLA."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from dcjax import respca
from dcjax._runtime.arrays import at_cells, cleared, namespace, possibly, ratio, stop_gradient
from dcjax._runtime.compiling import where_arrays_lie
from dcjax._runtime.sparse import Sparse

# A cell whose values differ by no more than this many roundings is constant.
ROUNDINGS = 4


class Statistics(NamedTuple):
    """What is known of each cell, beside the centred runs."""

    mean: Float[Any, "*cells"]
    """NaN where the cell is masked in every run."""
    varies: Bool[Any, "*cells"]
    size: Float[Any, "*cells"]
    """The size of the mean, which sets the rounding error. A constant cell has none, however large it is."""
    gap_variance: Float[Any, "*cells"]
    """The variance of a value that was filled in."""
    gap_odds: Float[Any, "*cells"]
    """How many values were filled in, for each that was given."""


class Reading(NamedTuple):
    """Some cells of one level. Masked and constant cells have anomalies of zero."""

    anomalies: Float[Any, "runs *cells"]
    statistics: Statistics
    faults: Int[Any, "2 runs"]
    """How many values each run lacks, and how many are infinite."""


class Block(NamedTuple):
    """Some cells of several levels. The statistics have a first axis for the level."""

    anomalies: Float[Any, "runs *cells"]
    statistics: Statistics
    faults: Int[Any, "2 runs"]
    pinned: Bool[Any, "levels *cells"]
    """Constant at a level, though not at one below it."""
    labels: Int[Any, "*cells"]
    """The quantity of each cell."""

    def cell_weights(self, weights: Float[Any, " quantities"]) -> Float[Any, "*cells"]:
        """Each cell has its quantity's weight, unless the last level masks or pins it."""
        xp = namespace(self, weights)
        return xp.where(xp.isnan(self.statistics.mean[-1]) | self.pinned[-1], 0, xp.asarray(weights)[self.labels])


@where_arrays_lie
def centred(values: Float[Any, "runs *cells"], rounding: float) -> Reading:
    """The values less each cell's mean. A gap takes the cell's largest value, so a constant cell stays constant."""
    xp, runs = namespace(values), len(values)
    mean, anomalies = respca.centre(values)
    present, faults = xp.full(mean.shape, runs), xp.zeros((2, runs), int)
    if possibly(~xp.isfinite(mean)):
        finite = xp.isfinite(values)
        present, largest = finite.sum(0), xp.where(finite, stop_gradient(values), -xp.inf).max(0)
        mean, anomalies = respca.centre(xp.where(finite, values, xp.where(present > 0, largest, 0)))
        faults = xp.stack([xp.isnan(values) & (present > 0), xp.isinf(values)]).sum(tuple(range(2, values.ndim + 1)))
    # Half precision is so coarse that a few of its roundings may be all the variation there is.
    tolerance = ROUNDINGS * rounding * abs(mean) * (rounding < 1e-6)
    quiet = abs(anomalies[-1] - anomalies[0]) <= tolerance
    constant = quiet & (at_cells(quiet, lambda rows: abs(rows).max(0), stop_gradient(anomalies)) <= tolerance)
    statistics = Statistics(
        mean=xp.where(present > 0, mean, xp.nan),
        varies=~constant,
        size=xp.where(constant, 0, abs(stop_gradient(mean))),
        gap_variance=xp.zeros_like(mean),
        gap_odds=ratio(runs - present, present),
    )
    return Reading(cleared(anomalies, constant), statistics, faults)


@partial(where_arrays_lie, static=(2,))
def interpolated(reading: Reading, lift: Sparse, shape: tuple[int, ...]) -> Reading:
    """A list of cells, taken to cells of another mesh. Masked cells give their weight to their neighbours."""
    xp = namespace(reading)
    share = lift @ xp.isfinite(reading.statistics.mean).astype(float)
    lift = replace(lift, values=ratio(lift.values, share[lift.rows]))
    lifted = Statistics(*((lift @ xp.nan_to_num(part.astype(float))).reshape(shape) for part in reading.statistics))
    anomalies = (lift @ reading.anomalies.T).T.reshape(-1, *shape)
    return Reading(anomalies, lifted._replace(varies=lifted.varies > 0), xp.zeros_like(reading.faults))


@where_arrays_lie
def stacked(readings: Sequence[Reading], labels: Int[Any, "*cells"], can_pin: Bool[Any, " levels"]) -> Block:
    """The same cells of several levels, as one block."""
    xp, (anomalies, statistics, faults) = namespace(readings), zip(*readings, strict=True)
    each = Statistics(*map(xp.stack, zip(*statistics, strict=True)))
    constant = ~each.varies & ~xp.isnan(each.mean) & can_pin.reshape(-1, *[1] * labels.ndim)
    pinned = constant & (xp.cumsum(each.varies, axis=0) > 0)
    return Block(xp.concatenate(anomalies), each, xp.hstack(faults), pinned, labels)
