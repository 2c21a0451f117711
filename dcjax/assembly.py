"""From settled stages to the arrays of a model."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from dcjax.blocks import Block, Reader
from dcjax.host import as_working, working_dtype
from dcjax.model import Frame, Level, Record
from dcjax.shortfall import ERROR_SHAPES, Shortfall, shortfall_of, unwitnessed_variance
from dcjax.span import build_fields
from dcjax.stage import Settled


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
    errors = [*(s.shapes for s in shortfalls), *(s.scatter for s in shortfalls), *(s.leftover for s in shortfalls)]
    parts = [basis, np.stack([settled[f].known.offset for f in owners]), *errors]
    mix, cuts = _mixer(np.vstack([part[:, :runs] for part in parts])), np.cumsum([len(part) for part in parts])[:-1]
    by_means = np.vstack([s.shapes[:, total : total + levels] for s in shortfalls])
    held_out = block_diag(*(one.held_out.variance.mean(0) for one in settled))
    largest = float(np.sqrt(np.finfo(working_dtype()).max))

    def combine(block: Block, labels: np.ndarray) -> list[np.ndarray]:
        means, pinned = block.statistics.mean, block.pinned[-1]
        unwitnessed = unwitnessed_variance(settled[-1], block.anomalies[:, pinned]) if pinned.any() else 0
        block.anomalies[:, pinned] = 0
        rows, offsets, *errors = np.split(mix(block.anomalies), cuts)
        if max(rows.max(), -rows.min()) > largest:
            raise ValueError(
                f"The fields' variance overflows {working_dtype()}; rescale them, or switch on jax_enable_x64."
            )
        metric = np.where(np.isnan(means[-1]) | pinned, 0, span.weights[labels] / span.weights.max(initial=1e-300))
        shapes = np.vstack(errors[:levels]) + by_means @ np.nan_to_num(means)
        patterns, scatter, leftover = np.split(np.stack([np.einsum("ij,ij->j", part, part) for part in errors]), 3)
        gaps = block.statistics.gap_variance
        if block.statistics.gap_odds.any():
            # The processes count a filled value as evidence, so the variance is raised to that of fewer runs.
            gaps = gaps + block.statistics.gap_odds * (held_out @ rows**2 + patterns + scatter)
        lost = np.maximum(leftover - patterns - scatter, 0) + np.where(pinned, 0, gaps)
        lost[-1, pinned] += unwitnessed + gaps[-1, pinned]
        return [rows, shapes, np.sqrt(scatter), np.sqrt(lost), metric, *(offsets + means[owners])]

    leading = [(len(basis),), (levels, ERROR_SHAPES), (levels,), (levels,), (), *(() for _ in owners)]
    fields = build_fields(reader, leading, combine)
    return Frame(*fields[:5]), fields[5:]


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
    shortfalls = [shortfall_of(one, len(settled), cells) for one in settled]
    frames: list[Frame] = []
    offsets: list[jax.Array] = []
    for reader in readers:
        top = len(reader.sources)
        frame, found = _frame(reader, settled[:top], shortfalls[:top], range(len(offsets), top))
        frames.append(frame)
        offsets += found
    levels = []
    for one, shortfall, offset in zip(settled, shortfalls, offsets, strict=True):
        small = (one.known.bank, one.known.feed, one.known.gain, shortfall.dropped, shortfall.unseen, _record(one))
        bank, feed, gain, dropped, unseen, record = jax.device_put(as_working(small))
        levels.append(Level(bank, feed, gain, offset, dropped, unseen, record))
    return tuple(levels), tuple(frames)
