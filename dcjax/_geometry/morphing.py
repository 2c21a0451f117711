"""One reference mesh, moved onto the shape of every run: first its curves, then its faces, then its inside.

The moved mesh serves both ways, so the way back is the inverse of the way there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from dcjax._geometry.bodies import Body, Simplices, measures_of, segments_along, summed_at_nodes
from dcjax._geometry.extension import Extension, laplacian, solver
from dcjax._geometry.matching import REMEDY, matrix_power, moments_of, turns_along
from dcjax._geometry.outlines import Curve, Outline
from dcjax._geometry.search import find
from dcjax._geometry.sliding import slide
from dcjax._labels.matching import Points

# Along a curve, a whole turn counts as much as this share of its length. So bends stay on bends.
TURNING = 1.0
SAMPLES = 512
# A loop is made round in this many passes, each damped by the share of its variance.
ROUNDINGS, DAMPING = 3, 0.1
# A face is drawn onto its partner smoothly over these shares of its size, and at last node by node.
REACHES = (0.3, 0.3, 0.1, 0.1, 0.03)


class Track(NamedTuple):
    """A curve with a measure along it, which rises from zero to one."""

    path: Points
    measure: Float[np.ndarray, " nodes"]
    is_free: bool

    def at(self, measure: Float[np.ndarray, " k"]) -> Points:
        """The points that lie so far along."""
        measure = measure % 1 if self.is_free else measure
        return np.stack([np.interp(measure, self.measure, column) for column in self.path.T], axis=1)

    def nearest(self, positions: Points) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
        """The measure where it comes nearest to each, and their distance over the length of the segment there."""
        nodes = np.arange(len(self.path))
        first, nearest = find(self.path, segments_along(nodes), positions)
        lengths = np.linalg.norm(self.path[first + 1] - self.path[first], axis=1)
        place = first + np.linalg.norm(nearest - self.path[first], axis=1) / lengths
        return np.interp(place, nodes, self.measure), np.linalg.norm(nearest - positions, axis=1) / lengths


def _rounded(loop: Points) -> Points:
    """Stretched until it is equally wide in all directions, so that no stretch of the loop changes its measure."""
    nodes = np.arange(len(loop))
    for _ in range(ROUNDINGS):
        covariance = moments_of(loop, segments_along(nodes))[1]
        loop = loop @ matrix_power(covariance + DAMPING * np.trace(covariance) * np.eye(len(covariance)), -0.5)
    return loop


def _track(points: Points, curve: Curve) -> Track:
    path = points[curve.nodes]
    even = _rounded(path) if curve.is_free else path
    lengths, turns = np.linalg.norm(np.diff(even, axis=0), axis=1), turns_along(even)[0]
    # A segment is part of a bend if both its ends turn.
    steps = lengths / lengths.sum() + TURNING * np.minimum(turns[:-1], turns[1:]) / (2 * np.pi)
    return Track(path, np.r_[0, np.cumsum(steps)] / steps.sum(), curve.is_free)


def _affinely(points: Points, known: Points, targets: Points) -> Points:
    """The points under the affine map that best takes some to their targets. What those leave open stays."""
    if not len(known):
        return points
    centred, moves = known - known.mean(0), targets - known
    gram = centred.T @ centred + 1e-4 * len(known) * np.cov(points.T)
    return points + moves.mean(0) + (points - known.mean(0)) @ np.linalg.lstsq(gram, centred.T @ moves, 1e-12)[0]


def _phase(reference: Track, own: Track) -> float:
    """The start along a loop that moves the reference's points least, from the peak of their cross-correlation."""
    spectra = [np.fft.rfft(track.at(np.arange(SAMPLES) / SAMPLES), axis=0) for track in (reference, own)]
    overlap = np.fft.irfft(np.r_[0, (spectra[0].conj() * spectra[1])[1:].sum(1)], 32 * SAMPLES)
    return float(overlap.argmax() / len(overlap))


def _along(reference: Track, own: Track, knots: Float[np.ndarray, "2 knots"], name: str) -> Points:
    """The reference's nodes on another curve. Between the knots, they keep their shares of the measure."""
    knots = knots[:, np.unique(knots[0].round(9) % (1 if own.is_free else 2), return_index=True)[1]]
    if own.is_free:
        knots[1] = knots[1, 0] + (knots[1] - knots[1, 0]) % 1
        knots = np.c_[knots[:, -1] - 1, knots, knots[:, 0] + 1]
    if (np.diff(knots[1]) <= 0).any():
        raise ValueError(
            f"{name} has its landmarks and corners in another order along its boundary; mend the landmarks."
        )
    return own.at(np.interp(reference.measure, *knots))


def _on_curves(
    reference: Outline,
    reference_tracks: list[Track],
    own: Outline,
    landmarks: tuple[Points, Points],
    pinned: Int[np.ndarray, " _"],
    name: str,
) -> Points:
    """The reference's nodes on the run's curves, with NaN for all others."""
    tracks = reference_tracks, [_track(own.points, curve) for curve in own.curves]
    knots, anchors = [], [np.stack(landmarks)]
    for k, pair in enumerate(zip(*tracks, strict=True)):
        ends, found = [] if pair[0].is_free else [0, -1], []
        for track, outline, marks in zip(pair, (reference, own), landmarks, strict=True):
            marked = track.nearest(marks[pinned == k])[0] if (pinned == k).any() else np.zeros(0)
            found.append(np.r_[track.measure[[*ends, *outline.curves[k].corners]], marked])
        knots.append(np.array(found))
        anchors.append(np.stack([track.at(measure) for track, measure in zip(pair, found, strict=True)]))
    moved, known = np.full(reference.points.shape, np.nan), np.concatenate(anchors, axis=1)
    for curve, there, here, own_knots in zip(reference.curves, *tracks, knots, strict=True):
        if not own_knots.size:  # A smooth loop turns with the rest of the body.
            own_knots = np.array([[0], [_phase(there._replace(path=_affinely(there.path, *known)), here)]])
        moved[curve.nodes] = _along(there, here, own_knots, name)
    return moved


def _like_in_extent(points: Points, triangles: Simplices, wanted: tuple[np.ndarray, np.ndarray]) -> Points:
    """A face with another's centroid and covariance, by the affine map that moves it least."""
    (centre, covariance), floor = moments_of(points, triangles), 1e-6 * np.trace(wanted[1]) * np.eye(3)
    half, inverse_half = (matrix_power(covariance + floor, power) for power in (0.5, -0.5))
    return (
        wanted[0]
        + (points - centre) @ inverse_half @ matrix_power(half @ (wanted[1] + floor) @ half, 0.5) @ inverse_half
    )


def _on_face(
    face: int, outlines: Sequence[Outline], reference: Outline, moved: list[Points], names: Sequence[str]
) -> None:
    """Fill in the inner nodes of one face, for every run."""
    nodes, triangles = np.unique(reference.faces[face], return_inverse=True)
    points, triangles = reference.points[nodes], triangles.reshape(-1, 3)
    fixed, guesses = ~np.isnan(moved[0][nodes, 0]), []
    if fixed.all():
        return
    for own, outline in zip(moved, outlines, strict=True):
        guess = _affinely(points, points[fixed], own[nodes[fixed]])
        guess = _like_in_extent(guess, triangles, moments_of(outline.points, outline.faces[face]))
        guesses.append(_affinely(guess, guess[fixed], own[nodes[fixed]]))
    found = Extension(points, triangles, fixed)(guesses, [own[nodes[fixed]] for own in moved], names)
    areas = summed_at_nodes(triangles, measures_of(points, triangles) / 3)
    stiffness, masses = laplacian(points, triangles, np.ones(1))[~fixed][:, ~fixed], sparse.diags_array(areas[~fixed])
    smoothers = {reach: solver(masses + reach**2 * areas.sum() / 8 * stiffness, False) for reach in set(REACHES)}
    for own, outline, start in zip(moved, outlines, found, strict=True):
        inner = start[~fixed]
        for reach in REACHES:
            nearest = find(outline.points, outline.faces[face], inner).nearest
            if abs(nearest - inner).max() <= 1e-6 * np.sqrt(areas.sum()):  # A flat face is there at once.
                break
            inner = inner + smoothers[reach](masses @ (nearest - inner))
        own[nodes[~fixed]] = find(outline.points, outline.faces[face], inner).nearest


def _curves_of(landmarks: Points, tracks: list[Track]) -> Int[np.ndarray, " landmarks"]:
    """The curve that each landmark lies on, or −1."""
    if not len(landmarks) or not tracks:
        return np.full(len(landmarks), -1)
    distances = np.array([track.nearest(landmarks)[1] for track in tracks])
    return np.where(distances.min(0) < 0.5, distances.argmin(0), -1)


def morphed(
    body: Body, outlines: Sequence[Outline], landmarks: Sequence[Points], reference: int, names: Sequence[str]
) -> list[Points]:
    """The nodes of the reference's body on the shape of each run, from outlines that are matched."""
    first, marks = outlines[reference], landmarks[reference]
    tracks = [_track(first.points, curve) for curve in first.curves]
    curves = _curves_of(marks, tracks)
    moved = [
        _on_curves(first, tracks, own, (marks, theirs), curves, name)
        for own, theirs, name in zip(outlines, landmarks, names, strict=True)
    ]
    # Any other landmark takes the nearest node along with it.
    nearest = KDTree(body.points).query(marks)[1]
    loose = np.isnan(moved[0][nearest, 0]) & (curves < 0)
    for own, theirs in zip(moved, landmarks, strict=True):
        own[nearest[loose]] = body.points[nearest[loose]] + (theirs - marks)[loose]
    if body.dimension == body.points.shape[1] == 2:
        slide(body, [curve for k, curve in enumerate(first.curves) if k not in curves], moved)
    for face in range(len(first.faces)):
        _on_face(face, outlines, first, moved, names)
    placed = ~np.isnan(moved[0][:, 0])
    fixed = placed | (np.bincount(body.simplices.ravel(), minlength=len(placed)) == 0)
    guesses = [_affinely(body.points, body.points[placed], own[placed]) for own in moved]
    for name, guess in zip(names, guesses, strict=True):
        if not np.isfinite(guess).all():
            raise ValueError(f"{name} has a boundary without any length, so it could not be mapped. {REMEDY}")
    moved = [np.where(placed[:, None], own, guess)[fixed] for own, guess in zip(moved, guesses, strict=True)]
    return Extension(body.points, body.simplices, fixed)(guesses, moved, names)
