"""Fills the gaps in a level's runs, and says how far each filled cell can be trusted.

Each cell is a Gaussian vector over the runs, conditioned on the values that it has. Its covariance is that of the other
cells, as in gappy POD (Everson and Sirovich, 1995), plus a kernel on the inputs, in the mixture that suits the cell
best. What is modelled is the residual from the level below, so a fine run borrows from its cheap partner.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from dcjax._estimate.processes import Latents, build_processes
from dcjax._estimate.training import started
from dcjax._inputs.box import SAME_INPUT
from dcjax._process.forms import Axes, Candidate, Form, even_shares
from dcjax._process.kernel import NoisyKernel
from dcjax._process.kriging import LENGTHS, left_out_misses, run_kernel
from dcjax._runtime.arrays import as_working
from dcjax._runtime.compiling import through_xla
from dcjax._runtime.padding import bucket, padded
from dcjax._runtime.trees import rows_of
from dcjax.config import Config

Values = Float[np.ndarray, "runs cells"]
Points = Float[np.ndarray, "runs inputs"]
# The kernel's weights beside the other cells' covariance, each of unit size.
KERNEL_WEIGHTS = np.logspace(2, -8, 6)
# The cost is cubic in the runs, so a larger level is filled in groups.
MOST_RUNS = 384
TRAINING_CELLS = 32
NEIGHBOURS = 48
LEAST_COMPLETE_CELLS = 8
EM_CELLS = 128
EM_STEPS = 6
# With fewer values than this, a cell's own scatter is too uncertain, and the level's typical one is the least allowed.
LEAST_VALUES = 4


class Completion(NamedTuple):
    """Cells with their gaps filled."""

    values: Values
    variance: Values
    """Zero where a value was given."""
    covariance: Float[np.ndarray, "runs runs"]
    """Of the filled values, summed over the cells, each in units of its own variance."""


def _patterns(absent: Bool[np.ndarray, "runs cells"]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The missing runs, and the cells that miss just those."""
    pattern = np.unique(np.packbits(absent, axis=0), axis=1, return_inverse=True)[1].ravel()
    order = np.argsort(pattern, kind="stable")
    for cells in np.split(order, np.flatnonzero(np.diff(pattern[order])) + 1):
        yield np.flatnonzero(absent[:, cells[0]]), cells


def _whiteners(covariances: Float[np.ndarray, "mixtures runs runs"]) -> Float[np.ndarray, "mixtures runs runs"]:
    """Inverse Cholesky factors, with room for each cell's unknown mean."""
    identity = np.eye(covariances.shape[1])
    sizes = np.trace(covariances, axis1=1, axis2=2)[:, None, None] / len(identity)
    factors = np.linalg.cholesky(covariances + sizes * (1 + 1e-12 * identity))
    return np.stack([solve_triangular(factor, identity, lower=True) for factor in factors])


def _complete(whiteners: Float[np.ndarray, "mixtures runs runs"], values: Values, typical: float) -> Completion:
    """Each cell's posterior, under the covariance and the scale that make its own values most likely."""
    absent, runs = np.isnan(values), len(values)
    counts = runs - absent.sum(0)
    centre = np.nansum(values, axis=0) / np.maximum(counts, 1)
    filled, variance, total = np.where(absent, 0, values - centre), np.zeros(values.shape), np.zeros((runs, runs))
    spread = np.sum(filled**2, axis=0) / np.maximum(counts, 1)
    volumes = -2 * np.log(np.diagonal(whiteners, axis1=1, axis2=2)).sum(1)
    for missing, cells in _patterns(absent):
        if not len(missing):
            continue
        # The most likely values minimise |W y|, a least-squares problem that QR solves without squaring W.
        basis, triangle = np.linalg.qr(whiteners[:, :, missing])
        white, root = whiteners @ filled[:, cells], np.linalg.inv(triangle)
        along = basis.swapaxes(1, 2) @ white
        squares = np.sum((white - basis @ along) ** 2, axis=1) + 1e-300
        volume = volumes + 2 * np.log(abs(np.diagonal(triangle, axis1=1, axis2=2))).sum(1)
        present = runs - len(missing)
        best = np.argmin(present * np.log(squares) + volume[:, None], axis=0)
        # The variance of Student's t, which is what an unknown mean and scale leave.
        scale = squares[best, np.arange(len(cells))] / max(present - 3, 1)
        if present < LEAST_VALUES:
            best, scale = np.zeros_like(best), np.maximum(squares[0], typical / KERNEL_WEIGHTS[0])
        scale = np.where(spread[cells] > 0, scale, typical / KERNEL_WEIGHTS[0])
        filled[np.ix_(missing, cells)] = -(root @ along)[best, :, np.arange(len(cells))].T
        variance[np.ix_(missing, cells)] = uncertain = np.sum(root**2, axis=2)[best].T * scale
        shares = np.bincount(best, scale / (spread[cells] + uncertain.sum(0) / runs + 1e-300), len(whiteners))
        total[np.ix_(missing, missing)] += np.tensordot(shares, root @ root.swapaxes(1, 2), 1)
    return Completion(np.where(absent, filled + centre, values), variance, total)


def _standardised(values: Values) -> Values:
    deviation = values.std(0)
    return (values - values.mean(0)) / np.where(deviation > 0, deviation, 1)


def _with_nugget(kernel: NoisyKernel, u: Float[Array, "runs inputs"]) -> Float[Array, "runs runs"]:
    return kernel(u, u) + jnp.diag(kernel.nugget(u, 4 * len(u)))


def _kernel(u: Points, sample: Values) -> Float[np.ndarray, "runs runs"]:
    """A kernel over the runs, trained where a typical gappy cell has values. Its mean diagonal is one."""
    absent = np.isnan(sample)
    rows, values = np.arange(1), np.zeros((1, 1))
    if sample.size:
        gappy = np.flatnonzero(absent.any(0) | ~absent.any())
        rows = np.flatnonzero(~absent[:, gappy[np.argsort(absent[:, gappy].sum(0))[len(gappy) // 2]]])
        cells = gappy[~absent[np.ix_(rows, gappy)].any(0)]
        values = _standardised(sample[np.ix_(rows, cells[:: -(-len(cells) // TRAINING_CELLS)])])
    latents = Latents(Axes(u[rows], even_shares(u.shape[1])), values, np.ones(values.shape[1]), np.zeros(values.shape))
    processes = build_processes(latents, [Candidate("gaps", Form(2.5))], Config())
    processes = started(processes) if len(rows) >= LEAST_VALUES else processes
    kernel, points = rows_of(processes.stacks[0].kernel, 0), as_working(padded(u, bucket(len(u))))
    whole = through_xla(_with_nugget, kernel, points, small=True)
    matrix = np.asarray(whole, float)[: len(u), : len(u)]
    return matrix / matrix.diagonal().mean()


def _mixtures(kernel: Float[np.ndarray, "runs runs"], sample: Values, typical: float) -> np.ndarray:
    """Whiteners for the mixtures. The cells' covariance comes from complete cells, or else from EM on gappy ones."""
    weighted, absent = KERNEL_WEIGHTS[:, None, None] * kernel, np.isnan(sample)
    complete = ~absent.any(0)
    if complete.sum() >= min(LEAST_COMPLETE_CELLS, sample.shape[1] / 2):
        cells = _standardised(sample[:, complete])
        return _whiteners(weighted + cells @ cells.T / max(complete.sum(), 1))
    sample, whiteners = sample[:, np.argsort(absent.sum(0), kind="stable")[:EM_CELLS]], _whiteners(weighted[:1])
    for _ in range(EM_STEPS):
        found = _complete(whiteners, sample, typical)
        cells = _standardised(found.values)
        whiteners = _whiteners(weighted + (cells @ cells.T + found.covariance) / sample.shape[1])
    return whiteners


def from_other_cells(values: Values) -> tuple[Values, Values]:
    """Unrelated rows with their gaps filled by gappy POD alone, and the variance of each value."""
    varies = np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
    filled, variance = np.nan_to_num(values), np.zeros(values.shape)
    if varies.any():
        values, typical = values[:, varies], float(np.nanvar(values[:, varies], axis=0).mean())
        found = _complete(_mixtures(np.eye(len(values)), values, typical), values, typical)
        filled[:, varies], variance[:, varies] = found.values, found.variance
    return filled, variance


def _optimism(kernel: Float[np.ndarray, "runs runs"], sample: Values, typical: float) -> float:
    """By how much the variances fall short, when some runs are given the gaps of others and the truth is known."""
    absent = np.isnan(sample)
    hidden = absent[np.random.default_rng(0).permutation(len(sample))] & ~absent
    hidden[np.arange(len(sample)) % 3 > 0] = False
    hidden[:, np.sum(~absent & ~hidden, axis=0) < LEAST_VALUES] = False
    if not hidden.any():
        return 1.0
    fewer, cells = np.where(hidden, np.nan, sample), np.flatnonzero(hidden.any(0))
    cells = cells[:: -(-len(cells) // EM_CELLS)]
    found, truth, hidden = (
        _complete(_mixtures(kernel, fewer, typical), fewer[:, cells], typical),
        sample[:, cells],
        hidden[:, cells],
    )
    unit = np.nanvar(truth, axis=0) + 1e-300
    real, claimed = (np.sum((squares / unit)[hidden]) for squares in ((found.values - truth) ** 2, found.variance))
    return max(1.0, real / (claimed + 1e-300))


def _interpolation(u: Points, lower: Points) -> sparse.csr_array:
    """Takes the lower level's runs to this level's inputs: a run's partner, or kriging among its neighbours."""
    distances, near = KDTree(lower).query(u, np.arange(min(NEIGHBOURS, len(lower))) + 1)
    weights = np.zeros(near.shape)
    weights[:, 0] = 1
    for run in np.flatnonzero(distances[:, 0] > SAME_INPUT):
        points = (np.vstack([u[run], lower[near[run]]]) - u[run]) / distances[run, -1]
        weights[run] = -left_out_misses(run_kernel(points, length=4, slope=0), 1e-8)[0, 1:]
    rows = np.repeat(np.arange(len(u)), near.shape[1])
    return sparse.csr_array((weights.ravel(), (rows, near.ravel())), shape=(len(u), len(lower)))


def _link(u: Points, sample: Values, lower_u: Points, lower: Values) -> sparse.csr_array:
    """The map from the lower level's runs to the part of this level's that they explain."""
    if not len(lower_u):
        return sparse.csr_array((len(u), 0))
    interpolation = _interpolation(u, lower_u)
    below = np.where(np.isnan(sample), np.nan, interpolation @ lower)
    own, below = (values - np.nanmean(values, axis=0) for values in (sample, below))
    return interpolation * (np.nansum(own * below) / (np.nansum(below**2) or 1))


def _resting(values: Values) -> Bool[np.ndarray, " cells"]:
    """The cells that have several values, all the same."""
    return (np.nanmax(values, axis=0) == np.nanmin(values, axis=0)) & (np.isfinite(values).sum(0) > 1)


class _Group(NamedTuple):
    """Runs that are filled together."""

    rows: Int[np.ndarray, " rows"]
    mixtures: Float[np.ndarray, "mixtures rows rows"]
    optimism: float
    rough: Float[np.ndarray, "1 rows rows"]
    """For a cell that rests wherever it has values. It may have moved in just the other runs, and abruptly."""


class Filler:
    """What a sample of cells teaches about the gaps of a level. `lower` is the level below, at the same cells."""

    def __init__(self, u: Points, sample: Values, lower_u: Points, lower: Values) -> None:
        varies = np.fmax.reduce(sample, axis=0) > np.fmin.reduce(sample, axis=0)
        sample, lower = sample[:, varies], np.nan_to_num(lower[:, varies])
        self.link = _link(u, sample, lower_u, lower)
        residual = sample - self.link @ lower
        self.typical = float(np.nanvar(sample, axis=0).mean()) if varies.any() else 0.0
        self.dropouts = np.isnan(sample).any(1)
        self.groups: list[_Group] = []
        for rows in np.array_split(np.random.default_rng(0).permutation(len(u)), -(-len(u) // MOST_RUNS)):
            rows = np.sort(rows)
            part = residual[rows][:, ~np.isnan(residual[rows]).all(0)]
            kernel = _kernel(u[rows], part)
            rough = _whiteners(KERNEL_WEIGHTS[0] * run_kernel(u[rows], min(LENGTHS), slope=0)[None])
            self.groups.append(
                _Group(rows, _mixtures(kernel, part, self.typical), _optimism(kernel, part, self.typical), rough)
            )

    def complete(self, values: Values, lower: Values) -> tuple[Values, Values]:
        """The values with their gaps filled, and the variance of each."""
        resting = _resting(values)
        explained = np.where(resting, np.nanmax(values, axis=0), self.link @ lower)
        residual, variance = values - explained, np.zeros(values.shape)
        centre = np.nanmean(residual, axis=0)
        for rows, mixtures, optimism, rough in self.groups:
            for cells, whiteners, factor in (~resting, mixtures, optimism), (resting, rough, 1):
                if cells.any():
                    block = np.ix_(rows, cells)
                    found = _complete(whiteners, residual[block] - centre[cells], self.typical)
                    residual[block], variance[block] = found.values + centre[cells], factor * found.variance
        return np.where(np.isnan(values), residual + explained, values), variance

    def __call__(self, values: Values, lower: Values) -> tuple[Values, Float[np.ndarray, " cells"]]:
        """The values with their gaps filled, and for each cell the mean variance of what was filled in."""
        filled, variance = self.complete(values, lower)
        # A run that also lacks cells that vary did not lose a resting one because that moved.
        variance[np.ix_(self.dropouts, _resting(values))] = 0
        return filled, variance.sum(0) / np.isnan(values).sum(0)
