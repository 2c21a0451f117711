"""The processes of a level: every kernel of every candidate, with its training set."""

from collections.abc import Sequence
from itertools import compress, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcjax._model.posterior import stacked_by_structure
from dcjax._process.derivatives import Tangents
from dcjax._process.forms import Axes, Candidate
from dcjax._process.inducing import spread_out
from dcjax._process.likelihood import Process, TrainingSet
from dcjax._process.priors import kernel_and_prior, search_cost, shared_entries
from dcjax._runtime.arrays import as_working, is_traced, namespace, ratio, stop_gradient
from dcjax._runtime.padding import bucket, padded
from dcjax._runtime.trees import length_of, rows_of
from dcjax.config import Config

# The latents at which a new kernel starts. Small latents matter less, so they are pooled.
CUTS = (1, 2, 4, 8, 16)
# Targets are padded to a multiple of this, so that levels of any rank share their programs.
COLUMNS = 32


class Derivatives(NamedTuple):
    """Of a level's latents."""

    runs: Int[np.ndarray, " m"]
    tangents: Float[np.ndarray, "m width"]
    values: Float[np.ndarray, "m rank"]
    noise: Float[np.ndarray, "m rank"]
    """The variance that the lower levels' predicted derivatives leave in them."""


class Latents(NamedTuple):
    """What a level's processes learn from."""

    axes: Axes
    values: Float[Any, "n rank"]
    """Each column has unit variance."""
    sizes: Float[Any, " rank"]
    """The length of the field that one unit of each latent stands for."""
    noise: Float[Any, "n rank"]
    """The variance that repeats, and stand-ins for missing lower runs, leave in the values."""
    derivatives: Derivatives | None = None

    @property
    def rows(self) -> tuple[Any, Any, Any, Tangents]:
        """The points, targets, known noise and tangents of the values, and then of the derivatives."""
        if (more := self.derivatives) is None:
            return self.axes.points, self.values, self.noise, None
        own = self.axes.points, self.values, self.noise, np.zeros_like(self.axes.points)
        points, targets, noise, tangents = map(
            np.vstack, zip(own, (self.axes.points[more.runs], more.values, more.noise, more.tangents), strict=True)
        )
        return points, targets, noise, tangents

    @property
    def blocks(self) -> Int[np.ndarray, "n size"] | None:
        """The rows of each run, padded with −1."""
        if self.derivatives is None:
            return None
        runs = np.r_[: len(self.values), self.derivatives.runs]
        table = np.full((bucket(len(self.values)), np.bincount(runs).max()), -1)
        for run in range(len(self.values)):
            table[run, : np.sum(runs == run)] = np.flatnonzero(runs == run)
        return table

    @property
    def importance(self) -> Float[Any, " rank"]:
        """Each latent's variance in the field, over the first one's."""
        return namespace(self.sizes).where(np.arange(len(self.sizes)) == 0, 1, ratio(self.sizes, self.sizes[0]) ** 2)


class Processes(NamedTuple):
    """The kernels are numbered through the stacks, in the order of their candidates."""

    stacks: tuple[Process, ...]
    shared: tuple[tuple[int, ...], ...]
    """For each stack, its `shared_entries`."""
    candidates: tuple[str, ...]
    kernel_index: Int[np.ndarray, "candidates rank"]
    runs: int
    rows: int
    """Their values, and the derivatives."""
    inducing: Float[Any, "m width"] | None
    freedom: Float[Any, " kernels"]
    """The effective number of each kernel's hyperparameters."""
    search_costs: Float[np.ndarray, " candidates"]
    information_roots: Sequence[Float[Any, "kernels rows p"]] = ()
    """Only while the processes wait for the joint run."""

    @property
    def points(self) -> Float[Any, "n width"]:
        """With their padding."""
        return self.stacks[0].data.points[0]

    def at(self, thetas: Sequence[Float[Any, "kernels p"]]) -> "Processes":
        """With these hyperparameters for each stack."""
        stacks = tuple(map(Process.at, self.stacks, as_working(stop_gradient(list(thetas)))))
        return self._replace(stacks=stacks, information_roots=())


def _kernel_index(
    rank: int, candidates: Sequence[Candidate], cuts: Sequence[int]
) -> Int[np.ndarray, "candidates rank"]:
    """Which kernel serves each latent of each candidate."""
    within = np.outer([not one.pooled for one in candidates], np.searchsorted(cuts, np.arange(rank), "right"))
    counts = within[:, -1] + 1
    return within + (np.cumsum(counts) - counts)[:, None]


def _training_sets(latents: Latents, members: np.ndarray, config: Config) -> list[Any]:
    """All but the priors, for kernels that serve these latents. They are padded to sizes that share programs."""
    points, values, noise, tangents = latents.rows
    xp, (runs, rank), count = namespace(latents), values.shape, len(members)
    # The default model trains a kernel on its latents at their true sizes, as the field's error weighs them.
    sizes = xp.sign(latents.sizes) if "averaging" in config.without else latents.sizes
    weights = members * xp.where(np.arange(rank) == 0, 1, ratio(sizes, sizes[members.argmax(1), None])) ** 2
    known_noise = ratio(weights @ noise.T, weights.sum(1, keepdims=True))
    rows, columns = bucket(runs), rank + -rank % COLUMNS
    if "averaging" in config.without and (members.sum(1) == 1).all():
        targets, weights = padded((members @ values.T)[..., None], count, rows), weights.sum(1, keepdims=True)
    else:
        targets, weights = padded(values, rows, columns), padded(weights, count, columns)

    def for_each(array: Float[Any, "rows *shape"]) -> Float[Any, "count rows *shape"]:
        return xp.broadcast_to(as_working(padded(array, rows)), (count, rows, *array.shape[1:]))

    points, live, tangents = jax.tree.map(for_each, (points, xp.ones(runs), tangents))
    targets = xp.broadcast_to(as_working(targets), (count, *targets.shape[-2:]))
    return as_working([points, targets, live, padded(known_noise, count, rows), weights, tangents])


def build_processes(latents: Latents, candidates: Sequence[Candidate], config: Config) -> Processes:
    """Every process of a level, untrained."""
    xp, (runs, rank) = namespace(latents), latents.values.shape
    index = _kernel_index(rank, candidates, range(1, rank) if "averaging" in config.without else CUTS)
    serves = index == np.arange(index.max() + 1)[:, None, None]
    described = [one.described(latents.axes, config) for one in candidates]
    untrained = [kernel_and_prior(one, flat="priors" in config.without) for one in described]
    candidate_of_kernel, arrays = serves.any(2).argmax(1), _training_sets(latents, serves.any(1), config)
    stacks, shared, first = [], [], 0
    for kernels, priors in stacked_by_structure([untrained[candidate] for candidate in candidate_of_kernel]):
        rows = slice(first, first + length_of(kernels))
        points, targets, live, known_noise, weights, tangents = rows_of(arrays, rows)
        stacks.append(Process(kernels, TrainingSet(points, targets, live, known_noise, weights, priors, tangents)))
        shared.append(shared_entries(described[candidate_of_kernel[first]]))
        first = rows.stop
    inducing = None
    if runs > config.sparse_above:
        points = arrays[0][0]
        chosen = spread_out(stop_gradient(points[:runs, : latents.axes.inputs]), min(runs, config.inducing))
        inducing = points[xp.asarray(chosen)]
    names, costs = tuple(one.name for one in candidates), np.array([search_cost(one) for one in described])
    counts = runs, latents.axes.rows
    return Processes(tuple(stacks), tuple(shared), names, index, *counts, inducing, np.zeros(len(serves)), costs)


def only_weighted(processes: Processes, weights: Float[Any, "candidates rank"]) -> Processes:
    """Without the candidates that are known to have no weight, so that the joint run spends nothing on them."""
    if is_traced(weights) or (kept := weights.any(1)).all():
        return processes
    used = np.unique(processes.kernel_index[kept])
    starts = np.cumsum([0, *map(length_of, processes.stacks)])
    rows = [used[(start <= used) & (used < stop)] - start for start, stop in pairwise(starts)]
    left = [stack for stack, own in enumerate(rows) if len(own)]
    return processes._replace(
        stacks=tuple(rows_of(processes.stacks[stack], rows[stack]) for stack in left),
        shared=tuple(processes.shared[stack] for stack in left),
        candidates=tuple(compress(processes.candidates, kept)),
        kernel_index=np.searchsorted(used, processes.kernel_index[kept]),
        freedom=processes.freedom[used],
        search_costs=processes.search_costs[kept],
        information_roots=[processes.information_roots[stack][rows[stack]] for stack in left],
    )
