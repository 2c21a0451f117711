"""Which lower levels feed a level: those that are probably linked to it, and any other that cuts its error."""

from typing import NamedTuple

import numpy as np

from dcjax._estimate.level import estimate_level
from dcjax._estimate.link import weigh_links
from dcjax._estimate.residuals import residual_misses
from dcjax._estimate.rivals import earns_its_place
from dcjax._estimate.state import LevelData
from dcjax.config import Config, Rank

# A link of the first probability is kept. One of the second is kept unless it raises the leave-one-out error.
PROBABLE, PLAUSIBLE = 0.5, 0.2
# On ν + 1 runs, a rise in the log error of this over ν² is no reason to drop such a link.
BENEFIT = 6
# Any other level must gain more than luck would. A link has much more freedom than a root or a stencil.
LINKS_LUCK = 0.8
# A lower level that is itself poorly predicted helps only once its field is `known`. It stays if the error then falls
# to this share, and otherwise rises by no more than luck would explain.
INFORMED_GAIN = 0.25


class _Attempt(NamedTuple):
    """The leave-one-out errors of a quick fit."""

    parents: tuple[bool, ...]
    error: float
    informed: float
    """With the lower fields known at the left-out run."""
    runs: int
    evidence: float
    """How many runs the error rests on: one, if a single miss dominates."""


def _trial(data: LevelData, parents: tuple[bool, ...], rank: Rank) -> _Attempt:
    fit = estimate_level(data, parents, rank, quick=True)
    errors, shares, residual = fit.loo_errors, fit.loo_errors / (fit.loo_errors.sum() or 1), fit.model.residual
    informed = np.sum(residual_misses(residual, fit.loo.mean, fit.out_of_span) ** 2, axis=1)
    return _Attempt(parents, errors.mean() ** 0.5, informed.mean() ** 0.5, len(errors), 1 / (np.sum(shares**2) or 1))


def _helps(trial: _Attempt, best: _Attempt, probability: float) -> bool:
    if probability > PLAUSIBLE and trial.error < best.error * np.exp(BENEFIT / (trial.runs - 1) ** 2):
        return True
    informs = not any(best.parents) and trial.informed < INFORMED_GAIN * best.informed
    if informs and not earns_its_place(best.error, trial.error, trial.evidence):
        return True
    return earns_its_place(trial.error, best.error, trial.evidence, LINKS_LUCK)


def nearest_parent(level: int) -> tuple[bool, ...]:
    """The paper's choice: the level below, alone."""
    return tuple(g == level - 1 for g in range(level))


def choose_parents(data: LevelData, rank: Rank) -> tuple[bool, ...]:
    """The lower levels that take part. Among them, ρ is still an average over every link."""
    levels = len(data.lower.fits)
    if "selection" in data.config.without or len(data.design.x) == 1 or not levels:
        return nearest_parent(levels)
    # Even a model that holds ρ at one judges the levels by their best scales.
    probability = weigh_links(data._replace(config=Config()), (True,) * levels).probability
    linked = probability > PROBABLE
    if linked[-1]:
        return tuple((probability > PLAUSIBLE).tolist())
    best = _trial(data, tuple(linked.tolist()), rank)
    for level in reversed(np.flatnonzero(~linked)):
        trial = _trial(data, tuple(bool(g == level or best.parents[g]) for g in range(levels)), rank)
        best = trial if _helps(trial, best, probability[level]) else best
    return best.parents
