"""Nodes slide along the straight sides of a plane body, so that a hole that moves shears the mesh less."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from dcjax._geometry.bodies import Body
from dcjax._geometry.extension import laplacian, solver, stiffness_of
from dcjax._geometry.outlines import Curve
from dcjax._labels.matching import Points

Side = Int[np.ndarray, " nodes"]
# Of its length: how far a straight side may stray, and the least that a segment on it keeps.
STRAY, LEAST_KEPT = 1e-4, 0.2


def _sides(curve: Curve) -> list[Side]:
    """The nodes from each corner to the next."""
    knots, last = sorted(curve.corners), len(curve.nodes) - 1
    if not curve.is_free:
        return [curve.nodes[start : end + 1] for start, end in pairwise([0, *knots, last])]
    ends = pairwise([*knots, *(knot + last for knot in knots[:1])])
    return [curve.nodes[np.arange(start, end + 1) % last] for start, end in ends]


def _shares(path: Points) -> Float[np.ndarray, " nodes"]:
    """How far each node lies along the chord."""
    chord = path[-1] - path[0]
    return (path - path[0]) @ chord / (chord @ chord)


def _is_straight(path: Points) -> bool:
    chord = path[-1] - path[0]
    return chord.any() and abs(path - path[0] - np.outer(_shares(path), chord)).max() < STRAY * np.linalg.norm(chord)


def _freedoms(body: Body, sides: Sequence[Side], inner: Int[np.ndarray, " inner"]) -> sparse.csr_array:
    """Takes a slide for each node on a side, and then two moves for each inner node, to the moves of all nodes."""
    chords = [np.tile(body.points[side[-1]] - body.points[side[0]], (len(side) - 2, 1)) for side in sides]
    nodes = np.concatenate([*(side[1:-1] for side in sides), inner, inner])
    ways = np.vstack([*chords, np.repeat(np.eye(2), len(inner), axis=0)])
    rows, columns = (2 * nodes[:, None] + [0, 1]).ravel(), np.repeat(np.arange(len(nodes)), 2)
    return sparse.csr_array((ways.ravel(), (rows, columns)), shape=(body.points.size, len(nodes)))


def slide(body: Body, curves: Sequence[Curve], moved: list[Points]) -> None:
    """Change each run's boundary nodes to where a harmonic displacement would take them. The others are NaN."""
    sides = [side for curve in curves for side in _sides(curve) if len(side) > 2]
    if not (sides := [side for side in sides if all(_is_straight(own[side]) for own in moved)]):
        return
    placed = ~np.isnan(moved[0][:, 0])
    freedoms = _freedoms(body, sides, np.intersect1d(np.flatnonzero(~placed), body.simplices))
    stiffness = laplacian(body.points, body.simplices, stiffness_of(body.points, body.simplices))
    forces = freedoms.T @ sparse.kron(stiffness, sparse.eye_array(2))
    solve, centre = solver(forces @ freedoms, is_solid=False), body.points.mean(0)
    known = np.c_[body.points[placed] - centre, np.ones(placed.sum())]
    for own in moved:
        # Only what an affine map leaves over drives the nodes, as seen in the reference's frame.
        affine = np.linalg.lstsq(known, own[placed])[0]
        residual = np.nan_to_num((own - affine[2]) @ np.linalg.pinv(affine[:2]) + centre - body.points)
        slides = np.split(-solve(forces @ residual.ravel()), np.cumsum([len(side) - 2 for side in sides]))
        for side, extra in zip(sides, slides, strict=False):
            before = _shares(own[side])
            steps = np.maximum(np.diff(before + np.pad(extra, 1)), LEAST_KEPT * np.diff(before))
            own[side[1:-1]] = own[side[0]] + np.outer(np.cumsum(steps[:-1]) / steps.sum(), own[side[-1]] - own[side[0]])
