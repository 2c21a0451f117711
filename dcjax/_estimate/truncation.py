"""The truncation error: what a level's basis cannot express, as modes over the field and cell by cell."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._estimate.calibration import student_factor
from dcjax._estimate.residuals import as_weights
from dcjax._estimate.state import LevelData, LevelFit, LevelModel, LowerField
from dcjax._runtime.arrays import kept, largest, namespace, ratio, root, stop_gradient
from dcjax._runtime.padding import padded

# Draws and likelihoods pay for each correlated mode, and a few hold most of the error.
ERROR_MODES = 6
# Further modes only set the pointwise variance. A large field takes as many as this work allows, and rescales them.
SCATTER_WORK = 4_000_000
# Random contrasts between the runs estimate each cell's leftover variance. The fewest give it to about a third.
CONTRASTS = (16, 64)
# A cheap cell that somewhere moves this many times its median move at the expensive runs was caught where it is quiet.
QUIET = 10
# A difference of two estimates is itself noisy, so this share of a truncation error is never put down to noise.
LEAST_SIGNAL = 0.25


class TruncationError(NamedTuple):
    """A level's truncation error, in weights on the runs. `Layer` explains the floor and the slope."""

    modes: Float[Any, "modes runs"]
    mean_weights: Float[Any, " levels"]
    """The first mode's weights on the levels' mean fields."""
    scatter: Float[Any, "rows runs"]
    leftover: Float[Any, "contrasts runs"]
    """Their squares sum to what the latents miss of each cell, even one too small to show in the modes."""
    floor: Float[Any, ""]
    slope: Float[Any, " rank"]


def _leftover(model: LevelModel, cells: int, calibrated: bool) -> Float[Any, "contrasts runs"]:
    """Orthonormal contrasts that neither the mean nor the latents can see."""
    values, most = model.latents.values, int(np.clip(SCATTER_WORK // cells, *CONTRASTS))
    xp, (count, rank), used = namespace(values), values.shape, 1 + (model.latents.sizes > 0).sum()
    column = np.arange(min(count, 1 + rank + most))
    fitted = padded(xp.hstack([xp.ones((count, 1)), values]), count, 1 + rank + most)[:, column]
    random = xp.asarray(np.random.default_rng(0).standard_normal((1 + rank + most, count)).T)
    directions = xp.linalg.qr(xp.where(column < used, stop_gradient(fitted), random[:, column - used]))[0]
    # For the gradient alone: the contrasts turn with the latents, so as to stay orthogonal to them.
    directions -= values @ (values.T @ directions) / count
    contrast, freedom = (column >= used) & (column < used + most), count - used
    # Generalised cross-validation (Craven and Wahba, 1979) for a new run, or else the mean square over the known ones.
    inflation = ratio(count, freedom) if calibrated else freedom / count
    return as_weights(model, (directions * contrast)[:, kept(contrast)]) * root(ratio(inflation, contrast.sum()))


def _principal_rows(rows: Float[Any, "m components"], most: int) -> Float[Any, "modes components"]:
    """At most this many orthogonal rows with the same sum of squares, the largest first."""
    xp, fixed = namespace(rows), stop_gradient(rows)
    energy, directions = (part[..., ::-1] for part in xp.linalg.eigh(fixed.T @ fixed))
    energy *= energy > 10 * np.finfo(energy.dtype).eps * energy[0]
    # Any rotation of the rows has their covariance, so this one can be a constant of the gradient.
    rotation = ratio(fixed @ directions[:, :most], root(energy[:most]))
    tail = root(ratio(energy[ERROR_MODES:].sum(), energy[ERROR_MODES:most].sum()))
    return (rotation * xp.where(np.arange(rotation.shape[1]) < ERROR_MODES, 1, tail)).T @ rows


def _error_scale(fit: LevelFit, energy: Float[Any, ""], calibrated: bool) -> Float[Any, ""]:
    """The factor on a truncation error of this energy, in units of the first component's.

    The uncertainty of ρ raises it. The noise in the runs' means is no error of the mean response.
    """
    residual, repeats, share = fit.model.residual, fit.model.data.repeats, 1.0
    if repeats is not None:
        scatter = ratio(repeats.scatter, residual.sizes[0])
        outside = (scatter**2).sum() - ((scatter @ residual.directions[: residual.rank].T) ** 2).sum()
        share = (1 - ratio(repeats.share.mean() * outside, energy)).clip(LEAST_SIGNAL, 1)
    return (share * fit.inflation * (student_factor(len(residual.scores)) if calibrated else 1)) ** 0.5


def truncation_error(fit: LevelFit, levels: int, cells: int, left: Any = 1.0) -> TruncationError:
    """A level's truncation error, in a model of this many levels and of at most this many cells.

    A local link reaches beyond the basis, and has `left` this share of the error.
    """
    model, residual, (count, rank) = fit.model, fit.model.residual, fit.model.latents.values.shape
    xp, calibrated = namespace(residual.sizes), "calibration" not in model.data.config.without
    relative = ratio(residual.sizes, residual.sizes[0])
    importance = model.latents.importance
    slope, leftover = importance / (fit.loo.variance @ importance).mean(), _leftover(model, cells, calibrated)
    if count == 1:  # The only hint of how much the residual varies is its own size.
        modes = padded(as_weights(model, np.ones((1, 1))), ERROR_MODES)
        return TruncationError(modes, padded(xp.append(-model.link.rho, 1), levels), modes[:0], leftover, 0.0, slope)
    # What was dropped is always missing. A new run also lies outside the span, as each of these did without itself.
    dropped = residual.scores * relative * (np.arange(len(relative)) >= rank) / count**0.5
    unseen = calibrated * ratio(residual.out_of_span, residual.sizes[0]) / count**0.5
    rows = _principal_rows(xp.vstack([dropped, unseen]), ERROR_MODES + max(ERROR_MODES, SCATTER_WORK // cells))
    rows = as_weights(model, residual.duals @ ratio(rows, relative).T)
    scale = left * _error_scale(fit, (unseen**2).sum() + (dropped**2).sum(), calibrated)
    rows, leftover = scale * padded(rows, max(len(rows), ERROR_MODES)), scale * leftover
    share = ratio((unseen**2).sum(), (unseen**2).sum() + (dropped**2).sum())
    return TruncationError(rows[:ERROR_MODES], np.zeros(levels), rows[ERROR_MODES:], leftover, 1 - share, share * slope)


def witnesses(data: LevelData) -> list[tuple[LowerField, Float[Any, ""]]]:
    """Each lower field, with the ratio of this level's variance to its own."""
    own, sizes = data.coordinates.var(0).sum(), [lower.var(0).sum() for lower in data.lower.coordinates]
    ratios = [namespace(own).where((size > 0) & (own > 0), ratio(own, size), 1) for size in sizes]
    return list(zip(data.lower.fields, ratios, strict=True))


def unwitnessed_variance(
    lower: Sequence[tuple[LowerField, Any]], anomalies: Float[Any, "runs *cells"]
) -> Float[Any, "*cells"]:
    """For cells that are constant in a level's runs, how far its `witnesses` say that they move at other inputs.

    A cell that stays put while the level below moves is held fixed. If that mostly rests too, a front may yet come.
    """
    xp = namespace(anomalies)
    anomalies, variance = padded(anomalies, lower[0][0].loadings.shape[1]), xp.zeros(anomalies.shape[1:])
    for field, factor in lower:
        here = field.at(anomalies)
        rest = xp.median(here, axis=0)
        farthest = largest(abs(field.lower_runs @ anomalies - rest))
        quiet = farthest > QUIET * xp.median(abs(here - rest), axis=0)
        # The bar is the same at every input, so the farthest move must lie within two standard deviations.
        variance = xp.maximum(variance, xp.where(quiet, factor * (farthest / 2) ** 2, 0))
    return variance
