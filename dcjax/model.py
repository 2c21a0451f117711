"""What a fitted model holds. Every leaf is a float array, so a model can be differentiated as well as traced.

The latents of all levels form one vector `l`, cheapest level first. The field at a level is

    offset + (l · gain) @ basis + what the bases cannot express.
"""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float, Int

from dcjax.config import Config
from dcjax.process import Kernel
from dcjax.schema import Schema


def _static() -> Any:
    return field(metadata={"static": True})


@register_dataclass
@dataclass(frozen=True)
class Bank:
    """The conditioned processes of one level. Each latent is a weighted mixture of candidates."""

    points: Float[Any, "n width"]
    kernels: Kernel
    whiten: Float[Any, "kernels n n"]
    """The posterior variance is the prior's less |whiten @ k|²."""
    noise: Float[Any, "kernels n"]
    slack: Float[Any, "kernels n"]
    """The uncertainty left at inducing points, in whitened form; zero for an exact process."""
    targets: Float[Any, "candidates rank n"]
    """The latents at the points: as observed, or the posterior mean at inducing points."""
    alpha: Float[Any, "candidates rank n"]
    spread: Float[Any, "candidates rank"]
    """Takes a kernel's variance to a latent's."""
    weight: Float[Any, "candidates rank"]
    owner: tuple[tuple[int, ...], ...] = _static()
    """The kernel of each candidate's latents."""
    plain: bool = _static()
    """Whether there is one candidate, with squared exponential kernels alone."""
    double: bool = _static()
    """Whether it was conditioned in float64, so that `alpha` and `whiten` do not survive rounding."""

    @property
    def rank(self) -> int:
        """The number of latents."""
        return len(self.owner[0])


@register_dataclass
@dataclass(frozen=True)
class Record:
    """What `summary` reports of a level."""

    runs: Float[Any, ""]
    rank: Float[Any, ""]
    kept: Float[Any, ""]
    error: Float[Any, ""]
    """Leave-one-out RMSE; infinite where it is unknown."""
    scales: Float[Any, " lower_levels"]
    parents: Float[Any, " lower_levels"]


@register_dataclass
@dataclass(frozen=True)
class Level:
    """One fidelity."""

    bank: Bank
    feed: Float[Array, "lower_latents features"]
    gain: Float[Array, " levels"]
    """The share of each level's residual, up to this one, in this level's field."""
    offset: Float[Array, "*field"]
    dropped: Float[Array, ""]
    unseen: Float[Array, " rank"]
    """The variance outside the basis is `dropped + unseen @ latent variances` times the frame's pattern."""
    record: Record


@register_dataclass
@dataclass(frozen=True)
class Frame:
    """Bases on one mesh, and for each level the pattern of what they miss: a few shapes, and independent cells."""

    basis: Float[Array, "latents *field"]
    shapes: Float[Array, "levels shapes *field"]
    scatter: Float[Array, "levels *field"]
    """The standard deviation of the independent part."""
    lost: Float[Array, "levels *field"]
    """The standard deviation of what no run reduces: in cells that are too small for the basis, or that have gaps."""
    metric: Float[Array, "*field"]
    """The weight of each cell when fields are compared; zero where masked, or held constant."""


@register_dataclass
@dataclass(frozen=True, repr=False)
class Model:
    """A fitted emulator: an immutable pytree. Attributes other than those listed here are internal.

    Attributes:
        config: The settings it was fitted with.
        loss: The negative log likelihood of all latent processes, plus their priors' penalty.
    """

    levels: tuple[Level, ...]
    frames: tuple[Frame, ...]
    """One for all levels if their cells are alike, else one each."""
    knee: Float[Array, " inputs"]
    """Positive for an input that is modelled in its logarithm. See `Box`."""
    centre: Float[Array, " inputs"]
    radius: Float[Array, " inputs"]
    loss: Float[Array, ""]
    steps: Float[Array, ""]
    success: Float[Array, ""]
    varying: tuple[int, ...] = _static()
    config: Config = _static()
    schema: Schema = _static()

    @property
    def iterations(self) -> Int[Array, ""]:
        """The iterations of the joint optimisation."""
        return self.steps.astype(int)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the joint optimisation stopped because it could gain no more."""
        return self.success > 0

    @property
    def left_out(self) -> tuple[int, ...]:
        """The levels that did not help, and that the top level does not use."""
        used = {len(self.levels) - 1}
        for f in reversed(range(len(self.levels))):
            if f in used:
                used |= {g for g, parent in enumerate(self.levels[f].record.parents.tolist()) if parent}
        return tuple(f for f in range(len(self.levels)) if f not in used)

    def __repr__(self) -> str:
        ranks = [level.bank.rank for level in self.levels]
        return f"Model(levels={len(ranks)}, latents={ranks}, field={getattr(self.levels[-1].offset, 'shape', '?')})"


def frame_of(model: Model, level: int) -> Frame:
    """The bases on a level's mesh."""
    return model.frames[level if len(model.frames) > 1 else 0]


def check_model(model: Model, level: int = -1) -> int:
    """The level as an index from zero, once the model and the level are known to be valid."""
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}; pass the result of dcjax.fit or dcjax.load.")
    count = len(model.levels)
    if not isinstance(level, Integral) or not -count <= level < count:
        raise ValueError(f"level is {level!r}; this model has levels 0 to {count - 1}.")
    return int(level) % count


def latent_gain(model: Model, level: int) -> Float[Array, " latents"]:
    """A level's gain, repeated for each latent that it covers."""
    gain = model.levels[level].gain
    return gain[np.repeat(np.arange(len(gain)), [one.bank.rank for one in model.levels[: len(gain)]])]
