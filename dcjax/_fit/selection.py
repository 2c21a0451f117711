"""Which lower levels help a level: forward selection by leave-one-out error."""

from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._fit.candidates import Candidate
from dcjax._fit.level import Start, estimate_level
from dcjax._fit.residuals import residual_misses
from dcjax._fit.state import LevelData
from dcjax.config import Rank
from dcjax.kernels import MATERN52, SQUARED_EXPONENTIAL

# A lower level must cut the leave-one-out error to this share before it is trusted.
REQUIRED_GAIN = 0.9
# A log error that rests on n runs is uncertain by about this over √n. The first parent must gain more than that.
DOUBT = 0.8
# A lower level that is itself poorly predicted helps only once its field is `known`. It stays if the error then falls
# to this share, and otherwise rises by no more than the second factor, which is within the noise of leaving runs out.
INFORMED_GAIN = 0.25
HARMLESS = 1.05
QUICK_CANDIDATES = [Candidate(family, shared=True, features=True) for family in (SQUARED_EXPONENTIAL, MATERN52)]


class Trial(NamedTuple):
    """The leave-one-out errors of a quick fit."""

    parents: tuple[bool, ...]
    rho: Float[np.ndarray, " lower_levels"]
    error: float
    informed: float
    """With the lower fields known at the left-out run."""
    evidence: float
    """How many runs the error rests on: one, if a single miss dominates."""


def _trial(data: LevelData, parents: tuple[bool, ...], rank: Rank) -> Trial:
    fit = estimate_level(data, parents, rank, candidates=QUICK_CANDIDATES)
    errors, shares, residual = fit.loo_errors, fit.loo_errors / (fit.loo_errors.sum() or 1), fit.model.residual
    informed = np.sum(residual_misses(residual, fit.loo.mean, fit.out_of_span) ** 2, axis=1)
    return Trial(parents, residual.rho, errors.mean() ** 0.5, informed.mean() ** 0.5, 1 / (np.sum(shares**2) or 1))


def _helps(trial: Trial, best: Trial) -> bool:
    if any(best.parents):
        return trial.error < REQUIRED_GAIN * best.error
    if trial.informed < INFORMED_GAIN * best.informed and trial.error < HARMLESS * best.error:
        return True
    return trial.error < min(REQUIRED_GAIN, np.exp(-DOUBT / np.sqrt(trial.evidence))) * best.error


def nearest_parent(level: int) -> tuple[bool, ...]:
    """The paper's choice: the level below, alone."""
    return tuple(g == level - 1 for g in range(level))


def choose_parents(data: LevelData, rank: Rank) -> tuple[tuple[bool, ...], Start | None]:
    """Try the lower levels from the nearest down, and keep each that helps. The start holds the ρ that was tried."""
    levels = len(data.lower.fits)
    if "selection" in data.config.without or len(data.design.x) == 1 or not levels:
        return nearest_parent(levels), None
    best, tried = _trial(data, (False,) * levels, rank), set()
    # Each level is tried beside those kept, then in their place. A second round finds levels that help only together.
    for _, level, beside in product(range(2), reversed(range(levels)), (True, False)):
        parents = tuple(g == level or (beside and best.parents[g]) for g in range(levels))
        if not best.parents[level] and parents not in tried:
            tried.add(parents)
            trial = _trial(data, parents, rank)
            best = trial if _helps(trial, best) else best
    return best.parents, Start(best.rho)
