"""The two passes over the fields: down to coordinates in the span of the runs, and back up to whole fields.

Every basis vector is a combination of runs, so all that lies between the passes is free of the field's size.
The passes run on the host in double precision, because a Gram matrix squares the condition number.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcjax.blocks import Block, Reader
from dcjax.host import aligned, in_parallel
from dcjax.memory import require_memory
from dcjax.sources import flat, relative
from dcjax.stored import Region, extent

MOST_ANCHORS = 1024
MOST_READERS = 4
# The sample that gaps and failed runs are judged on: its values in all, and the least and most cells.
SAMPLE_VALUES = 2**20
SAMPLE_CELLS = (128, 1024)


class Span(NamedTuple):
    """The centred runs of a level and those below it, as vectors with the inner products of their fields."""

    coordinates: Float[np.ndarray, "runs k"]
    weights: Float[np.ndarray, " quantities"]
    """What each quantity is multiplied by in those inner products."""
    cells: float
    sizes: Float[np.ndarray, " levels"]
    """The root mean square length of each level's centred runs."""
    floors: Float[np.ndarray, " levels"]
    """The length below which a difference between fields is rounding."""


class Survey(NamedTuple):
    """What else the first pass sees of each level."""

    samples: list[Float[np.ndarray, "_ picks"]]
    """Every run, at a fixed random choice of cells."""
    gaps: list[Int[np.ndarray, " _"]]
    """How many values each run lacks."""
    cells: Int[np.ndarray, " levels"]
    """How many cells are not masked."""
    pinned: bool
    """Whether some cell is constant at a level, though not at one below it."""


class _Sums(NamedTuple):
    """Sums over the cells of one quantity, or a stack of them for all."""

    gram: Float[np.ndarray, "*quantities runs anchors"]
    squares: Float[np.ndarray, "*quantities runs"]
    sizes: Float[np.ndarray, "*quantities levels"]
    """The squared means of the cells that vary."""
    varying: Float[np.ndarray, "*quantities"]


def _anchors(starts: np.ndarray) -> np.ndarray | slice:
    """The runs that span the space: all, or a fixed random subset of a large level."""
    counts = np.diff(starts)
    if counts.max() <= MOST_ANCHORS:
        return slice(None)
    picks = [np.random.default_rng(0).permutation(count)[:MOST_ANCHORS] for count in counts]
    return np.concatenate([start + np.sort(pick) for start, pick in zip(starts, picks, strict=False)])


def _sampled_cells(reader: Reader) -> Int[np.ndarray, " picks"]:
    cells = prod(reader.mesh.shape)
    wanted = np.clip(SAMPLE_VALUES // reader.starts[-1], *SAMPLE_CELLS)
    return np.sort(np.random.default_rng(0).choice(cells, min(cells, wanted), replace=False))


def _sums(block: Block, cells: Bool[np.ndarray, " cells"], anchors: np.ndarray | slice) -> _Sums:
    keep = slice(None) if cells.all() else cells
    rows = block.anomalies[:, keep]
    with np.errstate(over="ignore", invalid="ignore"):
        product, sizes = rows @ rows[anchors].T, np.sum(block.statistics.size[:, keep] ** 2, axis=1)
    squares = product.diagonal() if isinstance(anchors, slice) else np.einsum("ij,ij->i", rows, rows)
    return _Sums(product, squares, sizes, block.statistics.varies[:, keep].any(0).sum())


def measure_span(reader: Reader) -> tuple[Span, Survey]:
    """The first pass. Only cells that vary at the last level, or that it cannot tell about, count."""
    labels, starts, anchors = reader.mesh.labels, reader.starts, _anchors(reader.starts)
    runs, levels, kinds = int(starts[-1]), len(reader.sources), int(reader.mesh.quantities.max()) + 1
    columns, sampled = np.arange(runs)[anchors], _sampled_cells(reader)
    require_memory(8 * runs * len(columns) * (kinds + 3), "Comparing the runs", "use fewer runs or quantities", True)
    sums = _Sums(*(np.zeros((kinds, *shape)) for shape in ((runs, len(columns)), (runs,), (levels,), ())))
    # Each run's gaps, then each level's cells that are not masked, then the pinned cells.
    sample, counts = np.zeros((runs, len(sampled))), np.zeros(runs + levels + 1)

    def visit(region: Region) -> tuple[dict[int, _Sums], np.ndarray]:
        indices = flat(region, reader.mesh.shape)
        picks = np.searchsorted(indices, sampled).clip(max=len(indices) - 1)
        inside = indices[picks] == sampled
        block = reader.read(region, picks[inside])
        sample[:, inside] = block.sample
        masked = np.isnan(block.statistics.mean)
        kind_of = np.where(masked[-1] | block.pinned[-1], -1, labels[region].ravel())
        found = {kind: _sums(block, kind_of == kind, anchors) for kind in np.unique(kind_of[kind_of >= 0])}
        return found, np.r_[block.gaps, np.sum(~masked, axis=1), block.pinned.sum()]

    regions = [region for part in reader.parts if part.counted for region in reader.regions(part)]
    for found, counted in in_parallel(visit, regions, "reading fields", MOST_READERS):
        counts += counted
        while found:
            kind, part = found.popitem()
            for total, term in zip(sums, part, strict=True):
                total[kind] += term
    sums, sample, counts = jax.tree.map(reader.total, (sums, sample, counts))
    gaps, cells, pinned = np.split(counts.astype(int), [runs, runs + levels])
    if not cells[-1]:
        raise ValueError(f"level {levels - 1} is NaN in every cell of every run; repeat its runs, or remove the level.")
    if not (np.isfinite(sums.squares).all() and np.isfinite(sums.sizes).all()):
        run = int(np.nan_to_num(abs(sample - np.nanmedian(sample, axis=0))).max(1).argmax())
        level = np.searchsorted(starts, run, "right") - 1
        raise ValueError(
            f"level {levels - 1} or one below has values too large to square, as in level {level}, run "
            f"{run - starts[level]}; rescale the fields, or remove a run that has diverged."
        )
    survey = Survey(np.split(sample, starts[1:-1]), np.split(gaps, starts[1:-1]), cells, bool(pinned[0]))
    return _span_from(sums, columns, float(cells[-1]), reader), survey


def _span_from(sums: _Sums, columns: np.ndarray, cells: float, reader: Reader) -> Span:
    starts, counts = reader.starts, np.diff(reader.starts)
    gram, squares = sums.gram, sums.squares
    energy = np.add.reduceat(squares, starts[:-1], axis=1) / counts
    weights = np.ones(1)
    if len(gram) > 1:
        # Each quantity counts in units of its spread over the highest level that shows one.
        spread = np.array([next((e for e in row[::-1] if e > 0), np.inf) for row in energy])
        weights = np.sqrt(sums.varying / spread)
    gram = gram[0] if len(gram) == 1 else np.tensordot(weights**2, gram, 1)
    sizes = np.sqrt(weights**2 @ energy)
    # Levels are compared at one size, lest a huge one leave no digits for the others.
    scale = np.repeat(np.where(sizes > 0, sizes, 1), counts)
    values, vectors = np.linalg.eigh(gram[columns] / np.outer(scale[columns], scale[columns]))
    keep = values > 4 * np.finfo(float).eps * values[-1]
    coordinates = gram @ (vectors[:, keep] / np.sqrt(values[keep]) / scale[columns, None])
    if len(columns) == starts[-1]:
        coordinates = scale[:, None] * vectors[:, keep] * np.sqrt(values[keep])
    rounding = np.array([source.rounding for source in reader.sources])
    floors = np.maximum(1e-7 * sizes, rounding * np.sqrt(weights**2 @ (energy + sums.sizes)))
    return Span(coordinates if keep.any() else np.zeros((len(gram), 1)), weights, cells, sizes, floors)


def build_fields(
    reader: Reader, leading: Sequence[tuple[int, ...]], combine: Callable[[Block, np.ndarray], Sequence[Any]]
) -> list[jax.Array]:
    """The second pass: arrays of shape `(*leading, *field)`, from `combine` of each block and its quantity labels."""
    reader.require_room(sum(map(prod, leading)))
    pieces = [[aligned((*shape, *extent(part.region))) for shape in leading] for part in reader.parts]

    def fill(job: tuple[int, Region]) -> None:
        index, region = job
        where: Any = (..., *relative(region, reader.parts[index].region))
        values = combine(reader.read(region), reader.mesh.labels[region].ravel())
        for piece, shape, value in zip(pieces[index], leading, values, strict=True):
            piece[where] = value.reshape((*shape, *extent(region)))

    jobs = [(index, region) for index, part in enumerate(reader.parts) for region in reader.regions(part)]
    list(in_parallel(fill, jobs, "building bases", MOST_READERS))
    return [reader.place(same) for same in zip(*pieces, strict=True)]
