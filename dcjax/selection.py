"""Which lower levels help a level, and the scale on their fields."""

import numpy as np
from jaxtyping import Bool

from dcjax.candidates import Candidate
from dcjax.stage import Link, Setting, lay_out, settle, train_each
from dcjax.starts import SCREENING_RUNS, screen, some_rows

# A lower level must cut the leave-one-out error to this share before it is trusted.
REQUIRED_GAIN = 0.9
# The first one must also cut its logarithm by this much over the root of the number of runs that the error rests on.
DOUBT = 0.8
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


def _trial(setting: Setting, link: Link) -> tuple[float, float]:
    """The leave-one-out error of a quick fit, and how many runs it rests on: one, if a single miss dominates."""
    errors = settle(train_each(lay_out(setting, link, QUICK_CANDIDATES))).errors
    shares = errors / (errors.sum() or 1)
    return float(np.sqrt(errors.mean())), 1 / (np.sum(shares**2) or 1)


def choose_link(setting: Setting, comparable: Bool[np.ndarray, " lower_levels"]) -> Link:
    """Try the lower levels from the nearest down, and keep each that helps. `comparable` ones reach this mesh."""
    lower = np.arange(len(setting.lower))
    if "selection" in setting.config.without or len(setting.runs.x) == 1 or not len(lower):
        return _scaled(setting, lower == len(lower) - 1, comparable)
    best = Link(lower < 0, np.zeros(len(lower)))
    least = _trial(setting, best)[0]
    for level in reversed(lower):
        link = _scaled(setting, best.parents | (lower == level), comparable)
        error, evidence = _trial(setting, link)
        required = REQUIRED_GAIN if best.parents.any() else min(REQUIRED_GAIN, np.exp(-DOUBT / np.sqrt(evidence)))
        if error < required * least:
            best, least = link, error
    return best
