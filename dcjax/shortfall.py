"""What a level's basis cannot express: as patterns over the field, and cell by cell."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax.host import padded
from dcjax.residuals import combinations
from dcjax.stage import Settled

ERROR_SHAPES = 6
# Further shapes only set the pointwise variance. A large field takes as many as this work allows, and rescales them.
SCATTER_WORK = 4_000_000
LEAST_SCATTER_SHAPES = 6
# Random contrasts between the runs estimate each cell's leftover variance. The fewest give it to about a third.
CONTRASTS = (16, 64)
# A cheap level whose variance at the expensive runs is this many times below its whole was caught where it is quiet.
QUIET = 10


class Shortfall(NamedTuple):
    """Rows are combinations of the centred runs, then of the levels' means."""

    shapes: Float[np.ndarray, "shapes runs+levels"]
    scatter: Float[np.ndarray, "rows runs+levels"]
    leftover: Float[np.ndarray, "contrasts runs"]
    """Their squares sum to what the latents miss of each cell, even one too small to show in the patterns."""
    dropped: float
    unseen: Float[np.ndarray, " rank"]


def _leftover(settled: Settled, cells: int, honest: bool) -> Float[np.ndarray, "contrasts runs"]:
    """Orthonormal contrasts that neither the mean nor the latents can see."""
    residual = settled.stage.residual
    count, freedom = len(residual.left), len(residual.left) - 1 - residual.rank
    contrasts = min(freedom, int(np.clip(SCATTER_WORK // cells, *CONTRASTS)))
    if not contrasts:
        return np.zeros((0, residual.fields.shape[1]))
    random = np.random.default_rng(0).standard_normal((count, contrasts))
    directions = np.linalg.qr(np.c_[np.ones(count), residual.left[:, : residual.rank], random])[0][:, -contrasts:]
    # Generalised cross-validation (Craven and Wahba, 1979) for a new run, or else the mean square over the known ones.
    inflation = count / freedom if honest else freedom / count
    return residual.fields.rmatmat(directions).T * np.sqrt(inflation / contrasts)


def shortfall_of(settled: Settled, levels: int, cells: int) -> Shortfall:
    """A level's shortfall, in a model of this many levels and of at most this many cells."""
    stage, residual = settled.stage, settled.stage.residual
    count, total = residual.fields.shape
    honest = "calibration" not in stage.setting.config.without
    weights = np.maximum(stage.latents.sizes / (stage.latents.sizes[0] or 1), 1e-300) ** 2 + (residual.rank == 0)
    unseen = weights / (settled.held_out.variance @ weights).mean()
    leftover = _leftover(settled, cells, honest)
    if count == 1:
        # The only hint of how much the residual varies is its own size.
        means = padded(np.r_[-stage.link.scales, 1], levels)
        shapes = padded(np.r_[residual.fields.rmatvec(np.ones(1)), means][None], ERROR_SHAPES)
        return Shortfall(shapes, np.zeros((0, total + levels)), leftover, 0.0, unseen)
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
    return Shortfall(rows[:ERROR_SHAPES], rows[ERROR_SHAPES:], leftover, share, (1 - share) * unseen)


def unwitnessed_variance(settled: Settled, anomalies: Float[np.ndarray, "runs cells"]) -> Float[np.ndarray, " cells"]:
    """For cells that are constant in a level's runs, how far a lower level says that they move at other inputs.

    A cell that stays put while the level below moves is held fixed. If both are quiet, a front may not have come yet.
    """
    setting, variance = settled.stage.setting, np.zeros(anomalies.shape[1])
    anomalies, coordinates = padded(anomalies, setting.own.shape[1]), setting.spans[-1].coordinates
    own_size = (setting.own @ coordinates).var(0).sum()
    for known, at_runs in zip(setting.lower, setting.below.fields, strict=True):
        here, everywhere = at_runs @ anomalies, known.own @ anomalies
        squares, size = (everywhere - here.mean(0)) ** 2, (at_runs @ coordinates).var(0).sum()
        # The bar is the same at every input, so the farthest move must lie within two standard deviations.
        reach = np.maximum(squares.mean(0), squares.max(0) / 4)
        excess = np.where(squares.mean(0) > QUIET * here.var(0), reach, 0)
        variance = np.maximum(variance, excess * (own_size / size if size and own_size else 1))
    return variance
