"""What a level holds on its way through a fit: `LevelData`, then `LevelModel`, then `LevelFit`.

No field is held. One appears as its coordinates in a `Span` (an axis `k`), or as weights on the centred runs of all
levels (an axis `runs`). That axis also counts any derivatives. The axis `n` counts the level's own distinct runs,
and `m` its derivatives.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from dcjax._estimate.processes import Latents, Processes
from dcjax._estimate.repeats import Repeats
from dcjax._fields.blocks import Reader
from dcjax._fields.span import Span
from dcjax._inputs.box import Box
from dcjax._inputs.pairing import Design
from dcjax._model.posterior import Posterior
from dcjax._process.conditioning import LeaveOneOut
from dcjax._runtime.arrays import namespace
from dcjax._runtime.sparse import Sparse
from dcjax.config import Config


class Runs(NamedTuple):
    """The user's runs: paired, and reduced by the first pass over their fields."""

    box: Box
    designs: list[Design]
    readers: list[Reader]
    spans: list[Span]
    """One for all levels, or one each."""


class LowerField(NamedTuple):
    """A lower level's field at this level's inputs: its real run, or else its prediction as a stand-in."""

    partners: Sparse
    lower_runs: Sparse
    stand_ins: Float[Any, "n latents+1"]
    loadings: Float[Any, "latents+1 runs"]

    def at(self, runs: Float[Any, "runs *rest"]) -> Float[Any, "n *rest"]:
        """Its values, given those of all the runs."""
        xp = namespace(self, runs)
        predicted = xp.tensordot(self.stand_ins, xp.tensordot(self.loadings, runs, 1), 1)
        return self.partners @ (self.lower_runs @ runs) + predicted

    def as_weights(self, mixes: Float[Any, "n m"]) -> Float[Any, "runs m"]:
        """Mixtures of its values, as weights on the runs: the transpose of `at`."""
        return self.lower_runs.T @ (self.partners.T @ mixes) + self.loadings.T @ (self.stand_ins.T @ mixes)


class LowerLevels(NamedTuple):
    """The lower levels at this level's inputs."""

    fits: Sequence["LevelFit"]
    latents: Float[Any, "n lower_latents"]
    variances: Float[Any, "n lower_latents"]
    """Zero, except for stand-ins."""
    left_out: Float[Any, "n lower_latents"]
    """The latents as predicted without the run at that input."""
    fields: list[LowerField]
    coordinates: list[Float[Any, "n k"]]
    loadings: list[Float[Any, "lower_latents k"]]
    """What one unit of each latent adds to each lower field."""


class DerivativeData(NamedTuple):
    """A level's derivatives, each of one run along one tangent."""

    runs: Int[Any, " m"]
    tangents: Float[Any, "m varying"]
    chosen: Sparse
    """Takes the rows of all levels to these."""
    coordinates: Float[Any, "m k"]
    lower_latents: Float[Any, "m lower_latents"]
    lower_variances: Float[Any, "m lower_latents"]


class LevelData(NamedTuple):
    """All that is settled before a level is fitted."""

    design: Design
    merge: Sparse
    """Takes the runs of all levels to this one's distinct runs."""
    span: Span
    coordinates: Float[Any, "n k"]
    lower: LowerLevels
    relevance: Float[Any, " inputs"]
    """Each input's share in what moves the levels below. The shares sum to one."""
    repeats: Repeats | None
    box: Box
    config: Config
    derivatives: DerivativeData | None

    @property
    def can_doubt_derivatives(self) -> bool:
        """Whether it has any, and enough runs to tell if they help."""
        return self.derivatives is not None and len(self.coordinates) > 2


class Link(NamedTuple):
    """The posterior of ρ, the scale on each lower field."""

    rho: Float[Any, " lower_levels"]
    covariance: Float[Any, "lower_levels lower_levels"]


class Residual(NamedTuple):
    """The principal components of a level's residual: centred, it is scores · sizes @ directions."""

    scores: Float[Any, "n components"]
    """Each column has about unit variance, or is zero where a component is only rounding."""
    sizes: Float[Any, " components"]
    directions: Float[Any, "components k"]
    rank: int
    """How many of them become latents."""
    duals: Float[Any, "n+m components"]
    """The mixtures of the residuals, and of their derivatives, that give each component's field."""
    out_of_span: Float[Any, "n components"]
    """For each run, the part of its residual that the other runs do not span."""
    derivatives: Float[Any, "m components"] | None = None


class LevelModel(NamedTuple):
    """A level with its basis and its processes, trained or not."""

    data: LevelData
    link: Link
    residual: Residual
    feature_map: Float[Any, "lower_latents features"]
    latents: Latents
    processes: Processes


class LevelFit(NamedTuple):
    """A level that is conditioned on its runs."""

    model: LevelModel
    posterior: Posterior
    loss: Float[Any, ""]
    gain: Float[Any, " levels"]
    offset: Float[Any, " runs"]
    vectors: Float[Any, "rank runs"]
    loadings: Float[Any, "latents runs"]
    """What one unit of each latent, its own or a lower one, adds to its field."""
    loo: LeaveOneOut
    misses: Float[Any, "n k"]
    """Of each run's whole field, with the run left out of every level and of the basis."""
    optimism: Float[Any, "n k"]
    """What leaving it out of the hyperparameters would add."""
    precision: Float[Any, "n n"] | None
    """K⁻¹, averaged over the candidates, with a mean diagonal of one. None for a sparse level."""
    inflation: Float[Any, ""]
    """The factor by which the uncertainty of ρ raises the level's variance."""

    @property
    def loo_errors(self) -> Float[Any, " n"]:
        """The squared lengths of the misses."""
        return (self.misses**2).sum(1)
