"""Which lower levels feed a level: those that are probably linked to it, and any other that cuts its error.

The result is then stacked with the level's own runs alone, so that no lower level does harm.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcjax._estimate.level import Start, estimate_level
from dcjax._estimate.link import MOST_RUNS, weigh_links
from dcjax._estimate.residuals import residual_misses
from dcjax._estimate.rivals import earns_its_place, stacking_weights
from dcjax._estimate.state import LevelData, LevelFit, Link
from dcjax._process.kriging import left_out_predictor
from dcjax._runtime.padding import some_rows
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
# A level's runs are not fitted alone if a quick regression of them has this many times the error with the lower levels.
MOST_QUICK_ERROR = 10
# A weight below this is not worth another fit.
SMALL_WEIGHT = 0.2


class _Attempt(NamedTuple):
    """The leave-one-out errors of a quick fit."""

    parents: tuple[bool, ...]
    error: float
    informed: float
    runs: int
    evidence: float
    """How many runs the error rests on: one, if a single miss dominates."""


def _informed_error(fit: LevelFit) -> float:
    """With the lower fields known at the left-out run."""
    return float(np.linalg.norm(residual_misses(fit.model.residual, fit.loo.mean)))


def _trial(data: LevelData, parents: tuple[bool, ...], rank: Rank) -> _Attempt:
    fit = estimate_level(data, parents, rank, quick=True)
    errors, shares = fit.loo_errors, fit.loo_errors / (fit.loo_errors.sum() or 1)
    return _Attempt(parents, errors.sum() ** 0.5, _informed_error(fit), len(errors), 1 / (np.sum(shares**2) or 1))


def benefit_of_doubt(runs: int) -> float:
    """The factor by which so few runs may make a link look worse than it is."""
    return float(np.exp(BENEFIT / (runs - 1) ** 2))


def _helps(trial: _Attempt, best: _Attempt, probability: float) -> bool:
    if probability > PLAUSIBLE and trial.error < best.error * benefit_of_doubt(trial.runs):
        return True
    informs = not any(best.parents) and trial.informed < INFORMED_GAIN * best.informed
    if informs and not earns_its_place(best.error, trial.error, trial.evidence):
        return True
    return earns_its_place(trial.error, best.error, trial.evidence, LINKS_LUCK)


def nearest_parent(level: int) -> tuple[bool, ...]:
    """The paper's choice: the level below, alone."""
    return tuple(g == level - 1 for g in range(level))


def _choose_parents(data: LevelData, rank: Rank) -> tuple[bool, ...]:
    """The lower levels that take part. Among them, ρ is still an average over every link."""
    levels = len(data.lower.fits)
    if "selection" in data.config.without or len(data.design.x) == 1 or not levels:
        return nearest_parent(levels)
    # Even a model that holds ρ at one judges the levels by their best scales.
    probability = weigh_links(data._replace(config=Config()), (True,) * levels).probability
    linked = probability > PROBABLE
    runs = np.array([len(fit.misses) for fit in data.lower.fits])
    if linked[runs == runs[-1]].any():
        return tuple((probability > PLAUSIBLE).tolist())
    best = _trial(data, tuple(linked.tolist()), rank)
    for level in reversed(np.flatnonzero(~linked)):
        trial = _trial(data, tuple(bool(g == level or best.parents[g]) for g in range(levels)), rank)
        best = trial if _helps(trial, best, probability[level]) else best
    return best.parents


def _new_misses(fit: LevelFit) -> Float[np.ndarray, "n k"]:
    """Those of runs that had no part in the fit at all."""
    return fit.misses + fit.optimism


def _new_error(fit: LevelFit) -> float:
    return float(np.linalg.norm(_new_misses(fit)))


def choose_and_estimate(data: LevelData, rank: Rank, alone: bool = False) -> tuple[tuple[bool, ...], LevelFit]:
    """A level's parents and its fit, stacked with that of its own runs `alone`.

    Both are linear in the runs, so their stack is nearly the level whose ρ is scaled by the first one's weight.
    """
    runs, nobody = len(data.design.x), (False,) * len(data.lower.fits)
    parents = nobody if alone else _choose_parents(data, rank)
    linked = estimate_level(data, parents, rank)
    if "selection" in data.config.without or runs == 1 or not any(parents):
        return parents, linked
    doubt, rows = benefit_of_doubt(runs), some_rows(runs, MOST_RUNS)
    quick = left_out_predictor(data.design.x[rows])(data.coordinates[rows]) - data.coordinates[rows]
    if np.linalg.norm(quick) * doubt >= MOST_QUICK_ERROR * np.linalg.norm(_new_misses(linked)[rows]):
        return parents, linked
    own = estimate_level(data, nobody, rank)
    error_alone, informs = doubt * _new_error(own), _informed_error(linked) < INFORMED_GAIN * _informed_error(own)
    if informs and not earns_its_place(error_alone, _new_error(linked), runs, LINKS_LUCK):
        return parents, linked  # A smaller ρ would spoil what a `known` field gives.
    weight = stacking_weights(np.stack([_new_misses(linked), doubt * _new_misses(own)]))[0]
    if SMALL_WEIGHT < weight < 1 - SMALL_WEIGHT and "scale" not in data.config.without:
        rho, covariance = linked.model.link
        stacked = estimate_level(data, parents, rank, Start(Link(weight * rho, weight**2 * covariance)))
        linked = min(linked, stacked, key=_new_error)
    return (parents, linked) if _new_error(linked) < error_alone else (nobody, own)
