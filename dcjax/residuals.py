"""What the lower levels say at a level's runs, and the principal components of what they leave.

Fields appear here as combinations of the user's centred runs, and are compared through a span's coordinates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from dcjax.bank import moments
from dcjax.config import Config, Rank
from dcjax.host import as_working, bucket, padded, quickly_compiled, working_dtype
from dcjax.model import Bank
from dcjax.respca import decompose
from dcjax.runs import Runs
from dcjax.span import Span

FEATURES = 16
# Between equal weights, which few runs cannot sort out, and true sizes, which hide all but the first.
FEATURE_POWER = 2 / 3


class Known(NamedTuple):
    """What a fitted level passes to those above it."""

    own: sparse.csr_array
    """Its distinct runs."""
    offset: Float[np.ndarray, " runs"]
    rows: Float[np.ndarray, "rank runs"]
    gain: Float[np.ndarray, " levels"]
    feed: Float[np.ndarray, "lower_latents features"]
    bank: Bank
    values: Float[np.ndarray, "n rank"]
    held_out: Float[np.ndarray, "n rank"]
    """Its latents at each run, as predicted without that run."""


class Below(NamedTuple):
    """The lower levels at one level's runs. Where a lower run is missing, its prediction stands in."""

    latents: Float[np.ndarray, "n lower_latents"]
    variances: Float[np.ndarray, "n lower_latents"]
    held_out: Float[np.ndarray, "n lower_latents"]
    paired: list[Bool[np.ndarray, " n"]]
    fields: list[LinearOperator]
    loadings: list[Float[np.ndarray, "lower_latents k"]]
    """The coordinates of what one unit of each latent adds to each lower field."""
    offsets: list[Float[np.ndarray, " k"]]


class Residual(NamedTuple):
    """A level's fields less the scaled lower ones: mean + left · sizes @ right, in coordinates."""

    fields: LinearOperator
    mean: Float[np.ndarray, " k"]
    left: Float[np.ndarray, "n components"]
    sizes: Float[np.ndarray, " components"]
    right: Float[np.ndarray, "components k"]
    rank: int


def own_runs(runs: Runs, start: int, total: int) -> sparse.csr_array:
    """A level's distinct runs, as combinations of the runs of all levels."""
    merge = runs.merge.tocoo()
    return sparse.csr_array((merge.data, (merge.row, merge.col + start)), shape=(merge.shape[0], total))


def look_below(runs: Runs, lower: Sequence[Known], coordinates: Float[np.ndarray, "runs k"]) -> Below:
    """The lower levels' latents and fields at a level's runs."""
    count, total = len(runs.x), sum(len(known.rows) for known in lower)
    latents, variances, held_out = np.zeros((3, count, total))
    below = Below(latents, variances, held_out, [], [], [], [])
    start = 0
    for level, (known, pairs) in enumerate(zip(lower, runs.pairs, strict=True)):
        paired, own = pairs >= 0, slice(start, start + len(known.rows))
        below.latents[:, own], below.held_out[:, own] = known.values[pairs], known.held_out[pairs]
        if not paired.all():
            points = padded(np.c_[runs.x, below.latents[:, :start] @ known.feed], bucket(count))
            mean, variance = (np.asarray(part)[:count][~paired] for part in moments(known.bank, as_working(points)))
            below.latents[~paired, own] = below.held_out[~paired, own] = mean
            below.variances[~paired, own] = variance
        rows = np.vstack([gain * part.rows for gain, part in zip(known.gain, lower[: level + 1], strict=True)])
        stand_ins = np.c_[below.latents[:, : own.stop], np.ones(count)] * ~paired[:, None]
        real = sparse.diags_array(paired.astype(float)) @ known.own[pairs]
        below.paired.append(paired)
        below.fields.append(
            aslinearoperator(real) + aslinearoperator(stand_ins) @ aslinearoperator(np.vstack([rows, known.offset]))
        )
        below.loadings.append(padded(rows @ coordinates, total))
        below.offsets.append(known.offset @ coordinates)
        start = own.stop
    return below


def count_for(sizes: Float[np.ndarray, " components"], rank: Rank) -> int:
    """How many components a rank asks for, of those that there are."""
    if isinstance(rank, int) or not len(sizes):
        return min(int(rank), len(sizes))
    energy = np.cumsum((sizes / sizes[0]) ** 2)
    return int(np.searchsorted(energy, rank * energy[-1])) + 1


def split_residual(own: sparse.csr_array, below: Below, scales: np.ndarray, span: Span, rank: Rank) -> Residual:
    """ResPCA of one level. Components no larger than rounding are discarded."""
    fields = aslinearoperator(own)
    for scale, lower in zip(scales, below.fields, strict=True):
        fields = fields - scale * lower
    values = fields @ span.coordinates
    mean, (count, width) = values.mean(0), values.shape
    unit = abs(values - mean).max() or 1.0
    centred = as_working(padded((values - mean) / unit, bucket(count), bucket(width)))
    left, sizes, right = map(np.asarray, quickly_compiled(decompose, count)(centred))
    sizes = sizes.astype(float) * unit / np.sqrt(count)
    floor = max(span.floors @ abs(np.r_[scales, 1]), 10 * np.finfo(working_dtype()).eps * sizes[0])
    real = min(int((sizes > floor).sum()), count - 1)
    left = left[:count, :real].astype(float) * np.sqrt(count)
    return Residual(
        fields,
        mean,
        left - left.mean(0),
        sizes[:real],
        right[:real, :width].astype(float),
        count_for(sizes[:real], rank),
    )


def combinations(residual: Residual, mixes: Float[np.ndarray, "rows components"]) -> Float[np.ndarray, "rows runs"]:
    """Mixtures of the components, each at its root mean square size, as combinations of the user's runs."""
    if not len(mixes):
        return np.zeros((0, residual.fields.shape[1]))
    return residual.fields.rmatmat(residual.left @ mixes.T / len(residual.left)).T


def stand_in_noise(below: Below, scales: np.ndarray, residual: Residual) -> Float[np.ndarray, "n components"]:
    """The variance that uncertain stand-ins add to each of the residual's latents."""
    noise = np.zeros(residual.left.shape)
    for scale, paired, loading in zip(scales, below.paired, below.loadings, strict=True):
        noise += ~paired[:, None] * (below.variances @ (scale * loading @ residual.right.T / residual.sizes) ** 2)
    return noise


def choose_features(
    lower: Sequence[Known], loadings: Sequence[np.ndarray], config: Config
) -> Float[np.ndarray, "lower_latents features"]:
    """The map from lower latents to a level's extra inputs, given each parent's loadings on its own mesh."""
    total = sum(len(known.rows) for known in lower)
    if not loadings:
        return np.zeros((total, 0))
    if "whole_field" in config.without:
        return np.eye(total)[:, total - len(lower[-1].rows) :]
    joint = np.hstack([padded(loading, total) / (np.linalg.norm(loading) or 1) for loading in loadings])
    directions, sizes, _ = np.linalg.svd(joint, full_matrices=False)
    weights = np.where(sizes > 1e-7 * sizes[0], sizes, 0)[:FEATURES] ** FEATURE_POWER
    return padded(directions[:, : len(weights)] * weights / (np.linalg.norm(weights) or 1), total, FEATURES)
