"""Weighted sums of a field that is not linear in its latents. They are added up a block of cells at a time."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._decode.beliefs import Beliefs, Gaussian, Given, above_rounding
from dcjax._decode.branches import Branch, Branches, as_branches, moments_of, value_of
from dcjax._decode.decoder import Cells, Decoder, Normals, normal_quantiles
from dcjax._runtime.trees import pytree, static


@pytree
class Readout(Decoder):
    """The sums are taken as Gaussian, with the mean and the covariance that the inner field gives them."""

    inner: Decoder
    weights: Float[Array, "*sums_and_field"]
    """Zero in masked cells."""
    from_level: int = static()
    """Lower levels have other cells, and keep their whole fields."""

    @property
    def like(self) -> Float[Array, "*sums"]:
        zeros: Any = np.zeros(self.weights.shape[: self.weights.ndim - self.inner.like.ndim], self.weights.dtype)
        return zeros

    @property
    def cell_weights(self) -> Float[Array, "*sums"]:
        return jnp.ones_like(self.like)

    def values_each(self, components: int = 1) -> int:
        return self.inner.like.size * self.leading.latents + self.inner.values_each(components)

    @property
    def _rows(self) -> Float[Array, "cells sums"]:
        return self.weights.reshape(-1, self.inner.like.size).T

    def at_level(self, level: int) -> Decoder:
        return Decoder.at_level(self, level) if level >= self.from_level else self.inner.at_level(level)

    def at_cells(self, cells: Cells, all_levels: bool) -> Decoder:
        return replace(self, weights=self.weights[cells])

    def summed(self, weights: Float[Array, "*new_and_sums"], all_levels: bool) -> Decoder:
        return replace(self, weights=jnp.tensordot(weights, self.weights, self.like.ndim))

    def encode(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return values  # Sums say too little of a field, so only whole fields are ever known.

    def gaussian(self, given: Given) -> Gaussian:
        def of_block(branches: list[Branch], rows: Float[Array, "cells sums"]) -> Gaussian:
            field = moments_of(branches)
            return Gaussian(field.mean @ rows, field.independent @ rows**2, field.factors @ rows)

        given = given._replace(correlated=True, summed=True, moments_only=True)
        blocks = self.inner.over_blocks(given, of_block, self._rows)
        mean, independent, factors = (part.sum(0).reshape((*part.shape[1:-1], *self.like.shape)) for part in blocks)
        return Gaussian(mean, above_rounding(independent, mean), factors)

    def branches(self, given: Given) -> Branches:
        return as_branches(self.gaussian(given), given.correlated)

    def quantiles(self, beliefs: Beliefs, normals: Normals, shares: Float[Array, " q"]) -> Float[Array, "m q *sums"]:
        return normal_quantiles(*self.moments(beliefs, normals), shares)

    def draw(self, draws: Beliefs, key: PRNGKeyArray | None = None) -> Float[Array, "*sums"]:
        def of_block(branches: list[Branch], extras: tuple[Array, Array]) -> Float[Array, " sums"]:
            return value_of(branches, extras[0]) @ extras[1]

        white, pick = self.inner.white_noise(key)
        blocks = self.inner.over_blocks(Given(draws, key=pick), of_block, (white.ravel(), self._rows))
        return blocks.sum(0).reshape(self.like.shape)
