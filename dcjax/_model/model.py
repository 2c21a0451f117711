"""What a fitted model holds. Every leaf is a float array, so a model can be differentiated as well as traced.

The latents of all levels form one vector `z`, cheapest level first. The field at a level is

    offset + (z · gain) @ basis vectors + the truncation error, which the vectors cannot express.

That is all of a linear model. Others take one more step to the user's field: a `Transform`, an `Alignment`, or both.
"""

from dataclasses import dataclass, field
from html import escape
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float, Int

from dcjax._fields.transform import IDENTITY, Transform
from dcjax._inputs.box import Box
from dcjax._inputs.tables import input_labels
from dcjax._labels.legend import Legend, bare_legend
from dcjax._meshes.charts import Chart
from dcjax._meshes.grids import Grid
from dcjax._meshes.schema import Schema
from dcjax._model.posterior import Posterior
from dcjax.config import Config, Rank


@dataclass(frozen=True)
class Plan:
    """The discrete choices of a fit. With the numbers of runs, they fix every shape."""

    config: Config
    schema: Schema
    ranks: tuple[int, ...]
    """The most latents at each level."""
    parents: tuple[tuple[bool, ...], ...]
    """For each level, which of the lower ones feed it."""
    shared_basis: bool
    """Whether one `Basis` serves all levels, because their cells are alike."""
    crowded: bool = False
    """Whether crowds of nearly equal runs are thinned."""
    local: bool = False
    """Whether the top level has a local link."""
    transform: Transform = IDENTITY


def planned_rank(latents: int, runs: int, wanted: Rank) -> int:
    """A level keeps its number of latents, unless only its runs held that down."""
    return max(wanted, latents) if isinstance(wanted, int) and latents >= runs - 1 else latents


@register_dataclass
@dataclass(frozen=True)
class Diagnostics:
    """What `summary` reports of a level."""

    runs: Float[Any, ""]
    rank: Float[Any, ""]
    explained: Float[Any, ""]
    """The share of the residual's variance that the latents hold."""
    loo_rmse: Float[Any, ""]
    """The leave-one-out error in the user's units; infinite where it is unknown."""


class LocalLink(NamedTuple):
    """How a level's local link was chosen. The link itself is part of the basis."""

    deviation: Float[Any, ""]
    """Of the prior on a stencil's coefficients; zero where there is no link."""
    weight: Float[Any, ""]
    """Its share in the average with the model that has none."""


NO_LOCAL_LINK = LocalLink(np.float64(0), np.float64(0))


@register_dataclass
@dataclass(frozen=True)
class Noise:
    """How a new run scatters about the mean response in the middle of the box: a few modes, and independent cells."""

    modes: Float[Array, "modes *field"]
    std: Float[Array, "*field"]
    trend: Float[Array, " varying"]
    """The slope of the logarithm of its variance along each input."""


@register_dataclass
@dataclass(frozen=True)
class Level:
    """One fidelity."""

    posterior: Posterior
    feature_map: Float[Array, "lower_latents features"]
    rho: Float[Array, " lower_levels"]
    """The scale on each lower field, as in Kennedy and O'Hagan (2000)."""
    gain: Float[Array, " levels"]
    """The share of each level's residual, up to this one, in this level's field: products of the ρ between them."""
    offset: Float[Array, "*field"]
    error_floor: Float[Array, ""]
    error_slope: Float[Array, " rank"]
    """The truncation error's variance is `error_floor + error_slope @ latent variances` times that in the `Basis`."""
    diagnostics: Diagnostics
    rho_covariance: Float[Array, "lower_levels lower_levels"]
    local: LocalLink
    noise: Noise | None
    """None where no run was repeated."""


@register_dataclass
@dataclass(frozen=True)
class Basis:
    """The principal components on one mesh, and each level's truncation error: a few modes, and independent cells."""

    vectors: Float[Array, "latents *field"]
    error_modes: Float[Array, "levels modes *field"]
    error_std: Float[Array, "levels *field"]
    """The standard deviation of the independent part."""
    irreducible_std: Float[Array, "levels *field"]
    """The part that is the same at every input: in cells that are too small for the basis, or that have gaps."""
    cell_weights: Float[Array, "*field"]
    """The weight of each cell when fields are compared; zero where masked, or held constant."""


@register_dataclass
@dataclass(frozen=True)
class Alignment:
    """A second account of the field, as shapes that a map carries to their places. It is mixed with the plain one."""

    shapes: "Model"
    """Of the aligned fields, on `grids`."""
    motion: "Model"
    """Of the map's shifts."""
    places: tuple[Float[Any, "axes *field"], ...]
    """For each level, the chart's coordinates of its cells."""
    held: tuple[Float[Array, "*field"], ...]
    """For each level, one where a boundary condition fixes the value."""
    weight: Float[Array, ""]
    """Its share in the mixture."""
    plain_rmse: Float[Array, ""]
    """The top level's leave-one-out error without it."""
    chart: Chart = field(metadata={"static": True})
    grids: tuple[Grid, ...] = field(metadata={"static": True})
    alone: bool = field(metadata={"static": True})
    """Whether the weight is one."""


@register_dataclass
@dataclass(frozen=True, repr=False)
class Model:
    """A fitted emulator: an immutable pytree. Attributes other than those listed here are internal.

    Attributes:
        loss: The negative log likelihood of all latent processes of all candidates, plus their priors' penalty.
    """

    levels: tuple[Level, ...]
    bases: tuple[Basis, ...]
    box: Box
    loss: Float[Array, ""]
    steps: Float[Array, ""]
    success: Float[Array, ""]
    plan: Plan = field(metadata={"static": True})
    alignment: Alignment | None = None
    readout: Float[Array, "*sums_and_field"] | None = None
    """The weights of a `functional`, where they cannot be folded into the bases."""

    @property
    def config(self) -> Config:
        """The settings it was fitted with."""
        return self.plan.config

    @property
    def iterations(self) -> Int[Array, ""]:
        """The iterations of the joint optimisation."""
        return self.steps.astype(int)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the joint optimisation stopped because it could gain no more, or had nothing to train."""
        return self.success > 0

    @property
    def left_out(self) -> tuple[int, ...]:
        """The levels that did not help, and that the top level does not use."""
        used = set().union(*map(used_levels, parts_of(self).values()))
        return tuple(f for f in range(len(self.levels)) if f not in used)

    def __repr__(self) -> str:
        ranks = [level.posterior.rank for level in self.levels]
        shape = field_shape(self) if hasattr(self.levels[-1].offset, "shape") else "?"
        return f"Model(levels={len(ranks)}, latents={ranks}, field={shape})"

    def _repr_html_(self) -> str | None:
        """A notebook shows the summary, unless this is a stack of models or a gradient."""
        import dcjax  # The summary predicts, so it lies in a later folder.

        is_one = getattr(self.loss, "shape", None) == () and bool(self.levels[-1].diagnostics.runs >= 1)
        return f"<pre>{escape(dcjax.summary(self))}</pre>" if is_one else None


def used_levels(model: Model) -> set[int]:
    """The top level, and those that feed its latents, directly or not."""
    used = {len(model.levels) - 1}
    for f in reversed(range(len(model.levels))):
        if f in used:
            used |= {g for g, parent in enumerate(model.plan.parents[f]) if parent}
    return used


def is_linear(model: Model) -> bool:
    """Whether the user's field is linear in the latents, so that its moments follow from theirs."""
    return model.alignment is None and model.plan.transform.is_identity and model.readout is None


def parts_of(model: Model) -> dict[str, Model]:
    """The models whose latents make the field. Of `plain`, which is the model itself, only the linear part is meant."""
    if model.alignment is None:
        return {"plain": model}
    aligned = {"shapes": model.alignment.shapes, "motion": model.alignment.motion}
    return aligned if model.alignment.alone else {"plain": model, **aligned}


def leading_part(model: Model) -> Model:
    """Of the plain model and the aligned shapes, the one with the greater weight."""
    return model if model.alignment is None or model.alignment.weight < 0.5 else model.alignment.shapes


def readout_of(model: Model, level: int) -> Float[Array, "*sums_and_field"] | None:
    """Like any view, a readout applies to the levels on the top one's mesh."""
    return model.readout if model.plan.schema.one_mesh or level in (-1, len(model.levels) - 1) else None


def field_shape(model: Model, level: int = -1) -> tuple[int, ...]:
    """The shape of one prediction."""
    offset, readout = model.levels[level].offset, readout_of(model, level)
    return offset.shape if readout is None else readout.shape[: readout.ndim - offset.ndim]


def legend_for(model: Model, level: int = -1) -> Legend:
    """What the cells of one prediction mean."""
    schema = model.plan.schema
    axes = () if schema.view else schema.meshes[level].axes
    return schema.legends[level] or bare_legend(field_shape(model, level), schema.fields[level], axes)


def input_names(model: Model) -> tuple[str, ...]:
    """Those of the table that the model was fitted to, or else their numbers."""
    return input_labels(model.plan.schema.inputs) or tuple(f"input {i}" for i in range(len(model.box.centre)))


def basis_of(model: Model, level: int) -> Basis:
    """The basis on a level's mesh."""
    return model.bases[0 if model.plan.shared_basis else level]


def check_model(model: Model, level: int = -1) -> int:
    """The level as an index from zero, once the model and the level are known to be valid."""
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}; pass the result of dcjax.fit or dcjax.load.")
    count = len(model.levels)
    if not isinstance(level, Integral) or not -count <= level < count:
        raise ValueError(f"level is {level!r}; this model has levels 0 to {count - 1}.")
    return int(level) % count


def latent_gain(model: Model, level: int) -> Float[Any, " latents"]:
    """A level's gain, repeated for each latent that it covers."""
    gain = model.levels[level].gain
    return gain[np.repeat(np.arange(len(gain)), [one.posterior.rank for one in model.levels[: len(gain)]])]
