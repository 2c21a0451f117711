"""Which lower levels help a level, and the scale on their fields."""

from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from dcjax.candidates import Candidate
from dcjax.stage import Link, Setting, lay_out, residual_misses, settle, train_each
from dcjax.starts import SCREENING_RUNS, screen, some_rows

# A lower level must cut the leave-one-out error to this share before it is trusted.
REQUIRED_GAIN = 0.9
# The first one must also cut its logarithm by this much over the root of the number of runs that the error rests on.
DOUBT = 0.8
# A level with few runs of its own may gain nothing until its field is `known`. It stays if it then gains this much.
INFORMED_GAIN = 0.25
HARMLESS = 1.05
PILOT = Candidate(matern=True, shared=True, features=False)
QUICK_CANDIDATES = [Candidate(matern, shared=True, features=True) for matern in (False, True)]


def _scaled(setting: Setting, parents: Bool[np.ndarray, " lower_levels"], comparable: np.ndarray) -> Link:
    """Scales by generalised least squares: they should cancel what a smooth function of the input cannot follow."""
    span, count = setting.spans[-1], len(setting.runs.x)
    if "scale" in setting.config.without or count == 1:
        return Link(parents, (parents & comparable).astype(float))
    link, usable = Link(parents, np.zeros(len(parents))), np.flatnonzero(parents & (span.sizes[:-1] > 0))
    rows = some_rows(count, SCREENING_RUNS)
    fields = [(field @ span.coordinates)[rows] for field in (*(setting.below.fields[p] for p in usable), setting.own)]
    fields = [field - field.mean(0) for field in fields]
    sizes = np.array([np.linalg.norm(field) or 1 for field in fields])
    whiten = np.eye(len(rows))
    for step in range(2 if len(usable) else 0):
        if step:
            pilot = lay_out(setting, link._replace(parents=parents & False), [PILOT]).processes[0]
            whiten = screen(pilot.kernel, pilot.problem).whiten[: len(rows), : len(rows)]
            whiten = whiten.T @ whiten
            whiten = whiten / np.diag(whiten)[:, None]
        white = np.stack([(whiten @ field).ravel() / size for field, size in zip(fields, sizes, strict=True)], axis=1)
        link.scales[usable] = np.linalg.lstsq(white[:, :-1], white[:, -1], rcond=1e-6)[0] * sizes[-1] / sizes[:-1]
    return link


class Trial(NamedTuple):
    """The leave-one-out errors of a quick fit."""

    link: Link
    error: float
    informed: float
    """With the lower fields known at the left-out run."""
    evidence: float
    """How many runs the error rests on: one, if a single miss dominates."""


def _trial(setting: Setting, link: Link) -> Trial:
    settled = settle(train_each(lay_out(setting, link, QUICK_CANDIDATES)))
    errors, shares = settled.errors, settled.errors / (settled.errors.sum() or 1)
    informed = np.sum(residual_misses(settled.stage.residual, settled.held_out.mean, settled.unseen) ** 2, axis=1)
    return Trial(link, np.sqrt(errors.mean()), np.sqrt(informed.mean()), 1 / (np.sum(shares**2) or 1))


def _helps(trial: Trial, best: Trial) -> bool:
    if best.link.parents.any():
        return trial.error < REQUIRED_GAIN * best.error
    if trial.informed < INFORMED_GAIN * best.informed and trial.error < HARMLESS * best.error:
        return True
    return trial.error < min(REQUIRED_GAIN, np.exp(-DOUBT / np.sqrt(trial.evidence))) * best.error


def choose_link(setting: Setting, comparable: Bool[np.ndarray, " lower_levels"]) -> Link:
    """Try the lower levels from the nearest down, and keep each that helps. `comparable` ones reach this mesh."""
    lower = np.arange(len(setting.lower))
    if "selection" in setting.config.without or len(setting.runs.x) == 1 or not len(lower):
        return _scaled(setting, lower == len(lower) - 1, comparable)
    best, tried = _trial(setting, Link(lower < 0, np.zeros(len(lower)))), set()
    # Each level is tried beside those kept, then in their place. A second round finds levels that help only together.
    for level, beside in product([*reversed(lower)] * 2, (True, False)):
        parents = best.link.parents & beside | (lower == level)
        if not best.link.parents[level] and parents.tobytes() not in tried:
            tried.add(parents.tobytes())
            trial = _trial(setting, _scaled(setting, parents, comparable))
            best = trial if _helps(trial, best) else best
    return best.link
