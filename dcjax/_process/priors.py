"""Priors on hyperparameters. A kernel is described by the same tree with a `Hyperprior` in place of each leaf."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from dcjax._process.kernel import NoisyKernel
from dcjax._runtime.arrays import as_working, namespace

# The logarithm of a term that is switched off. Kernels that differ only in such terms share their compiled programs.
OFF = -60.0


@dataclass(frozen=True)
class Hyperprior:
    """A normal prior within bounds, on one leaf. The other fields broadcast against the mean."""

    mean: Any
    deviation: Any
    lower: Any
    upper: Any
    tied: Any = 0.0
    """The share of the prior's variance that the entries of one kind have in common."""
    kind: Any = 0
    rougher: Any = 0.0
    roughest: Any = 0.0
    """Added to the mean for two further starts: a single one can end by explaining everything as noise."""
    shared: Any = False
    """Whether all latents and levels have one value."""
    search_cost: Any = 0.0
    """What the entry adds to the effective number of hyperparameters, where it is a choice among many optima."""

    def on(self, count: int, shift: Any = 0.0, tied: float = 0.0) -> "Hyperprior":
        """For each of this many axes."""
        return replace(self, mean=np.full(count, self.mean) + shift, tied=tied)

    def entries(self, name: str) -> Float[Any, " size"]:
        """One of the fields, for each entry of the leaf."""
        value = getattr(self, name)
        return namespace(value).broadcast_to(value, np.shape(self.mean)).ravel()


def fixed(value: Any) -> Any:
    """For a leaf that is not trained."""
    return Hyperprior(value, np.inf, value, value)


def beside(first: Hyperprior, *others: Hyperprior) -> Hyperprior:
    """For a leaf with entries of several kinds: for each input, say, and then for each feature."""
    for other in others:
        first = _joined([first, replace(other, kind=np.max(first.kind, initial=0) + 1)])
    return first


def _joined(hyperpriors: list[Hyperprior]) -> Hyperprior:
    columns = [[one.entries(field.name) for one in hyperpriors] for field in fields(Hyperprior)]
    return Hyperprior(*(namespace(parts).concatenate(parts) for parts in columns))


class Prior(NamedTuple):
    """On a kernel's `theta`. Its inverse covariance is diag(precision) − tiesᵀ ties."""

    mean: Float[Any, "*batch p"]
    precision: Float[Any, "*batch p"]
    ties: Float[Any, "*batch kinds p"]
    lower: Float[Any, "*batch p"]
    upper: Float[Any, "*batch p"]
    starts: Float[Any, "*batch starts p"]

    def loss(self, theta: Float[Any, " p"]) -> Float[Any, ""]:
        """The negative log density, up to a constant."""
        distance = theta - self.mean
        return (self.precision @ distance**2 - ((self.ties @ distance) ** 2).sum()) / 2


def _ties(hyperprior: Hyperprior) -> Float[np.ndarray, "kinds size"]:
    """Within a kind the correlation is tied + (1 − tied) I, whose inverse is Sherman and Morrison's formula."""
    kind, tied = hyperprior.entries("kind"), hyperprior.entries("tied")
    members = kind == np.unique(kind)[:, None]
    return members * np.sqrt(tied / (1 - tied + tied * members.sum(1, keepdims=True)))


def kernel_and_prior(described: NoisyKernel, flat: bool = False) -> tuple[NoisyKernel, Prior]:
    """A kernel at the mean of its prior, and that prior. A `flat` one has only the bounds."""
    leaves = jax.tree.leaves(described)
    whole = _joined(leaves)
    scale = (not flat) / whole.deviation / np.sqrt(1 - whole.tied)
    starts = whole.mean + np.stack([0 * whole.rougher, whole.rougher, whole.roughest])
    prior = Prior(whole.mean, scale**2, block_diag(*map(_ties, leaves)) * scale, whole.lower, whole.upper, starts)
    return as_working((jax.tree.map(lambda leaf: leaf.mean, described), prior))


def shared_entries(described: NoisyKernel) -> tuple[int, ...]:
    """The places in `theta` of the hyperparameters that all latents and levels share."""
    return tuple(np.flatnonzero(np.concatenate([one.entries("shared") for one in jax.tree.leaves(described)])).tolist())


def search_cost(described: NoisyKernel) -> float:
    """Of all its entries."""
    return float(sum(one.entries("search_cost").sum() for one in jax.tree.leaves(described)))
