"""The candidate models of a level, posed as processes to train."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcjax.config import Config
from dcjax.host import as_working, bucket, padded
from dcjax.priors import prior
from dcjax.process import CURVATURE_COLUMNS, Evaluation, Kernel, Problem


class Candidate(NamedTuple):
    """One way to model all the latents of a level."""

    matern: bool
    shared: bool
    features: bool


ROOT_CANDIDATES = (Candidate(False, False, False), Candidate(True, False, False), Candidate(True, True, False))
FED_CANDIDATES = (
    Candidate(False, True, True),
    Candidate(True, True, True),
    Candidate(False, False, True),
    Candidate(True, False, False),
)
# The latents at which a new kernel starts. Small latents matter less, so they are pooled.
CUTS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
SPARSE_CUTS = (1, 2, 4, 8, 16)


class Latents(NamedTuple):
    """What a level's processes learn from."""

    points: Float[np.ndarray, "n width"]
    inputs: int
    values: Float[np.ndarray, "n rank"]
    """Each column has unit variance."""
    sizes: Float[np.ndarray, " rank"]
    """The length of the field that one unit of each latent stands for."""
    noise: Float[np.ndarray, "n rank"]
    """The variance that stand-ins for missing lower runs leave in the values."""


class Process(NamedTuple):
    """One kernel of one candidate. Its targets are the latents in `columns`, times `scales`."""

    candidate: int
    columns: Int[np.ndarray, " q"]
    scales: Float[np.ndarray, " q"]
    kernel: Kernel
    problem: Problem
    last: Evaluation | None = None
    """Saves a factorisation if the kernel has not moved since."""


def candidates_for(config: Config, fed: bool) -> list[Candidate]:
    """The candidates of a level with, or without, features from below."""
    if "averaging" in config.without:
        return [Candidate(False, config.shared, True)]
    found = FED_CANDIDATES if fed else ROOT_CANDIDATES
    return list(dict.fromkeys(c._replace(shared=c.shared or config.shared) for c in found))


def _groups(rank: int, shared: bool, config: Config, runs: int) -> list[np.ndarray]:
    """Which latents share a kernel."""
    if shared:
        return [np.arange(rank)]
    if "averaging" in config.without:
        return list(np.arange(rank)[:, None])
    cuts = SPARSE_CUTS if runs > config.sparse_above else CUTS
    return [group for group in np.split(np.arange(rank), cuts) if len(group)]


def pose(latents: Latents, candidates: list[Candidate], config: Config) -> list[Process]:
    """Every process of a level, padded to sizes that share compiled programs."""
    (runs, rank), rows = latents.values.shape, bucket(len(latents.values))
    width = latents.points.shape[1]
    alone = "averaging" in config.without and not any(candidate.shared for candidate in candidates)
    columns = 1 if alone else rank + -rank % (4 * CURVATURE_COLUMNS)
    points, live = as_working((padded(latents.points, rows), padded(np.ones(runs), rows)))
    processes = []
    for index, candidate in enumerate(candidates):
        kernel, settings = prior(latents.inputs, width - latents.inputs, candidate.matern, candidate.features, config)
        for group in _groups(rank, candidate.shared, config, runs):
            # The default model trains a kernel on its latents at their true sizes, as the field's error weighs them.
            sizes = latents.sizes[group]
            scales = sizes / sizes[0] if sizes[0] > 0 and "averaging" not in config.without else np.ones(len(group))
            count = (scales**2).sum()
            targets = padded(latents.values[:, group] * scales, rows, columns)
            noise = padded(latents.noise[:, group] @ scales**2 / count, rows)
            problem = Problem(points, targets, live, noise, count, **settings)
            processes.append(Process(index, group, scales, *as_working((kernel, problem))))
    return processes
