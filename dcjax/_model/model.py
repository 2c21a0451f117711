"""What a fitted model holds: processes that give latents, and a decoder that takes those to the field.

Every leaf is a float array, so a model can be differentiated as well as traced.
"""

from dataclasses import dataclass, replace
from html import escape
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcjax._decode.basis import Basis
from dcjax._decode.decoder import Decoder
from dcjax._fields.transform import IDENTITY, Transform
from dcjax._geometry.bodies import Body
from dcjax._inputs.box import Box
from dcjax._inputs.kinds import Label
from dcjax._inputs.tables import input_labels
from dcjax._labels.legend import Legend, bare_legend
from dcjax._meshes.schema import Schema
from dcjax._model.posterior import Posterior
from dcjax._runtime.trees import pytree, static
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
    """Whether one `Frame` serves all levels, because their cells are alike."""
    crowded: bool = False
    """Whether crowds of nearly equal runs are thinned."""
    local: bool = False
    """Whether the top level has a local link."""
    transform: Transform = IDENTITY
    """What is done to the runs as they are read."""


def planned_rank(latents: int, runs: int, wanted: Rank) -> int:
    """A level keeps its number of latents, unless only its runs held that down."""
    return max(wanted, latents) if isinstance(wanted, int) and latents >= runs - 1 else latents


@pytree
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
    error_ratio: Float[Any, ""]
    """The leave-one-out error of that average, over the error without a link."""


NO_LOCAL_LINK = LocalLink(np.float64(0), np.float64(0), np.float64(1))


@pytree
class Level:
    """The processes of one fidelity, and how they are linked to those below."""

    posterior: Posterior
    feature_map: Float[Array, "lower_latents features"]
    rho: Float[Array, " lower_levels"]
    """The scale on each lower field, as in Kennedy and O'Hagan (2000)."""
    rho_covariance: Float[Array, "lower_levels lower_levels"]
    local: LocalLink
    diagnostics: Diagnostics


@pytree
class Part:
    """The processes of one linear model. Every model has a `plain` one, of the runs as they lie on their meshes."""

    levels: tuple[Level, ...]
    plan: Plan = static()

    @property
    def used_levels(self) -> set[int]:
        """The top level, and those that feed its latents, directly or not."""
        used = {len(self.levels) - 1}
        for f in reversed(range(len(self.levels))):
            if f in used:
                used |= {g for g, parent in enumerate(self.plan.parents[f]) if parent}
        return used


@pytree
class Ending:
    """Of the plain part's training."""

    loss: Float[Any, ""]
    steps: Float[Any, ""]
    success: Float[Any, ""]


@pytree
class Geometry:
    """How the shape changes with the inputs."""

    nodes: Basis
    """Of the positions of the reference's nodes."""
    bodies: tuple[Body | None, ...] = static()
    """Each level's reference, or None for a level whose runs share one mesh."""


@pytree
class Model:
    """A fitted emulator: an immutable pytree. Attributes other than those listed here are internal."""

    parts: dict[str, Part]
    decoder: Decoder
    box: Box
    ending: Ending
    geometry: Geometry | None = None

    @property
    def levels(self) -> tuple[Level, ...]:
        """Of the plain part."""
        return self.parts["plain"].levels

    @property
    def plan(self) -> Plan:
        """Of the plain part, whose schema describes the user's fields."""
        return self.parts["plain"].plan

    @property
    def config(self) -> Config:
        """The settings it was fitted with."""
        return self.plan.config

    @property
    def loss(self) -> Float[Array, ""]:
        """The negative log likelihood of all latent processes of all candidates, plus their priors' penalty."""
        return self.ending.loss

    @property
    def iterations(self) -> Int[Array, ""]:
        """The iterations of the joint optimisation."""
        return self.ending.steps.astype(int)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the joint optimisation stopped because it could gain no more, or had nothing to train."""
        return self.ending.success > 0

    @property
    def left_out(self) -> tuple[int, ...]:
        """The levels that did not help, and that the top level does not use."""
        used = set().union(*(self.parts[basis.part].used_levels for basis in self.decoder.bases))
        return tuple(f for f in range(len(self.levels)) if f not in used)

    @property
    def categories(self) -> dict[str | int, dict[Label, float]]:
        """For each input that is a category, by its name or else its number, the code of each label.

        The codes stand for the labels wherever inputs must be numbers: under `jit`, and in a quantity's `x`.
        """
        names = self.plan.schema.inputs
        keys = input_labels(names) or range(len(names.kinds))
        return {keys[k]: dict(zip(one.labels, one.codes.tolist(), strict=True)) for k, one in names.categories.items()}

    def __repr__(self) -> str:
        ranks = [level.posterior.rank for level in self.levels]
        shape = field_shape(self) if hasattr(self.loss, "shape") else "?"
        return f"Model(levels={len(ranks)}, latents={ranks}, field={shape})"

    def _repr_html_(self) -> str | None:
        """A notebook shows the summary, unless this is a stack of models or a gradient."""
        import dcjax  # The summary predicts, so it lies in a later folder.

        is_one = getattr(self.loss, "shape", None) == () and bool(self.levels[-1].diagnostics.runs >= 1)
        return f"<pre>{escape(dcjax.summary(self))}</pre>" if is_one else None


def with_plain(model: Model, **changes: Any) -> Model:
    """With new `levels` or a new `plan` for the plain part."""
    return replace(model, parts=model.parts | {"plain": replace(model.parts["plain"], **changes)})


def field_shape(model: Model, level: int = -1) -> tuple[int, ...]:
    """The shape of one prediction."""
    return model.decoder.at_level(level % len(model.levels)).like.shape


def legend_for(model: Model, level: int = -1) -> Legend:
    """What the cells of one prediction mean."""
    schema = model.plan.schema
    axes = () if schema.view else schema.meshes[level].axes
    return schema.legends[level] or bare_legend(field_shape(model, level), schema.fields[level], axes)


def moving_body(model: Model, level: int) -> Body | None:
    """The level's reference, if its shape changes with the inputs."""
    return model.geometry.bodies[level] if model.geometry else None


def input_names(model: Model) -> tuple[str, ...]:
    """Those of the table that the model was fitted to, or else their numbers."""
    return input_labels(model.plan.schema.inputs) or tuple(f"input {i}" for i in range(len(model.box.centre)))


def check_model(model: Model, level: int = -1) -> int:
    """The level as an index from zero, once the model and the level are known to be valid."""
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}; pass the result of dcjax.fit or dcjax.load.")
    count = len(model.levels)
    if not isinstance(level, Integral) or not -count <= level < count:
        raise ValueError(f"level is {level!r}; this model has levels 0 to {count - 1}.")
    return int(level) % count


def require_one(model: Model, verb: str) -> None:
    """It raises for a stack of models, such as `vmap` gives."""
    if np.ndim(model.box.centre) != 1:
        raise ValueError(f"model is a stack of models; {verb} them one at a time.")
