"""Thins crowds: many runs with nearly the same input and nearly the same field.

A crowd adds next to nothing, but it would outvote the rest of the design in the basis and in the likelihood. Where
most of the design lies in such groups, as for central differences, none outvotes another, and they give gradients.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from dcjax._inputs.box import SAME_INPUT
from dcjax._inputs.pairing import Design, averaging

# A crowd has this many times the runs of the design's usual group. Fewer close runs reveal noise, or a gradient.
LEAST_CROWD = 8
# A crowd's reach in the inputs is a share of the design's spacing, up to a limit; in the fields, of their spread.
SPACING_SHARE = 0.1
WIDEST = 0.01
FIELD_SHARE = 0.02
# Even two runs are a crowd if they agree this closely: each would make leaving out the other look easy.
TWIN_SHARE = 1e-3


def _groups(
    design: Design, coordinates: Float[np.ndarray, "rows k"], needed: Bool[np.ndarray, " n"], twins: bool
) -> Int[np.ndarray, " n"]:
    """For each run, the leader of its group of nearly equal ones. Those that a higher level pairs with lead."""
    count, inputs = design.x.shape
    tree, reach = KDTree(design.x), min(WIDEST, 2 * SPACING_SHARE * count ** (-1 / inputs))
    reach, share = (min(reach, SAME_INPUT), TWIN_SHARE) if twins else (reach, FIELD_SHARE)
    close = np.flatnonzero(tree.query(design.x, [2], p=np.inf, distance_upper_bound=reach)[0] < np.inf)
    leaders, placed = np.arange(count), np.zeros(count, bool)
    if not len(close):
        return leaders
    fields = averaging(design.group, count) @ coordinates
    alike = share * np.sqrt(fields.var(0).sum())
    partners = sum((pairs[close] >= 0 for pairs in design.pairs), np.zeros(len(close)))
    for run in close[np.lexsort((np.negative(partners), ~needed[close]))]:
        if not placed[run]:
            near = np.array(tree.query_ball_point(design.x[run], reach, p=np.inf))
            near = near[~placed[near] & (np.linalg.norm(fields[near] - fields[run], axis=1) <= alike)]
            leaders[near], placed[near] = run, True
    return leaders


def _kept(
    design: Design, coordinates: Float[np.ndarray, "rows k"], needed: Bool[np.ndarray, " n"], twins: bool
) -> Bool[np.ndarray, " n"]:
    """Which runs stay: all but the followers in each crowd, and those that a higher level pairs with."""
    leaders = _groups(design, coordinates, needed, twins)
    sizes = np.bincount(leaders)
    least = 2 if twins else LEAST_CROWD * np.median(sizes[sizes > 0])
    return (sizes[leaders] < least) | (leaders == np.arange(len(leaders))) | needed


def thin_crowds(designs: Sequence[Design], coordinates: Sequence[Float[np.ndarray, "_ _"]]) -> list[Design]:
    """The designs without their crowds, given the coordinates of each level's rows."""
    designs = list(designs)
    for f, twins in product(reversed(range(len(designs))), (False, True)):
        design, above = designs[f], designs[f + 1 :]
        needed = np.isin(np.arange(len(design.x)), [row for one in above for row in one.pairs[f]])
        stays = _kept(design, coordinates[f], needed, twins)
        # The extra entry keeps −1 as it is.
        renumbered = np.r_[np.where(stays, np.cumsum(stays) - 1, -1), -1]
        pairs = [rows[stays] for rows in design.pairs]
        group = renumbered[design.group]
        repeated = bool((group >= 0).sum() > stays.sum())
        designs[f] = replace(design, x=design.x[stays], group=group, pairs=pairs, repeated=repeated)
        for g, one in enumerate(above, f + 1):
            designs[g] = replace(one, pairs=[*one.pairs[:f], renumbered[one.pairs[f]], *one.pairs[f + 1 :]])
    return designs
