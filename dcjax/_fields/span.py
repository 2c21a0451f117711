"""The first pass over the fields: down to short vectors with the same inner products (the method of snapshots).

Every basis vector is a combination of runs (Sirovich, 1987), so all that follows is free of the field's size.
"""

from collections.abc import Sequence
from functools import partial, reduce
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from dcjax._fields.blocks import Reader, Sample
from dcjax._fields.centring import Block, centred
from dcjax._runtime.arrays import kept, namespace, possibly, ratio, root, stop_gradient
from dcjax._runtime.compiling import where_arrays_lie
from dcjax._runtime.memory import require_memory

# A larger level is spanned by a random subset of this size, which keeps the cost linear in its runs.
MOST_ANCHORS = 1024
# The sample that gaps and failed runs are judged on: its values in all, and the least and most cells.
SAMPLE_VALUES = 2**20
SAMPLE_CELLS = (128, 1024)
# The least and most stencils that a local link is judged on. They take up to half as many values again.
SAMPLE_STENCILS = (32, 512)
# The share of a field's length that a float64 Gram matrix resolves, and that float32 itself does.
RESOLUTION = 1e-7


class Span(NamedTuple):
    """The centred runs of a level and those below it, as vectors with the inner products of their fields."""

    coordinates: Float[Any, "runs k"]
    weights: Float[Any, " quantities"]
    """What each quantity is multiplied by in those inner products."""
    floors: Float[Any, " levels"]
    """The length below which a difference between fields is rounding."""
    comparable: Bool[np.ndarray, " levels"]
    """Which levels reach this mesh. The others have coordinates of zero."""
    survey: "Survey"


class Survey(NamedTuple):
    """What else the first pass sees."""

    samples: list[Float[np.ndarray, "_ picks"]]
    """Every run of each level, at a fixed random choice of cells. Traced fields have none."""
    faults: Float[Any, "2 runs"]
    """How many values each run lacks, and how many are infinite."""
    cells: Float[Any, " levels"]
    """How many cells are not masked."""
    pinned: Float[Any, ""]
    """How many cells are constant at a level, though not at one below it."""
    stencils: Sample | None = None
    """Only if a local link is to be tried."""
    sampled: Int[np.ndarray, " picks"] | None = None
    """The flat indices of the samples' cells."""


def span_of(spans: Sequence[Span], level: int) -> Span:
    """A level's span. If the levels share their cells, one serves them all."""
    return spans[min(level, len(spans) - 1)]


class _Sums(NamedTuple):
    """Sums over the cells."""

    products: Float[Any, "runs anchors"]
    squares: Float[Any, " runs"]
    means: Float[Any, " levels"]
    """The squared means of the cells that vary."""
    survey: Survey


def _inner(a: Float[Any, "i *cells"], b: Float[Any, "j *cells"]) -> Float[Any, "i j"]:
    cells = list(range(1, a.ndim))
    return namespace(a, b).tensordot(a, b, (cells, cells))


def _sum_cells(values: Float[Any, "rows *cells"]) -> Float[Any, " rows"]:
    return values.sum(tuple(range(1, values.ndim)))


def _weighted(block: Block, weights: Float[Any, " quantities"]) -> Float[Any, "runs *cells"]:
    cell_weights = block.cell_weights(weights)
    return block.anomalies * cell_weights if possibly(cell_weights != 1) else block.anomalies


@where_arrays_lie
def _gram(block: Block, weights: Float[Any, " quantities"], anchors: Any) -> _Sums:
    xp, rows, statistics = namespace(block), _weighted(block, weights), block.statistics
    products = _inner(rows, stop_gradient(rows if anchors is None else rows[anchors]))
    squares = xp.diag(products) if anchors is None else _sum_cells(rows**2)
    means = _sum_cells((statistics.size * block.cell_weights(weights)) ** 2)
    survey = Survey([], block.faults, _sum_cells(~xp.isnan(statistics.mean)), block.pinned.sum())
    return _Sums(products, stop_gradient(squares), stop_gradient(means), survey)


@where_arrays_lie
def _mixed_gram(block: Block, weights: Float[Any, " quantities"], anchors: Any, mixing: Any) -> tuple[Any, Any]:
    """The products of some mixtures of the anchors with the runs, and with each other."""
    rows = _weighted(block, weights)
    mixed = stop_gradient(namespace(block).tensordot(mixing, rows if anchors is None else rows[anchors], 1))
    return _inner(rows, mixed), _inner(mixed, mixed)


@partial(where_arrays_lie, static=(3,))
def _by_quantity(block: Block, weights: Any, level_means: Float[Any, "levels runs"], power: int) -> tuple[Any, Any]:
    """For each level and quantity, the sum of |anomaly| to a power, and how many cells of each quantity vary."""
    xp = namespace(block)
    varies = block.statistics.varies.any(0) & (block.cell_weights(xp.ones_like(weights)) > 0)
    terms = xp.concatenate([xp.tensordot(level_means, abs(_weighted(block, weights)) ** power, 1), varies[None]])
    sums: Any
    if xp is np:
        sums = np.stack([np.bincount(block.labels.ravel(), row.ravel(), len(weights)) for row in terms])
    else:
        sums = jnp.zeros((len(terms), len(weights))).at[:, block.labels].add(terms)
    return sums[:-1], sums[-1]


def _quantity_weights(reader: Reader, level_means: Float[np.ndarray, "levels runs"]) -> Float[Any, " quantities"]:
    weights = np.ones(int(reader.mesh.quantities.max()) + 1)
    if reader.dtype == np.float32:  # Squares must stay in range, whatever the field's unit.
        sizes, cells = stop_gradient(reader.total(_by_quantity, weights, level_means, 1)[0])
        weights = namespace(sizes).where(sizes.max(0) > 0, ratio(cells, sizes.max(0)), 1)
    if len(weights) > 1:  # Each quantity counts in units of its spread over the highest level that shows one.
        energies, cells = reader.total(_by_quantity, weights, level_means, 2)[0]
        spread = reduce(lambda lower, higher: namespace(higher).where(higher > 0, higher, lower), energies)
        weights = weights * root(ratio(cells, spread))
    return weights


def _anchors(reader: Reader) -> Int[np.ndarray, " anchors"]:
    """Of each level's runs, and then of its derivatives, which are in random order."""
    found = []
    for start, source in zip(reader.starts, reader.sources, strict=False):
        rows = np.r_[np.random.default_rng(0).permutation(source.runs), source.runs : source.rows]
        found.append(start + np.sort(rows[:MOST_ANCHORS]))
    return np.concatenate(found)


def _check(sums: _Sums, sample: Float[np.ndarray, "runs picks"], starts: np.ndarray) -> None:
    def named(run: int) -> str:
        level = np.searchsorted(starts, run, "right") - 1
        return f"level {level}, run {run - starts[level]}"

    if len(infinite := np.flatnonzero(sums.survey.faults[1])):
        raise ValueError(
            f"{named(infinite[0])} has infinite values ({len(infinite)} of the runs do); "
            "repeat or remove such runs, or put NaN where a value is missing."
        )
    top = len(starts) - 2
    if not sums.survey.cells[-1]:
        raise ValueError(f"level {top} is NaN in every cell of every run; repeat its runs, or remove the level.")
    if not (np.isfinite(sums.squares).all() and np.isfinite(sums.means).all()):
        run = int(np.nan_to_num(abs(sample - np.nanmedian(sample, axis=0))).max(1).argmax())
        raise ValueError(
            f"level {top} or one below has values too large to square, as in {named(run)}; "
            "rescale the fields, or remove a run that has diverged."
        )


def _sampled_stencils(reader: Reader, wanted: bool) -> Int[np.ndarray, "cells stencil"]:
    cells, size = prod(reader.mesh.shape), reader.stencils.size
    if not wanted or len(reader.sources) == 1 or cells == 1:
        return np.zeros((0, size), int)
    count = min(cells, np.clip(SAMPLE_VALUES // (2 * reader.starts[-1] * size), *SAMPLE_STENCILS))
    return reader.stencils.around(np.random.default_rng(1).choice(cells, count, False))


def _moving(reader: Reader, sample: np.ndarray, read: np.ndarray, table: np.ndarray, weights: np.ndarray) -> Sample:
    """The stencils of cells that the last level moves, in a sample at the cells that were `read`. It is overwritten."""
    for values, source in zip(np.split(sample, reader.starts[1:-1]), reader.sources, strict=True):
        values[: source.runs] = centred(values[: source.runs], source.rounding).anomalies
    columns = np.searchsorted(read, table)
    moving = sample[reader.starts[-2] :, columns[:, 0]].any(0)
    return Sample(read, sample, columns[moving], weights[reader.mesh.labels.flat[read]])


def measure_span(reader: Reader, stencils: bool = False) -> Span:
    """The span of the reader's runs. Only cells that vary at the last level, or that it cannot tell about, count.

    With `stencils`, the survey also holds the sample that a local link is judged on.
    """
    starts, counts, rows = reader.starts, np.diff(reader.starts), _anchors(reader)
    runs, cells, anchors = int(starts[-1]), prod(reader.mesh.shape), None if len(rows) == starts[-1] else rows
    require_memory(4 * 8 * runs * len(rows), "Comparing the runs", "use fewer runs", on_host=True)
    sampled = np.random.default_rng(0).choice(cells, min(cells, np.clip(SAMPLE_VALUES // runs, *SAMPLE_CELLS)), False)
    level_means = np.repeat(np.diag(1 / counts), counts, axis=1)
    weights = _quantity_weights(reader, level_means)
    table = _sampled_stencils(reader, stencils)
    read = reduce(np.union1d, (sampled, table, reader.edges())) if len(table) else np.sort(sampled)
    sums, sample = reader.total(_gram, weights, anchors, cells=read)
    survey, xp, eps = sums.survey, namespace(sums), np.finfo(reader.dtype).eps
    if not reader.traced:
        _check(sums, sample, starts)
        levels = zip(np.split(sample[:, np.isin(read, sampled)], starts[1:-1]), reader.sources, strict=True)
        survey = survey._replace(
            samples=[own[: source.runs] for own, source in levels],
            sampled=np.sort(sampled),
            stencils=_moving(reader, sample, read, table, weights) if len(table) else None,
        )
    sizes = xp.sqrt(level_means @ sums.squares)

    # The Gram matrix is taken with every level at one size, lest a huge level leave no digits for the others.
    # `unmixing` takes the fields whose Gram matrix is decomposed back to the anchors.
    scale = xp.repeat(xp.where(sizes > 0, sizes, 1), counts)[rows]
    products, unmixing = sums.products / scale, xp.diag(scale)
    values, vectors = xp.linalg.eigh(stop_gradient(products)[rows] / scale[:, None])
    if reader.dtype == np.float32:
        # A Gram matrix loses half the digits. That of the whitened runs has the rest (Yamamoto et al., 2015).
        lengths = xp.sqrt(xp.maximum(values, eps * xp.maximum(values[-1], 1)))
        products, gram = reader.total(_mixed_gram, weights, anchors, (vectors / lengths).T / scale)[0]
        unmixing, (values, vectors) = unmixing @ vectors * lengths, xp.linalg.eigh(gram)
    values, vectors = values[::-1], vectors[:, ::-1]
    live = values > 4 * eps * values[0]
    lengths, vectors = root(values * live)[kept(live)], vectors[:, kept(live)]
    # The axes are constants of the gradient. That is exact, since only inner products of the coordinates matter.
    coordinates = products @ ratio(vectors, lengths)
    if anchors is None:
        coordinates = unmixing @ (vectors * lengths) + (coordinates - stop_gradient(coordinates))
    rounding = np.array([source.rounding for source in reader.sources])
    floors = xp.maximum(RESOLUTION * sizes, rounding * xp.sqrt(sizes**2 + sums.means))
    return Span(coordinates, weights, floors, reader.comparable, survey)
