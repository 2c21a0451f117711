"""Which face, curve and corner of each run is which of the reference's.

A run is compared with the most similar one that is already matched, so a feature may travel far in small steps.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.interpolate import RBFInterpolator
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dcjax._geometry.bodies import Simplices, measures_of, segments_along
from dcjax._geometry.outlines import Curve, Outline, unit
from dcjax._labels.matching import Points

# The reference has a corner where it turns by this much more than beside it. Another run's may be half as sharp.
CORNER = np.radians(20)
# A turn beyond this is a corner whatever its neighbours do.
SHARP = np.radians(80)
# A bend ends at a node that turns by at least this much, beside one that turns by less than the share of that.
LEAST_BEND, STRAIGHT = np.radians(0.2), 0.05
PROBES = 256
# Far above any distance in the unit cube.
IMPOSSIBLE = 1e6
REMEDY = "Give every mesh landmarks, or a reference of your own."


def likenesses(shapes: Sequence[Points]) -> Float[np.ndarray, "runs probes"]:
    """The distance from fixed probes to each of some sets of points. Similar shapes have similar rows."""
    low, high = np.min([one.min(0) for one in shapes], axis=0), np.max([one.max(0) for one in shapes], axis=0)
    probes = np.random.default_rng(0).uniform(low, high, (PROBES, len(low)))
    return np.array([KDTree(one).query(probes)[0] for one in shapes])


def moments_of(points: Points, simplices: Simplices) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, "d d"]]:
    """The centroid and the covariance of the region that the simplices cover."""
    shares, corners = measures_of(points, simplices), simplices.shape[1]
    shares /= shares.sum() or 1
    centre = shares @ points[simplices].mean(1)
    ways = points[simplices] - centre
    ways = np.concatenate([ways, ways.sum(1, keepdims=True)], axis=1)
    return centre, np.einsum("s,sci,scj->ij", shares, ways, ways) / (corners * (corners + 1))


def matrix_power(covariance: Float[np.ndarray, "d d"], power: float) -> Float[np.ndarray, "d d"]:
    """Of a positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * values.clip(0) ** power @ vectors.T


def turns_along(path: Points) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, "nodes d"]]:
    """The angle by which a path turns at each node, and the change in its direction. Open ends do not turn."""
    steps = unit(np.diff(path, axis=0))
    before, after = (steps[-1], steps[0]) if np.array_equal(path[0], path[-1]) else (steps[0], steps[-1])
    bends = np.diff(np.vstack([before, steps, after]), axis=0)
    return 2 * np.arcsin((np.linalg.norm(bends, axis=1) / 2).clip(max=1)), bends


def _sharpness(points: Points, curve: Curve) -> Float[np.ndarray, " nodes-1"]:
    """A coarse mesh turns at every node of a smooth curve, so a corner is what stands out from its neighbours."""
    turns = turns_along(points[curve.nodes])[0][:-1]
    sharpness = np.where(turns > SHARP, turns, turns - np.minimum(np.roll(turns, 1), np.roll(turns, -1)))
    sharpness[0] *= curve.is_free
    return sharpness


def _bend_ends(points: Points, curve: Curve, reach: int) -> Float[np.ndarray, "nodes-1 d"]:
    """Where a straight part meets a bend, the direction of that part. Both must hold for `reach` more nodes."""
    path = points[curve.nodes]
    turns, steps = turns_along(path)[0][:-1], unit(np.diff(path, axis=0))
    turns[0] *= curve.is_free
    sides = np.array([[np.roll(turns, way * k) for k in range(1, reach + 1)] for way in (1, -1)])
    straight, bent = sides.max(1) < STRAIGHT * turns, sides.min(1) > 0.8 * turns
    before, after = (straight & bent[::-1] & (turns > LEAST_BEND))[..., None]
    return after * steps - before * np.roll(steps, 1, axis=0)


def _features(points: Points, curve: Curve, is_reference: bool) -> Int[np.ndarray, " corners"]:
    """The corners and the ends of bends. The reference must be sure of them, and another run need only suggest them."""
    is_sharp = _sharpness(points, curve) > (CORNER if is_reference else CORNER / 2)
    return np.flatnonzero(is_sharp | _bend_ends(points, curve, 1 + is_reference).any(1))


def _in_unit_cube(points: Points) -> Points:
    extents = np.ptp(points, axis=0)
    return (points - points.min(0)) / np.maximum(extents, 1e-6 * extents.max())


def _distances(pieces: Sequence[tuple[Points, list[Simplices]]]) -> Float[np.ndarray, "n n"]:
    """Between two outlines' faces or curves, by their places and their extents."""
    features = []
    for points, each in pieces:
        moments = [moments_of(points, simplices) for simplices in each]
        features.append([np.r_[centre, matrix_power(covariance, 0.5).ravel()] for centre, covariance in moments])
    return cdist(*features, "sqeuclidean")


def _segments(outline: Outline) -> list[Simplices]:
    return [segments_along(curve.nodes) for curve in outline.curves]


def _sense(path: Points) -> Float[np.ndarray, " _"]:
    """It changes sign with a path's direction: the way from its start to its end, or the area that it encloses."""
    if not np.array_equal(path[0], path[-1]):
        return path[-1] - path[0]
    swept = (path[:-1] - path[0]).T @ (path[1:] - path[0])
    return (swept - swept.T).ravel()


def _in_turn(places: Int[np.ndarray, " corners"], is_free: bool) -> bool:
    """Whether they rise, or do so from some start around a loop."""
    return bool(np.sum(np.diff(np.r_[places, places[:1]] if is_free else places) < 0) <= is_free)


def _corners(known: Curve, known_points: Points, own: Curve, points: Points) -> tuple[int, ...]:
    """The nodes that are most like the known corners, in place and in how they turn."""
    wanted = np.flatnonzero(np.array(known.corners, int) >= 0)
    choices, features = (np.array(known.corners, int)[wanted], _features(points, own, False)), []
    for curve, nodes, chosen in zip((known, own), (known_points, points), choices, strict=True):
        path = nodes[curve.nodes]
        places, bends = (path[:-1] - path.min(0)) / np.ptp(path, axis=0).max(), turns_along(path)[1][:-1]
        features.append(np.c_[2 * places, bends, _sharpness(nodes, curve), _bend_ends(nodes, curve, 1)][chosen])
    costs = cdist(*features, "sqeuclidean")
    rows, columns = linear_sum_assignment(costs)
    while not _in_turn(choices[1][columns], own.is_free):
        worst = costs[rows, columns].argmax()
        rows, columns = np.delete(rows, worst), np.delete(columns, worst)
    found = np.full(len(known.corners), -1)
    found[wanted[rows]] = choices[1][columns]
    return tuple(found.tolist())


def _in_order_of(known: Outline, own: Outline, name: str) -> Outline:
    """The outline with its faces, curves and corners in a known one's order, and its curves in the same direction."""
    there, here, faces = _in_unit_cube(known.points), _in_unit_cube(own.points), np.zeros(0, int)
    if known.faces:
        bounds = [
            np.bincount([f for one in each.curves for f in one.faces], minlength=len(own.faces))
            for each in (known, own)
        ]
        costs = _distances([(there, known.faces), (here, own.faces)]) + IMPOSSIBLE * np.not_equal.outer(*bounds)
        faces = linear_sum_assignment(costs)[1]
    curves, junctions = list[Curve](), set[tuple[int, int]]()
    if known.curves:
        kinds = [(one.is_free, {faces[face] for face in one.faces}) for one in known.curves]
        differ = np.array([[kind != (one.is_free, one.faces) for one in own.curves] for kind in kinds])
        order = linear_sum_assignment(
            _distances([(there, _segments(known)), (here, _segments(own))]) + IMPOSSIBLE * differ
        )[1]
        for wanted, curve in zip(known.curves, (own.curves[k] for k in order), strict=True):
            senses = _sense(there[wanted.nodes]), _sense(here[curve.nodes])
            if len(senses[0]) == len(senses[1]) and senses[0] @ senses[1] < 0:
                curve = curve._replace(nodes=curve.nodes[::-1])
            curves.append(curve._replace(faces=wanted.faces, corners=_corners(wanted, known.points, curve, own.points)))
            junctions |= set() if curve.is_free else {(wanted.nodes[end], curve.nodes[end]) for end in (0, -1)}
        if differ[np.arange(len(order)), order].any() or len(dict(junctions)) < len(junctions):
            raise ValueError(f"{name} has faces and edges that could not be matched with the other runs'. {REMEDY}")
    return Outline(own.points, [own.faces[face] for face in faces], curves)


def _carried(points: Points, landmarks: Points, wanted: Points) -> Points:
    """The points, moved as some landmarks move to others: rigidly where three show that, and then smoothly."""
    if not len(landmarks):
        return points
    left, widths, right = np.linalg.svd((landmarks - landmarks.mean(0)).T @ (wanted - wanted.mean(0)))
    if np.sum(widths > 1e-6 * widths[0]) >= len(widths) - 1:
        left[:, -1] *= np.linalg.det(left @ right)
        points, landmarks = points @ left @ right, landmarks @ left @ right
    return points + RBFInterpolator(landmarks, wanted - landmarks, kernel="linear", smoothing=1e-9 * np.ptp(points))(
        points
    )


def matched(
    outlines: Sequence[Outline],
    landmarks: Sequence[Points],
    likeness: Float[np.ndarray, "runs probes"],
    reference: int,
    names: Sequence[str],
) -> list[Outline]:
    """Every run's outline in the order of the reference's, with the corners that all runs have."""
    first = outlines[reference]
    corners = [tuple(_features(first.points, curve, True).tolist()) for curve in first.curves]
    curves = [curve._replace(corners=own) for curve, own in zip(first.curves, corners, strict=True)]
    found, run = {reference: first._replace(curves=curves)}, reference
    distances, nearest = np.full(len(outlines), np.inf), np.zeros(len(outlines), int)
    while len(found) < len(outlines):  # Prim's algorithm.
        new = np.linalg.norm(likeness - likeness[run], axis=1)
        nearest[new < distances], distances = run, np.minimum(distances, new)
        run = next(int(other) for other in np.argsort(distances, kind="stable") if other not in found)
        known = found[nearest[run]]
        guess = known._replace(points=_carried(known.points, landmarks[nearest[run]], landmarks[run]))
        found[run] = _in_order_of(guess, outlines[run], names[run])
    ordered = [found[run] for run in range(len(outlines))]
    for k in range(len(curves)):
        table = np.array([outline.curves[k].corners for outline in ordered], int)
        for outline, own in zip(ordered, table[:, (table >= 0).all(0)], strict=True):
            outline.curves[k] = outline.curves[k]._replace(corners=tuple(own.tolist()))
    return ordered
