"""What goes into a decoder, and what comes out."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._runtime.arrays import summed_products
from dcjax.gp import factorise


class Belief(NamedTuple):
    """What one part's processes say at one input. For several inputs, each entry has one more axis in front.

    A draw is a belief without a covariance.
    """

    latents: Float[Array, " latents"]
    variances: Float[Array, " latents"] | None = None
    """Of each latent, given those below it. They set the truncation error, and None leaves that out."""
    covariance: Float[Array, "latents latents"] | None = None
    root: Float[Array, "latents latents"] | None = None
    """Of the covariance, once `with_roots` has found it."""
    counted: Float[Array, " levels"] | None = None
    """Zero for a level whose truncation error does not count."""
    errors: Float[Array, "levels modes+1"] | None = None
    """Normals that draw the truncation error: for each level's lost cells, then for its modes."""
    new_run_at: Float[Array, " varying"] | None = None
    """The standardised input, if the scatter of a new run counts."""
    beyond: Float[Array, "*field"] | None = None
    """What known fields add outside the bases."""


Beliefs = Mapping[str, Belief]
"""By the names of the parts."""
KnownFields = dict[int, Float[Array, "m *field"]]
"""Fields of lower levels that were really computed at the inputs."""


class Projection(NamedTuple):
    """A level's latents where its field is known: `direct − lower latents @ overlap`."""

    direct: Float[Array, "m rank"]
    overlap: Float[Array, "lower_latents rank"]


class Infer(Protocol):
    """Asks one part's processes, up to a level. `plug_in` passes only the means upward."""

    def __call__(self, part: str, level: int, projections: dict[int, Projection], plug_in: bool = False) -> Belief: ...


class Given(NamedTuple):
    """All that a decoder is told about one input."""

    beliefs: Beliefs
    normals: Float[Array, "components normals"] | None = None
    """For what has no closed form, such as the uncertainty of a map. None leaves that out."""
    key: PRNGKeyArray | None = None
    """Picks one member of a mixture. None keeps them all."""
    correlated: bool = False
    """Whether the correlation between cells is wanted. Otherwise all variance may count as independent."""
    summed: bool = False
    """How lost cells are correlated is unknown. If the field is to be summed they move together, and else apart."""
    moments_only: bool = False
    """Whether the mixture will only be averaged, so that its tails need fewer components."""


class Gaussian(NamedTuple):
    """A field, whose covariance has a diagonal and a low-rank part."""

    mean: Float[Array, "*field"]
    independent: Float[Array, "*field"]
    factors: Float[Array, "factors *field"]

    @property
    def variance(self) -> Float[Array, "*field"]:
        """Of each cell."""
        return self.independent + summed_products(self.factors, self.factors)


def covariance_root(covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """A lower Cholesky factor of a latent covariance, whose entries span many orders of magnitude."""
    info, identity = jnp.finfo(covariance.dtype), jnp.eye(len(covariance), dtype=covariance.dtype)
    scale = jnp.sqrt(jnp.diag(covariance) + info.eps**2)
    return scale[:, None] * factorise(covariance / scale[:, None] / scale[None] + 10 * len(scale) * info.eps * identity)


def with_roots(beliefs: Beliefs) -> Beliefs:
    """For several inputs, one after another: batched factorisations can deadlock a CPU."""
    return {name: one._replace(root=jax.lax.map(covariance_root, one.covariance)) for name, one in beliefs.items()}


def above_rounding(variance: Float[Array, "*shape"], size: Float[Any, "*#shape"]) -> Float[Array, "*shape"]:
    """No mean is better than its own rounding, which shows in float32 when a field varies little for its size."""
    rounding = (jnp.finfo(variance.dtype).eps * jnp.nan_to_num(size) / 2) ** 2
    return jnp.where(variance > 0, jnp.maximum(variance, rounding), variance)
