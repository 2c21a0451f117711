"""The two passes over the fields: down to coordinates in the span of the runs, and back up to whole fields.

Every basis vector is a combination of runs, so all that lies between the passes is free of the field's size.
The passes run on the host in double precision, because a Gram matrix squares the condition number.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcjax.blocks import Block, Reader, Region, extent, relative
from dcjax.host import aligned, in_parallel, working_dtype
from dcjax.memory import require_memory

MOST_ANCHORS = 1024
MOST_READERS = 4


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
    missed: Float[np.ndarray, " levels"]
    """The mean squared length of what lies outside the span of the anchor runs."""


def _anchors(starts: np.ndarray) -> np.ndarray | slice:
    """The runs that span the space: all, or a fixed random subset of a large level."""
    counts = np.diff(starts)
    if counts.max() <= MOST_ANCHORS:
        return slice(None)
    picks = [np.random.default_rng(0).permutation(count)[:MOST_ANCHORS] for count in counts]
    return np.concatenate([start + np.sort(pick) for start, pick in zip(starts, picks, strict=False)])


def measure_span(reader: Reader) -> Span:
    """The first pass."""
    labels, starts, anchors = reader.mesh.labels, reader.starts, _anchors(reader.starts)
    runs, levels, kinds = int(starts[-1]), len(reader.ys), int(labels.max()) + 1
    columns = np.arange(runs)[anchors]
    require_memory(8 * runs * len(columns) * (kinds + 3), "Comparing the runs", "use fewer runs or quantities", True)
    gram = np.zeros((kinds, runs, len(columns)))
    # For each quantity: every run's squared length, every level's squared mean, and the number of cells.
    sums = np.zeros((kinds, runs + levels + 1))

    def products(region: Region) -> list:
        block, found = reader.read(region), []
        kind_of = np.where(np.isnan(block.means[-1]), -1, labels[region].ravel())
        for kind in np.unique(kind_of[kind_of >= 0]):
            keep = slice(None) if (kind_of == kind).all() else kind_of == kind
            rows, means = block.anomalies[:, keep], block.means[:, keep]
            product = rows @ rows[anchors].T
            squares = product.diagonal() if len(columns) == runs else np.einsum("ij,ij->i", rows, rows)
            found.append([kind, product, np.r_[squares, np.nansum(means**2, axis=1), rows.shape[1]]])
        return found

    regions = [region for part in reader.parts if part.counted for region in reader.regions(part)]
    for found in in_parallel(products, regions, "reading fields", MOST_READERS):
        while found:
            kind, product, squares = found.pop()
            gram[kind] += product
            sums[kind] += squares
    gram, sums = reader.total(gram), reader.total(sums)
    if sums[:, -1].sum() == 0:
        raise ValueError(f"level {levels - 1} is NaN in every cell of every run; repeat its runs, or remove the level.")
    if not np.isfinite(sums).all():
        raise ValueError(f"level {levels - 1} or one below has values too large to square; rescale the fields.")
    return _span_from(gram, sums, columns, reader)


def _span_from(gram: np.ndarray, sums: np.ndarray, columns: np.ndarray, reader: Reader) -> Span:
    starts, counts = reader.starts, np.diff(reader.starts)
    squares, means, cells = sums[:, : starts[-1]], sums[:, starts[-1] : -1], sums[:, -1]
    energy = np.add.reduceat(squares, starts[:-1], axis=1) / counts
    weights = np.ones(1)
    if len(gram) > 1:
        # Each quantity counts in units of its spread over the highest level that shows one.
        spread = np.array([next((e for e in row[::-1] if e > 0), np.inf) for row in energy])
        weights = np.sqrt(cells / spread)
    gram = gram[0] if len(gram) == 1 else np.tensordot(weights**2, gram, 1)
    sizes = np.sqrt(weights**2 @ energy)
    # Levels are compared at one size, lest a huge one leave no digits for the others.
    scale = np.repeat(np.where(sizes > 0, sizes, 1), counts)
    values, vectors = np.linalg.eigh(gram[columns] / np.outer(scale[columns], scale[columns]))
    keep = values > 4 * np.finfo(float).eps * values[-1]
    coordinates = gram @ (vectors[:, keep] / np.sqrt(values[keep]) / scale[columns, None])
    if len(columns) == starts[-1]:
        coordinates = scale[:, None] * vectors[:, keep] * np.sqrt(values[keep])
    outside = weights**2 @ squares - np.einsum("ij,ij->i", coordinates, coordinates)
    missed = np.maximum(np.add.reduceat(outside, starts[:-1]) / counts, 0) * (counts > MOST_ANCHORS)
    rounding = np.array([np.finfo(y.dtype if np.dtype(y.dtype).kind == "f" else float).eps for y in reader.ys])
    floors = np.maximum(1e-7 * sizes, rounding * np.sqrt(weights**2 @ (energy + means)))
    return Span(coordinates if keep.any() else np.zeros((len(gram), 1)), weights, cells.sum(), sizes, floors, missed)


def build_fields(
    reader: Reader, leading: Sequence[tuple[int, ...]], combine: Callable[[Block, np.ndarray], Sequence[Any]]
) -> list[jax.Array]:
    """The second pass: arrays of shape `(*leading, *field)`, from `combine` of each block and its quantity labels."""
    cells = sum(int(np.prod(extent(part.region))) for part in reader.parts)
    size = cells * sum(int(np.prod(shape)) for shape in leading) * working_dtype().itemsize
    require_memory(size, "The model's bases", "lower the rank, or shard the fields over more machines", True)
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
