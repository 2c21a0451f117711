"""Finds the inputs whose gradients disagree with the values: by a sign, by a unit, or by being another input's.

Between two near runs, the trapezoidal rule takes the gradients to the change in the field. An input is suspect if the
rule does far better once its gradient is rescaled, or is replaced by a slope that the values suggest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from dcjax._fields.gradients import Gradients
from dcjax._runtime.arrays import ratio

LEAST_PAIRS = 3
# Each step of a repair must be this many times as likely as luck would make the best of them.
LEAST_ODDS = 50
# A field counts for at most this many independent numbers.
MOST_COLUMNS = 3
# A repair must change an input's term by this share, which an inexact adjoint does not need.
LEAST_CHANGE = 0.4
# And the rule's own error must be smaller by this factor, than the repair or than the term that is left.
MARGIN = 2.5


class _Rule(NamedTuple):
    """The trapezoidal rule on pairs of runs."""

    misses: Float[np.ndarray, "pairs cells"]
    change: float
    """The size of the changes in the field."""
    terms: Float[np.ndarray, "inputs pairs cells"]
    errors: Float[np.ndarray, " inputs"]
    """The size of the terms' own error, unless a derivative turns back between two runs."""
    moves: Float[np.ndarray, "inputs pairs"]
    unknown: Float[np.ndarray, "pairs nuisances"]
    """Moves for which no derivative is given."""


class _Repair(NamedTuple):
    """Groups of inputs that each get one factor, and inputs whose gradients give way to a free slope."""

    rescaled: tuple[tuple[int, ...], ...] = ()
    replaced: tuple[int, ...] = ()


def _trapezoids(
    u: Float[np.ndarray, "runs varying"], values: np.ndarray, gradients: Gradients, rows: np.ndarray
) -> _Rule:
    """On the shortest tree through the runs that have gradients."""
    runs, inputs = np.unique(gradients.runs), np.unique(gradients.inputs)
    pairs = runs[np.array(minimum_spanning_tree(cdist(u[runs], u[runs])).nonzero())]
    apart, halves = u[pairs[1]] - u[pairs[0]], np.zeros((2, len(inputs), pairs.shape[1], values.shape[1]))
    moves, unknown = np.zeros(halves.shape[1:3]), np.zeros_like(apart)
    for side, ends in enumerate(pairs):
        row, pair = np.nonzero(gradients.runs[:, None] == ends)
        own, along = (
            np.searchsorted(inputs, gradients.inputs[row]),
            np.sum(gradients.tangents[row] * apart[pair], 1) / 2,
        )
        halves[side, own, pair] = along[:, None] * rows[row]
        moves[own, pair] += along
        covered = np.zeros_like(apart)
        np.add.at(covered, pair, abs(gradients.tangents[row]))
        unknown += np.where(covered > 0, 0, apart / 2)
    misses = values[pairs[1]] - values[pairs[0]] - halves.sum((0, 1))
    misses, halves = (np.where(np.isnan(misses), 0, part) for part in (misses, halves))
    errors = np.linalg.norm(halves[0] - halves[1], axis=(1, 2))
    return _Rule(misses, _length(misses + halves.sum((0, 1))), halves.sum(0), errors, moves, unknown[:, unknown.any(0)])


def _repaired(rule: _Rule, repair: _Repair) -> tuple[Float[np.ndarray, "pairs cells"], dict[int, np.ndarray], int]:
    """What the rule still misses, each repaired input's new term, and the degrees of freedom that are left."""
    replaced = list(repair.replaced)
    slopes = np.hstack([rule.moves[replaced].T, rule.unknown])
    inverse, misses = np.linalg.pinv(slopes), rule.misses + rule.terms[replaced].sum(0)
    groups = [[k for k in group if k not in replaced] for group in repair.rescaled]
    terms = np.array([rule.terms[group].sum(0) for group in groups]).reshape(-1, *misses.shape)
    beyond = (terms - slopes @ (inverse @ terms)).reshape(len(terms), misses.size)
    changes = np.linalg.lstsq(beyond.T, misses.ravel(), rcond=1e-10)[0]
    misses, factors = misses - np.tensordot(changes, terms, 1), dict[int, float]()
    for group, change in zip(groups, changes, strict=True):
        factors |= {k: factors.get(k, 1) + change for k in group}
    found = {k: factor * rule.terms[k] for k, factor in factors.items()}
    found |= {k: np.outer(rule.moves[k], slope) for k, slope in zip(replaced, inverse @ misses, strict=False)}
    return misses - slopes @ (inverse @ misses), found, len(misses) - slopes.shape[1] - len(terms)


def _best_repair(rule: _Rule) -> _Repair:
    """Built up greedily. Each step pays for being the best of many, and may do so only with the next."""
    before, _, pairs = _repaired(rule, _Repair())
    inputs, sizes = tuple(range(len(rule.terms))), np.linalg.svd(before, compute_uv=False)
    columns = min(ratio(sizes.sum() ** 2, (sizes**2).sum()), MOST_COLUMNS)

    def evidence(repair: _Repair) -> float:
        misses, _, freedom = _repaired(rule, repair)
        if freedom < max(LEAST_PAIRS, pairs / 3) or not before.any():
            return -np.inf
        gain = np.sum(before**2) / pairs / (np.sum(misses**2) / freedom + 1e-20 * np.sum(before**2))
        return columns * freedom * np.log(gain) / 2

    path = [(0.0, _Repair())]
    while len(path) < 3 or max(score for score, _ in path[-2:]) == max(score for score, _ in path):
        last = path[-1][1]
        groups = [group for group in {inputs, *((k,) for k in inputs)} if not set(group) <= set(last.replaced)]
        steps = [last._replace(rescaled=(*last.rescaled, group)) for group in groups if group not in last.rescaled]
        steps += [last._replace(replaced=tuple({*last.replaced, *group})) for group in groups]
        score, repair = max(((evidence(step), step) for step in steps), default=(-np.inf, last))
        if score == -np.inf:
            break
        path.append((score - len(path) * np.log(LEAST_ODDS * len(inputs)), repair))
    best = max(path)[1]
    for column in best.replaced:  # Those that were replaced along with the others may be sound.
        best = max(best, best._replace(replaced=tuple(set(best.replaced) - {column})), key=evidence)
    return best


def _length(*terms: np.ndarray) -> float:
    """Of the longest."""
    return max(float(np.linalg.norm(one)) for one in terms)


def _factor(old: Float[np.ndarray, "pairs cells"], new: Float[np.ndarray, "pairs cells"]) -> float | None:
    factor = float(ratio(np.sum(new * old), np.sum(old**2)))
    return factor if _length(new - factor * old) < LEAST_CHANGE * _length(new) else None


def disagreements(
    u: Float[np.ndarray, "runs varying"],
    values: Float[np.ndarray, "runs cells"],
    gradients: Gradients,
    rows: Float[np.ndarray, "m cells"],
) -> dict[int, float | None]:
    """The suspect inputs, each with the factor that would mend its gradients, if one would."""
    if len(np.unique(u[gradients.runs], axis=0)) <= LEAST_PAIRS:
        return {}
    rule = _trapezoids(u, values, gradients, rows)
    if _repaired(rule, _Repair())[2] <= LEAST_PAIRS:
        return {}
    misses, terms, freedom = _repaired(rule, repair := _best_repair(rule))
    left, found = np.linalg.norm(misses) * (len(misses) / freedom) ** 0.5, dict[int, float | None]()
    changed = [
        k for k, new in terms.items() if _length(new - rule.terms[k]) > LEAST_CHANGE * _length(new, rule.terms[k])
    ]
    # Where most are changed, as by a common sign, none need stand out alone.
    for group in [changed] * (2 * len(changed) > len(rule.terms)) + [[k] for k in changed]:
        old, new = rule.terms[group].sum(0), np.sum([terms[k] for k in group], axis=0)
        error = min(_length(rule.errors[group]), MARGIN * rule.change)
        if _length(new - old) > left and (_length(new) > MARGIN * left or _length(new - old) > MARGIN * error):
            found |= {int(np.unique(gradients.inputs)[k]): _factor(rule.terms[k], terms[k]) for k in group}
    return dict(sorted(found.items()))
