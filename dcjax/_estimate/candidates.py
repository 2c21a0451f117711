"""The candidate models of a level, as processes to train."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcjax._process.inducing import spread_out
from dcjax._process.kernel import Kernel
from dcjax._process.likelihood import CURVATURE_COLUMNS, Evaluation, TrainingSet
from dcjax._process.priors import Form, Prior, kernel_and_prior
from dcjax._runtime.arrays import as_working, namespace, ratio, stop_gradient
from dcjax._runtime.padding import bucket, padded
from dcjax.config import Config
from dcjax.kernels import MATERN32, SQUARED_EXPONENTIAL


class Candidate(NamedTuple):
    """One way to model all the latents of a level."""

    form: Form
    shared: bool = True
    """Whether one kernel serves all the latents."""


# With few runs, axes are hard to tell apart. Their hyperparameters then have this much of their variance in common.
TIED = 0.75
SMOOTH = Form(SQUARED_EXPONENTIAL)
SMOOTH_ALIKE = Form(SQUARED_EXPONENTIAL, tied=TIED)
ROUGH = Form(MATERN32, tied=TIED)
FEATURES_IN_TREND = Form(SQUARED_EXPONENTIAL, linear_in_features=True, tied=TIED)
FEATURES_IN_KERNEL = Form(SQUARED_EXPONENTIAL, curved_in_features=True, linear_in_features=True)
WITHOUT_PARENTS = (Candidate(SMOOTH, shared=False), Candidate(SMOOTH), Candidate(SMOOTH_ALIKE), Candidate(ROUGH))
# The last two are the discrepancy of Kennedy and O'Hagan (2000), which sees only the inputs.
WITH_PARENTS = (Candidate(FEATURES_IN_KERNEL), Candidate(FEATURES_IN_TREND), Candidate(SMOOTH_ALIKE), Candidate(ROUGH))
# The latents at which a new kernel starts. Small latents matter less, so they are pooled.
CUTS = (1, 2, 4, 8, 16)


class Latents(NamedTuple):
    """What a level's processes learn from."""

    points: Float[Any, "n width"]
    relevance: Float[Any, " inputs"]
    """The share of the variation that the prior expects along each input."""
    values: Float[Any, "n rank"]
    """Each column has unit variance."""
    sizes: Float[Any, " rank"]
    """The length of the field that one unit of each latent stands for."""
    noise: Float[Any, "n rank"]
    """The variance that repeats, and stand-ins for missing lower runs, leave in the values."""

    @property
    def inputs(self) -> int:
        """How many of a point's coordinates are inputs. The rest are features."""
        return len(self.relevance)


def even_shares(inputs: int) -> Float[np.ndarray, " inputs"]:
    """The relevance of inputs of which nothing is known."""
    return np.full(inputs, 1 / inputs)


class Processes(NamedTuple):
    """Every kernel of every candidate of a level, stacked along a first axis, with its training set."""

    kernels: Kernel
    data: TrainingSet
    scales: Float[Any, "kernels rank"]
    """What each latent was multiplied by in each kernel's targets; zero where it has another kernel."""
    kernel_index: Int[np.ndarray, "candidates rank"]
    runs: int
    plain: bool
    inducing: Float[Any, "m width"] | None
    last: Evaluation | None = None
    """The evaluation at these hyperparameters, if training has left one."""

    def at(self, thetas: Float[Any, "kernels p"]) -> "Processes":
        """The processes with these hyperparameters."""
        return self._replace(kernels=self.kernels._replace(theta=as_working(stop_gradient(thetas))), last=None)


def candidates_for(config: Config, has_parents: bool) -> list[Candidate]:
    """The candidates of a level with, or without, features from below."""
    if "averaging" in config.without:
        return [Candidate(FEATURES_IN_KERNEL, config.shared)]
    found = WITH_PARENTS if has_parents else WITHOUT_PARENTS
    return list(dict.fromkeys(c._replace(shared=c.shared or config.shared) for c in found))


def _kernel_index(
    rank: int, candidates: Sequence[Candidate], cuts: Sequence[int]
) -> Int[np.ndarray, "candidates rank"]:
    """Which kernel serves each latent of each candidate."""
    within = np.outer([not one.shared for one in candidates], np.searchsorted(cuts, np.arange(rank), "right"))
    counts = within[:, -1] + 1
    return within + (np.cumsum(counts) - counts)[:, None]


def _training_sets(
    latents: Latents, scales: Float[Any, "kernels rank"], priors: Prior, one_column: bool
) -> TrainingSet:
    """Each kernel's latents times their scales, padded to sizes that share compiled programs."""
    xp, (runs, rank), count = namespace(latents), latents.values.shape, len(scales)
    rows, targets, columns = bucket(runs), latents.values * scales[:, None], (scales**2).sum(1)
    if one_column:
        targets = targets.sum(2, keepdims=True)
    else:
        targets = padded(targets, count, runs, rank + -rank % (4 * CURVATURE_COLUMNS))
    points, live = as_working((padded(latents.points, rows), padded(xp.ones(runs), rows)))
    return TrainingSet(
        points=xp.broadcast_to(points, (count, *points.shape)),
        targets=padded(targets, count, rows),
        live=xp.broadcast_to(live, (count, rows)),
        known_noise=padded(ratio(scales**2 @ latents.noise.T, columns[:, None]), count, rows),
        columns=columns,
        prior=priors,
    )


def build_processes(latents: Latents, candidates: Sequence[Candidate], config: Config) -> Processes:
    """Every process of a level, untrained."""
    xp, (runs, rank), features = namespace(latents), latents.values.shape, latents.points.shape[1] - latents.inputs
    averaged, sparse = "averaging" not in config.without, runs > config.sparse_above
    index = _kernel_index(rank, candidates, CUTS if averaged else range(1, rank))
    serves = index == np.arange(index.max() + 1)[:, None, None]
    members, candidate = serves.any(1), serves.any(2).argmax(1)

    # The default model trains a kernel on its latents at their true sizes, as the field's error weighs them.
    sizes = latents.sizes if averaged else xp.sign(latents.sizes)
    scales = members * xp.where(np.arange(rank) == 0, 1, ratio(sizes, sizes[members.argmax(1), None]))
    forms = [kernel_and_prior(latents.relevance, features, one.form, config) for one in candidates]
    kernels, priors = jax.tree.map(lambda *leaves: xp.stack(leaves)[candidate], *forms)
    one_column = not averaged and not any(one.shared for one in candidates)
    data = as_working(_training_sets(latents, scales, priors, one_column))
    inducing = None
    if sparse:
        chosen = spread_out(stop_gradient(data.points[0, :runs, : latents.inputs]), min(runs, config.inducing))
        inducing = data.points[0][xp.asarray(chosen)]
    plain = (
        not averaged and "trend" in config.without and [one.form.family for one in candidates] == [SQUARED_EXPONENTIAL]
    )
    return Processes(kernels, data, scales, index, runs, plain, inducing)
