"""Moves the inner nodes of a mesh after its fixed ones, without folding it.

The displacement is harmonic, on a mesh that is made stiffer wherever some run would crush it. All runs share that
stiffness, so the map is a smooth function of the shape.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.linalg import splu

from dcjax._geometry.bodies import Simplices, edges_of, measures_of, oriented_measures, summed_at_nodes
from dcjax._geometry.matching import REMEDY
from dcjax._geometry.search import library
from dcjax._labels.matching import Points
from dcjax._runtime.arrays import ratio
from dcjax._runtime.reporting import progress

Solve = Callable[[Float[np.ndarray, "n columns"]], Float[np.ndarray, "n columns"]]
# A solid with more nodes is too large to factorise, and multigrid takes over.
MOST_FACTORISED = 30_000
# The search for a stiffness ends when every simplex keeps this share of its size, or when it stalls.
AMPLE = 0.3
ROUNDS, PATIENCE, WORST_RUNS = 24, 3, 6
# For a move so large that no stiffness helps.
STEPS = 12


def laplacian(points: Points, simplices: Simplices, stiffness: Float[np.ndarray, " #simplices"]) -> sparse.csr_array:
    """The stiffness matrix of linear finite elements."""
    edges, corners = edges_of(points, simplices), simplices.shape[1]
    gram = edges @ edges.mT
    gram += (1e-10 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + np.finfo(float).tiny ** 0.25) * np.eye(
        corners - 1
    )
    differences = np.vstack([-np.ones(corners - 1), np.eye(corners - 1)])
    entries = (
        differences @ np.linalg.inv(gram) @ differences.T * (stiffness * np.sqrt(np.linalg.det(gram)))[:, None, None]
    )
    rows, columns = np.repeat(simplices, corners, axis=1), np.tile(simplices, corners)
    return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=(len(points),) * 2)


def solver(matrix: sparse.csr_array, is_solid: bool) -> Solve:
    """For a positive definite matrix."""
    if not is_solid or matrix.shape[0] <= MOST_FACTORISED:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    narrow = sparse.csr_matrix((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)))
    # Local weights spare PyAMG an estimate from random numbers.
    levels = library("pyamg").smoothed_aggregation_solver(narrow, smooth=("jacobi", {"weighting": "local"}))
    solve = partial(levels.solve, tol=1e-5, accel="cg", maxiter=500)
    return lambda right: np.stack([solve(column) for column in right.T], axis=1)


def _around(simplices: Simplices, values: Float[np.ndarray, " simplices"]) -> Float[np.ndarray, " simplices"]:
    """The mean over the simplices that share a node with each."""
    return ratio(summed_at_nodes(simplices, values), np.bincount(simplices.ravel()))[simplices].mean(1)


def stiffness_of(points: Points, simplices: Simplices) -> Float[np.ndarray, " simplices"]:
    """Small cells mark what the mesher cared for. They are stiff, so that they move nearly as one."""
    sizes = _around(simplices, measures_of(points, simplices))
    return sizes.max() / sizes.clip(1e-6 * sizes.max())


class Extension:
    """On one mesh. Each run has a `guess` for all its nodes, which does not fold, and `targets` for the fixed ones."""

    def __init__(self, points: Points, simplices: Simplices, fixed: Bool[np.ndarray, " nodes"]) -> None:
        self.points, self.simplices, self.fixed = points, simplices, fixed
        # A simplex whose corners are all fixed is flat wherever a finer mesh lies on a coarser boundary.
        counts, sizes = ~fixed[simplices].all(1), measures_of(points, simplices)
        # A curved map can turn any sliver over, so a simplex counts as at least half the size of those around it.
        self.shares = ratio(sizes, np.maximum(sizes, _around(simplices, sizes) / 2)) * counts

    def _harmonic(
        self, points: Points, stiffness: Float[np.ndarray, " simplices"]
    ) -> Callable[[Points, Points], Points]:
        rows = laplacian(points, self.simplices, stiffness)[~self.fixed]
        inner, coupling = rows[:, ~self.fixed], rows[:, self.fixed]
        # A part without a fixed node stays where it is guessed.
        solve = solver(inner + sparse.diags_array(1e-12 * inner.diagonal()), self.simplices.shape[1] == 4)

        def moved(guess: Points, targets: Points) -> Points:
            points = guess.copy()
            points[self.fixed] = targets
            points[~self.fixed] -= solve(coupling @ (targets - guess[self.fixed]))
            return points

        return moved

    def _kept(self, guess: Points, points: Points) -> Float[np.ndarray, " simplices"]:
        """The share of its guessed size that each simplex keeps. It is negative where that has turned over."""
        before, after = oriented_measures(guess, self.simplices), oriented_measures(points, self.simplices)
        return 1 + self.shares * (ratio((before * after).sum(0), (before**2).sum(0)) - 1)

    def _stiffened(
        self, runs: Sequence[tuple[Points, Points]], stiffness: np.ndarray
    ) -> Float[np.ndarray, " simplices"]:
        """The stiffness under which these runs' most crushed simplex keeps most."""
        best, tried = stiffness, list[float]()
        for _ in range(ROUNDS):
            moved = self._harmonic(self.points, stiffness)
            kept = np.min([self._kept(guess, moved(guess, targets)) for guess, targets in runs], axis=0)
            best = stiffness if kept.min() > max(tried, default=-np.inf) else best
            tried.append(kept.min())
            if tried[-1] >= AMPLE or len(tried) - np.argmax(tried) > PATIENCE:
                break
            stiffness = stiffness * np.exp(_around(self.simplices, (1 - kept).clip(0, 2)))
        return best

    def _in_steps(self, guess: Points, targets: Points) -> Points:
        """Each step starts from the mesh that the last has left, with its crushed simplices made stiff."""
        points, start = guess, guess[self.fixed]
        for share in np.linspace(0, 1, STEPS + 1)[1:]:
            stiffness = self._kept(guess, points).clip(1e-3) ** -2
            points = self._harmonic(points, stiffness)(points, start + share * (targets - start))
        return points

    def __call__(self, guesses: Sequence[Points], targets: Sequence[Points], names: Sequence[str]) -> list[Points]:
        """The nodes of every run."""
        if self.fixed.all():
            return list(targets)
        runs, stiffness = list(zip(guesses, targets, strict=True)), stiffness_of(self.points, self.simplices)

        def attempt(moved: Callable[[Points, Points], Points]) -> tuple[list[Points], Float[np.ndarray, " runs"]]:
            found = [moved(*run) for run in progress(runs, "moving meshes")]
            return found, np.array([self._kept(*pair).min() for pair in zip(guesses, found, strict=True)])

        (found, kept), worst = attempt(self._harmonic(self.points, stiffness)), list[int]()
        for least in (AMPLE, AMPLE / 3, 0):
            if kept.min() < least and kept.argmin() not in worst:
                worst = sorted({*worst, *np.argsort(kept)[:WORST_RUNS].tolist()})
                stiffness = self._stiffened([runs[run] for run in worst], stiffness)
                found, kept = attempt(self._harmonic(self.points, stiffness))
        if kept.min() <= 0:
            found, kept = attempt(self._in_steps)
        if not kept.min() > 0:
            raise ValueError(
                f"{names[int(kept.argmin())]} has a shape so unlike the others' that the map would fold, or its "
                f"features were matched wrongly. {REMEDY} Or fit one model for each range of shapes."
            )
        return found
