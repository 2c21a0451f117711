"""From settled stages to the arrays of a model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcjax.blocks import Block, Reader
from dcjax.host import as_working, padded, working_dtype
from dcjax.model import Frame, Level, Record
from dcjax.residuals import combinations
from dcjax.span import build_fields
from dcjax.stage import Settled

ERROR_SHAPES = 6
# Further shapes only set the pointwise variance. A large field takes as many as this work allows, and rescales them.
SCATTER_WORK = 4_000_000
LEAST_SCATTER_SHAPES = 6


class Shortfall(NamedTuple):
    """What a level's basis cannot express. Rows are combinations of the centred runs, then of the levels' means."""

    shapes: Float[np.ndarray, "shapes runs+levels"]
    scatter: Float[np.ndarray, "rows runs+levels"]
    dropped: float
    unseen: Float[np.ndarray, " rank"]


def _shortfall(settled: Settled, levels: int, cells: int) -> Shortfall:
    stage, residual = settled.stage, settled.stage.residual
    count, total = residual.fields.shape
    honest = "calibration" not in stage.setting.config.without
    weights = np.maximum(stage.latents.sizes / (stage.latents.sizes[0] or 1), 1e-300) ** 2 + (residual.rank == 0)
    unseen = weights / (settled.held_out.variance @ weights).mean()
    if count == 1:
        # The only hint of how much the residual varies is its own size.
        means = padded(np.r_[-stage.link.scales, 1], levels)
        shapes = padded(np.r_[residual.fields.rmatvec(np.ones(1)), means][None], ERROR_SHAPES)
        return Shortfall(shapes, np.zeros((0, total + levels)), 0.0, unseen)
    dropped = np.diag(residual.sizes)[residual.rank :]
    missing = np.vstack([dropped, honest * settled.unseen / np.sqrt(count)]) / residual.sizes[:1].max(initial=1e-300)
    energy, directions = np.linalg.eigh(missing.T @ missing)
    energy, directions = np.maximum(energy[::-1], 0), directions[:, ::-1]
    most = ERROR_SHAPES + max(LEAST_SCATTER_SHAPES, SCATTER_WORK // cells)
    if energy[ERROR_SHAPES:most].any():
        energy[ERROR_SHAPES:] *= energy[ERROR_SHAPES:].sum() / energy[ERROR_SHAPES:most].sum()
    mixes = (directions * np.sqrt(energy)).T[:most] * residual.sizes[:1] / residual.sizes
    rows = combinations(residual, mixes)
    rows = padded(rows, max(len(rows), ERROR_SHAPES), total + levels)
    share = float(np.sum(missing[: len(dropped)] ** 2) / np.sum(missing**2)) if missing.any() else 1.0
    return Shortfall(rows[:ERROR_SHAPES], rows[ERROR_SHAPES:], share, (1 - share) * unseen)


def _mixer(mixes: Float[np.ndarray, "rows runs"]) -> Callable[[np.ndarray], np.ndarray]:
    """The product with `mixes`, skipping its zeros: a level's rows draw only on its own runs and their partners."""
    patterns, group = np.unique(mixes != 0, axis=0, return_inverse=True)
    plan = []
    for index, used in enumerate(patterns):
        rows, runs = np.flatnonzero(group.ravel() == index), np.flatnonzero(used)
        # A slice spares a copy where few runs lie between the used ones.
        dense = len(runs) and 2 * len(runs) > runs[-1] - runs[0]
        columns = slice(runs[0], runs[-1] + 1) if dense else runs
        plan.append((rows, columns, mixes[rows][:, columns]))

    def mix(anomalies: Float[np.ndarray, "runs cells"]) -> Float[np.ndarray, "rows cells"]:
        mixed = np.empty((len(mixes), anomalies.shape[1]))
        for rows, columns, weights in plan:
            mixed[rows] = weights @ anomalies[columns]
        return mixed

    return mix


def _frame(
    reader: Reader, settled: Sequence[Settled], shortfalls: Sequence[Shortfall], owners: range
) -> tuple[Frame, list[jax.Array]]:
    """The bases of these levels on the reader's mesh, and the offsets of the levels that use them."""
    levels, runs, total = len(settled), int(reader.starts[-1]), len(settled[0].known.offset)
    span = settled[-1].stage.setting.spans[-1]
    basis = np.vstack([one.known.rows for one in settled])
    errors = [*(s.shapes for s in shortfalls), *(s.scatter for s in shortfalls)]
    parts = [basis, np.stack([settled[f].known.offset for f in owners]), *errors]
    mix, cuts = _mixer(np.vstack([part[:, :runs] for part in parts])), np.cumsum([len(part) for part in parts])[:-1]
    by_means = np.vstack([s.shapes[:, total : total + levels] for s in shortfalls])
    largest = float(np.sqrt(np.finfo(working_dtype()).max))

    def combine(block: Block, labels: np.ndarray) -> list[np.ndarray]:
        rows, offsets, *errors = np.split(mix(block.anomalies), cuts)
        if max(rows.max(), -rows.min()) > largest:
            raise ValueError(
                f"The fields' variance overflows {working_dtype()}; rescale them, or switch on jax_enable_x64."
            )
        metric = np.where(np.isnan(block.means[-1]), 0, span.weights[labels])
        shapes = np.vstack(errors[:levels]) + by_means @ np.nan_to_num(block.means)
        uniform = np.outer(span.missed / span.cells, 1 / np.where(metric > 0, metric, np.inf) ** 2)
        scatter = np.sqrt(np.stack([np.einsum("ij,ij->j", part, part) for part in errors[levels:]]) + uniform)
        return [rows, shapes, scatter, metric / span.weights.max(initial=1e-300), *(offsets + block.means[owners])]

    leading = [(len(basis),), (levels, ERROR_SHAPES), (levels,), (), *(() for _ in owners)]
    fields = build_fields(reader, leading, combine)
    return Frame(*fields[:4]), fields[4:]


def _record(settled: Settled) -> Record:
    stage, residual = settled.stage, settled.stage.residual
    energy = (residual.sizes / residual.sizes[:1].max(initial=1e-300)) ** 2
    count = len(residual.left)
    return Record(
        runs=count,
        rank=residual.rank,
        kept=energy[: residual.rank].sum() / energy.sum() if len(energy) else 1,
        error=np.sqrt(settled.errors.mean() / stage.setting.spans[-1].cells) if count > 1 else np.inf,
        scales=stage.link.scales,
        parents=stage.link.parents,
    )


def assemble(settled: Sequence[Settled], readers: Sequence[Reader]) -> tuple[tuple[Level, ...], tuple[Frame, ...]]:
    """The levels, and a frame for each reader: one for all levels, or one each."""
    cells = max(int(np.prod(reader.mesh.shape)) for reader in readers)
    shortfalls = [_shortfall(one, len(settled), cells) for one in settled]
    frames: list[Frame] = []
    offsets: list[jax.Array] = []
    for reader in readers:
        top = len(reader.ys)
        frame, found = _frame(reader, settled[:top], shortfalls[:top], range(len(offsets), top))
        frames.append(frame)
        offsets += found
    levels = []
    for one, shortfall, offset in zip(settled, shortfalls, offsets, strict=True):
        small = (one.known.bank, one.known.feed, one.known.gain, shortfall.dropped, shortfall.unseen, _record(one))
        bank, feed, gain, dropped, unseen, record = jax.device_put(as_working(small))
        levels.append(Level(bank, feed, gain, offset, dropped, unseen, record))
    return tuple(levels), tuple(frames)
