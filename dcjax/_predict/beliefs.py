"""What the processes of one linear model believe at an input, and the Gaussian field that follows from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcjax._model.model import Model, basis_of, latent_gain
from dcjax._predict.fields import combine, mean_field
from dcjax._predict.latents import LatentMoments, covariance_root
from dcjax._runtime.arrays import summed_products


class Belief(NamedTuple):
    """For several inputs, each entry has one more axis in front."""

    latents: Float[Array, " latents"]
    root: Float[Array, "latents latents"]
    """Of their covariance."""
    truncation: Float[Array, " levels"]
    """The standard deviation of each level's truncation error, in units of its patterns."""
    irreducible: Float[Array, " levels"]
    """Likewise for the part that is the same at every input."""
    noise: Float[Array, ""] | None = None
    """Likewise for the scatter of a new run."""
    beyond: Float[Array, "*field"] | None = None
    """What known fields add outside the bases."""


class Gaussian(NamedTuple):
    """A field, whose covariance has a diagonal and a low-rank part."""

    mean: Float[Array, "*field"]
    independent: Float[Array, "*field"]
    factors: Float[Array, "factors *field"]

    @property
    def variance(self) -> Float[Array, "*field"]:
        """Of each cell."""
        return self.independent + summed_products(self.factors, self.factors)


def belief_from(latent: LatentMoments, counted: Any = True) -> Belief:
    """For several inputs, with the truncation errors of the levels that are `counted`."""
    shares = jnp.broadcast_to(jnp.asarray(counted, latent.truncation.dtype), latent.truncation.shape)
    return Belief(
        latent.mean, jax.lax.map(covariance_root, latent.covariance), jnp.sqrt(latent.truncation) * shares, shares
    )


def _scaled(sizes: Float[Array, " levels"], patterns: Float[Array, "more_levels ..."]) -> Float[Array, "levels ..."]:
    return jax.vmap(jnp.multiply)(sizes, patterns[: len(sizes)])


def gaussian_field(model: Model, level: int, belief: Belief, summed: bool = False) -> Gaussian:
    """The field at one input.

    How lost cells are correlated is unknown. If the field is to be `summed` they move together, and otherwise apart.
    """
    basis, gain, noise = basis_of(model, level), model.levels[level].gain, model.levels[level].noise
    mean = mean_field(model, level, belief.latents[None])[0] + (0 if belief.beyond is None else belief.beyond)
    factors = [
        combine(belief.root.T * latent_gain(model, level)[None], basis.vectors),
        _scaled(belief.truncation * gain, basis.error_modes).reshape(-1, *mean.shape),
    ]
    apart = [_scaled(belief.truncation * gain, basis.error_std)]
    (factors if summed else apart).append(_scaled(belief.irreducible * gain, basis.irreducible_std))
    if belief.noise is not None and noise is not None:
        factors.append(belief.noise * noise.modes)
        apart.append(belief.noise * noise.std[None])
    deviations = jnp.concatenate(apart)
    return Gaussian(mean, summed_products(deviations, deviations), jnp.concatenate(factors))
