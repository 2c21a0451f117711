"""One level during a fit: its residual, its processes, and how well it predicts a run that it has not seen."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array

from dcjax.candidates import Candidate, Latents, Process, pose
from dcjax.conditioning import HeldOut, condition
from dcjax.config import Config, Rank
from dcjax.host import as_working, in_parallel, padded
from dcjax.residuals import Below, Known, Residual, choose_features, combinations, split_residual, stand_in_noise
from dcjax.runs import Runs
from dcjax.span import Span
from dcjax.sparse import spread_out
from dcjax.starts import SCREENING_RUNS, evaluated, train_alone


class Setting(NamedTuple):
    """All that is settled before a level is fitted."""

    runs: Runs
    own: csr_array
    spans: Sequence[Span]
    """Of the lower levels and this one."""
    lower: Sequence[Known]
    below: Below
    rank: Rank
    config: Config


class Link(NamedTuple):
    """Which lower levels feed a level, and the scale on each one's field."""

    parents: Bool[np.ndarray, " lower_levels"]
    scales: Float[np.ndarray, " lower_levels"]


class Stage(NamedTuple):
    """A level whose basis is chosen."""

    setting: Setting
    link: Link
    residual: Residual
    feed: Float[np.ndarray, "lower_latents features"]
    latents: Latents
    inducing: np.ndarray | None
    processes: list[Process]


class Settled(NamedTuple):
    """A stage, conditioned on its runs."""

    stage: Stage
    known: Known
    held_out: HeldOut
    unseen: Float[np.ndarray, "n components"]
    """For each run, the part of its residual that the other runs do not span."""
    errors: Float[np.ndarray, " n"]
    """The squared length of each run's leave-one-out error."""
    loss: float


def lay_out(setting: Setting, link: Link, candidates: list[Candidate]) -> Stage:
    """A level's basis, features and untrained processes."""
    runs, config, lower = setting.runs, setting.config, setting.lower
    residual = split_residual(setting.own, setting.below, link.scales, setting.spans[-1], setting.rank)
    loadings = [
        np.vstack([gain * part.rows for gain, part in zip(lower[p].gain, lower, strict=False)])
        @ setting.spans[p].coordinates
        for p in np.flatnonzero(link.parents).tolist()
    ]
    feed = choose_features(lower, loadings, config)
    # A level with nothing to learn keeps one latent of size zero, whose variance still tells distance from the runs.
    count, rank = len(runs.x), residual.rank
    latents = Latents(
        points=np.c_[runs.x, setting.below.latents @ feed],
        inputs=runs.x.shape[1],
        values=padded(residual.left[:, :rank], count, max(rank, 1)),
        sizes=padded(residual.sizes[:rank], max(rank, 1)),
        noise=padded(stand_in_noise(setting.below, link.scales, residual)[:, :rank], count, max(rank, 1)),
    )
    inducing = as_working(latents.points[spread_out(runs.x, config.inducing)]) if count > config.sparse_above else None
    return Stage(setting, link, residual, feed, latents, inducing, pose(latents, candidates, config))


def train_each(stage: Stage, warm: bool = False) -> Stage:
    """The stage with each process trained on its own."""
    label, config = f"level {len(stage.link.scales)}", stage.setting.config
    jobs: list[Callable] = [partial(train_alone, p, config, stage.inducing, warm) for p in stage.processes]
    # One core compiles the program for all the runs while the others compile the one for screening.
    ahead = not warm and stage.inducing is None and len(stage.latents.values) > SCREENING_RUNS
    jobs = [partial(evaluated, stage.processes[0])] * ahead + jobs
    return stage._replace(processes=list(in_parallel(operator.call, jobs, label))[ahead:])


def _unseen(residual: Residual) -> Float[np.ndarray, "n components"]:
    """Each run's offset from the affine hull of the others, in coordinates along the components."""
    count = len(residual.left)
    if not len(residual.sizes):
        return residual.left
    dual = residual.left / count / (residual.sizes / residual.sizes[0])
    # A run whose leverage falls short of the maximum lies in the hull, as if along a component of size zero.
    shortfall = np.maximum(1 - (1 + np.sum(residual.left**2, axis=1)) / count - 1e-5, 0)
    return residual.sizes[0] * dual / (np.sum(dual**2, axis=1) + 1e16 * shortfall)[:, None]


def residual_misses(
    residual: Residual, predicted: Float[np.ndarray, "n latents"], unseen: Float[np.ndarray, "n components"]
) -> Float[np.ndarray, "n components"]:
    """How far leave-one-out latents miss each run's residual, with the run left out of the basis too."""
    miss = (residual.left - padded(predicted[:, : residual.rank], *residual.left.shape)) * residual.sizes
    # Along the direction that only this run contributes, the prediction could not have left the others' hull.
    length = np.sum(unseen**2, axis=1, keepdims=True)
    lone = length > 1e-20 * np.sum(miss**2, axis=1, keepdims=True)
    return miss + lone * unseen * (1 - np.sum(miss * unseen, axis=1, keepdims=True) / np.where(lone, length, 1))


def _errors(stage: Stage, held_out: HeldOut, unseen: np.ndarray) -> Float[np.ndarray, " n"]:
    """Leave-one-out errors of the whole field, with the run left out of every level."""
    below = stage.setting.below
    miss = residual_misses(stage.residual, held_out.chained, unseen) @ stage.residual.right
    for scale, field, loading, offset in zip(
        stage.link.scales, below.fields, below.loadings, below.offsets, strict=True
    ):
        if scale:
            miss += scale * (field @ stage.setting.spans[-1].coordinates - offset - below.held_out @ loading)
    return np.sum(miss**2, axis=1)


def settle(stage: Stage) -> Settled:
    """Condition a trained stage."""
    setting, residual, scales = stage.setting, stage.residual, stage.link.scales
    moved = np.c_[setting.runs.x, setting.below.held_out @ stage.feed]
    bank, held_out, loss = condition(stage.processes, stage.latents, moved, stage.inducing, setting.config)
    count, levels = len(moved), len(scales) + 1
    offset, gain = residual.fields.rmatvec(np.full(count, 1 / count)), np.eye(levels)[-1]
    for scale, known in zip(scales, setting.lower, strict=True):
        offset, gain = offset + scale * known.offset, gain + scale * padded(known.gain, levels)
    rows = padded(combinations(residual, np.eye(residual.rank, len(residual.sizes))), bank.rank)
    known = Known(setting.own, offset, rows, gain, stage.feed, bank, stage.latents.values, held_out.chained)
    unseen = _unseen(residual)
    return Settled(stage, known, held_out, unseen, _errors(stage, held_out, unseen), loss)
