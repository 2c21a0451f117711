"""Registration: a map for each run, such that the aligned runs are steep in the same places.

Matching values would mistake a higher plateau for a moved front, so runs are compared by the size of their gradient.
The loss is the logarithm of each level's squared distance from its mean, plus a Gaussian prior on the shifts. The
prior's covariance is a kernel over the runs of all levels times one over the knots, so the many cheap runs place the
features of the few fine ones. The runs are blurred less and less, which lets features find each other from afar.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize

from dcjax._meshes.grids import Axis, Grid, located, on_line
from dcjax._meshes.maps import along_axes, hats, knot_line, moving, slopes, sources, spacing
from dcjax._process.kriging import run_kernel
from dcjax.kernels import correlation

# The widths of the blur, as shares of an axis.
BLURS = (0.16, 0.06, 0.02, 0)
# A power of the gradient below one gives weak features a say beside a shock.
POWER = 0.7
# In steps of the grid. A sharper field would draw each run towards the grid's points.
LEAST_BLUR = 0.6
ITERATIONS = 30
# How many independent values a run counts as.
EVIDENCE = 8
# The prior's deviation of a shift, its length along an axis, and the share in which the levels and the runs differ.
DEVIATION, LENGTH, LEVEL_SHARE, RUN_SHARE = 0.1, 1.5, 0.1, 0.004
# Slopes below this are penalised, so that a map seldom needs to be unfolded.
LOW_SLOPE, FOLD_PENALTY = 0.2, 300


class Runs(NamedTuple):
    """A reduced copy of one level."""

    inputs: Float[np.ndarray, "runs inputs"]
    """Scaled by their relevance."""
    fields: Float[np.ndarray, "runs *grid"]
    grid: Grid


class _Mismatch:
    """One level's term of the loss, at one blur."""

    def __init__(self, runs: Runs, axes: Sequence[Axis], blur: float) -> None:
        self.grid, self.axes = runs.grid, axes
        self.hats = [hats(line.points, axis) for line, axis in zip(runs.grid, axes, strict=True)]
        self.fields = self._edges(runs.fields, blur).astype(np.float32)
        self.evidence = EVIDENCE * (len(runs.fields) - 1)
        self.floor = 1e-6 * float(np.sum(self.fields**2)) + 1e-30

    def _blurred(self, fields: np.ndarray, blur: float) -> np.ndarray:
        widths = [
            axis.moves * max(blur / line.step, LEAST_BLUR) for line, axis in zip(self.grid, self.axes, strict=True)
        ]
        modes = ["wrap" if axis.periodic else "nearest" for axis in self.axes]
        return gaussian_filter(fields, [0, *widths], mode=["nearest", *modes], truncate=3)

    def _edges(self, fields: np.ndarray, blur: float) -> np.ndarray:
        """Where each run is steep, whatever its values are there."""
        # Some of the blur comes first, lest noise pass for steepness.
        fields, along = self._blurred(fields, blur / 4), tuple(k + 1 for k in moving(self.axes))
        squares = sum(np.gradient(fields, self.grid[k - 1].step, axis=k) ** 2 for k in along)
        edges = self._blurred(squares ** (POWER / 2), blur)
        sizes = np.sqrt(np.mean(edges**2, axis=along, keepdims=True))
        return edges / (sizes + 0.1 * sizes.mean() + 1e-30)

    def _passes(self, shifts: np.ndarray) -> tuple[np.ndarray, list[tuple]]:
        """The aligned runs by linear interpolation, and for each pass what it read and its slope there."""
        fields, passes, cells = self.fields, [], np.arange(self.fields.size, dtype=np.int32).reshape(self.fields.shape)
        for own, k in enumerate(moving(self.axes)):
            line, axis = self.grid[k], self.axes[k]
            position = sources(shifts[:, own].astype(np.float32), k, self.grid, self.axes)
            below, share = located(position, line, axis)
            stride, first = cells.strides[k + 1] // cells.itemsize, cells.take([0], k + 1)
            left, right = (first + stride * on_line(below + step, line, axis) for step in (0, 1))
            start = fields.take(left)
            rise = fields.take(right) - start
            fields = start + share * rise
            passes.append((left, right, share, rise * (axis.periodic | (position > line.start)) / line.step))
        return fields, passes

    def _residual(self, fields: np.ndarray) -> tuple[np.ndarray, float]:
        residual = fields - fields.mean(0)
        return residual, float(np.sum(residual**2, dtype=float)) + self.floor

    def loss(self, shifts: Float[np.ndarray, "runs passes *knots"]) -> tuple[float, np.ndarray]:
        """The term and its gradient, which is carried back through the passes."""
        fields, passes = self._passes(shifts)
        residual, squares = self._residual(fields)
        pull, gradient = residual * np.float32(self.evidence / squares), []
        for left, right, share, slope in reversed(passes):
            gradient.append(along_axes(pull * slope, [one.T for one in self.hats]))
            if len(gradient) < len(passes):
                parts = (left, pull * (1 - share)), (right, pull * share)
                back = sum(np.bincount(index.ravel(), part.ravel(), pull.size) for index, part in parts)
                pull = np.reshape(back, pull.shape).astype(np.float32)
        return self.evidence * np.log(squares) / 2, np.stack(gradient[::-1], axis=1)

    def curvature(self, shifts: Float[np.ndarray, "runs passes *knots"]) -> Float[np.ndarray, "passes knots knots"]:
        """The Gauss–Newton matrix of each pass, summed over the runs."""
        fields, passes = self._passes(shifts)
        weights = reduce(np.kron, self.hats)
        steepness = [np.sum(slope**2, axis=0, dtype=float).ravel() for *_, slope in passes]
        return np.stack([(weights.T * one) @ weights for one in steepness]) * self.evidence / self._residual(fields)[1]


def _run_covariance(levels: Sequence[Runs]) -> Float[np.ndarray, "runs runs"]:
    """Shifts have a mean of zero. Otherwise all maps together could squeeze out whatever is hard to match."""

    def centred(matrix: np.ndarray) -> np.ndarray:
        return matrix - matrix.mean(0) - matrix.mean(1, keepdims=True) + matrix.mean()

    own = [LEVEL_SHARE**2 * run_kernel(one.inputs) + RUN_SHARE**2 * np.eye(len(one.inputs)) for one in levels]
    shared = run_kernel(np.vstack([one.inputs for one in levels]))
    return DEVIATION**2 * (centred(shared) + block_diag(*map(centred, own)))


def _knot_covariance(axes: Sequence[Axis]) -> Float[np.ndarray, "knots knots"]:
    factors = []
    for axis in axes:
        knots = knot_line(axis).points
        distance = abs(knots[:, None] - knots)
        chord = np.sin(np.pi * distance) / np.pi if axis.periodic else distance
        factors.append(correlation((chord / LENGTH) ** 2, 1.5))
    return reduce(np.kron, factors)


def _fold_penalty(shifts: Float[np.ndarray, "runs passes *knots"], axes: Sequence[Axis]) -> tuple[float, np.ndarray]:
    loss, gradient = 0.0, []
    for own, k in enumerate(moving(axes)):
        lack = np.maximum(LOW_SLOPE - slopes(shifts[:, own], k + 1, axes[k]), 0)
        loss += FOLD_PENALTY * np.sum(lack**2) / 2
        change = lack - np.roll(lack, 1, k + 1) if axes[k].periodic else np.diff(lack, 1, k + 1, 0, 0)
        gradient.append(FOLD_PENALTY * change / spacing(axes[k]))
    return loss, np.stack(gradient, axis=1)


class _Prior(NamedTuple):
    """shifts = runs @ white @ knotsᵀ for each pass, where `white` is standard normal."""

    runs: Float[np.ndarray, "runs modes"]
    knots: Float[np.ndarray, "knots knots"]

    def shifts(self, white: Float[np.ndarray, "passes modes knots"], axes: Sequence[Axis]) -> np.ndarray:
        """As `(runs, passes, *knots)`."""
        flat = (self.runs @ white @ self.knots.T).swapaxes(0, 1)
        return flat.reshape(*flat.shape[:2], *(axis.knots for axis in axes))

    def pulled_back(self, gradient: Float[np.ndarray, "runs passes *knots"]) -> Float[np.ndarray, "passes modes knots"]:
        """The transpose of `shifts`."""
        return self.runs.T @ gradient.reshape(*gradient.shape[:2], -1).swapaxes(0, 1) @ self.knots


def _descend(terms: Sequence[_Mismatch], prior: _Prior, start: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """L-BFGS, in variables whose Hessian would be the identity if all runs were equally steep."""
    cuts = np.cumsum([len(term.fields) for term in terms[:-1]], dtype=int)
    parts = np.split(prior.shifts(start, axes), cuts)
    curvature = sum(term.curvature(part) for term, part in zip(terms, parts, strict=True)) / len(prior.runs)
    stiffness, rotation = np.linalg.eigh(prior.knots.T @ curvature @ prior.knots)
    scale = (1 + np.sum(prior.runs**2, axis=0)[:, None] * stiffness.clip(0)[:, None]) ** -0.5

    def whitened(step: np.ndarray) -> np.ndarray:
        return start + (step.reshape(start.shape) * scale) @ rotation.swapaxes(1, 2)

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        white = whitened(step)
        shifts = prior.shifts(white, axes)
        losses, gradients = zip(*map(_Mismatch.loss, terms, np.split(shifts, cuts)), strict=True)
        penalty, push = _fold_penalty(shifts, axes)
        gradient = prior.pulled_back(np.concatenate(gradients) + push) + white
        return sum(losses) + penalty + np.sum(white**2) / 2, (gradient @ rotation * scale).ravel()

    options = {"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS}
    return whitened(minimize(objective, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options).x)


def register(levels: Sequence[Runs], axes: Sequence[Axis]) -> list[Float[np.ndarray, "_ passes *knots"]]:
    """The shifts of every run of each level."""
    variances, modes = np.linalg.eigh(_run_covariance(levels))
    knots = _knot_covariance(axes)
    prior = _Prior(modes * np.sqrt(variances.clip(0)), np.linalg.cholesky(knots + 1e-9 * np.eye(len(knots))))
    white = np.zeros((len(moving(axes)), len(modes), len(knots)))
    for blur in BLURS:
        white = _descend([_Mismatch(runs, axes, blur) for runs in levels], prior, white, axes)
    return np.split(prior.shifts(white, axes), np.cumsum([len(runs.fields) for runs in levels[:-1]], dtype=int))
