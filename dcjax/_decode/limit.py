"""The field at mesh size zero, by Richardson's rule: finest + factor × (fine − coarse)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcjax._decode.beliefs import Gaussian, Given
from dcjax._decode.branches import Branches, as_branches
from dcjax._decode.decoder import Cells, Decoder
from dcjax._runtime.padding import padded
from dcjax._runtime.trees import pytree, static


@pytree
class Correction:
    """What a study of the levels' differences has found."""

    factor: Float[Array, "*field"]
    doubt: Float[Array, "*field"]
    """The standard deviation of the factor."""
    misfit: Float[Array, "modes *field"]
    """The error that no factor removes."""
    scatter: Float[Array, "*field"]
    """The standard deviation of its part that has no known pattern."""


@pytree
class Limit(Decoder):
    """Its three fields read the same latents and have the same factors, so the errors that they share cancel."""

    finest: Decoder
    fine: Decoder | None
    """The finest field as seen from the coarse mesh, if that is another."""
    coarse: Decoder
    correction: Correction
    mesh_sizes: tuple[float | None, ...] = static()
    order: float | None = static()
    """As the user gave it."""
    findings: tuple[str, ...] = static()

    @property
    def inner_decoders(self) -> list[Decoder]:
        return [self.finest]

    def values_each(self, components: int = 1) -> int:
        fields = (self.finest, self.fine or self.finest, self.coarse)
        return sum(one.values_each(components) + 4 * self.like.size * self.leading.factor_count for one in fields)

    def describe(self) -> list[str]:
        return [*self.finest.describe(), *self.findings]

    def at_level(self, level: int) -> Decoder:
        return self if level == len(self.mesh_sizes) - 1 else self.finest.at_level(level)

    def at_cells(self, cells: Cells, all_levels: bool) -> Decoder:
        fine, coarse = self.fine and self.fine.at_cells(cells, False), self.coarse.at_cells(cells, False)
        correction = jax.tree.map(lambda leaf: leaf[(..., *cells)], self.correction)
        return replace(
            self, finest=self.finest.at_cells(cells, all_levels), fine=fine, coarse=coarse, correction=correction
        )

    def padded(self, ranks: Mapping[str, Sequence[int]]) -> Decoder:
        return Decoder.padded(replace(self, findings=()), ranks)  # Their words change with every refit.

    def encode(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return values

    def gaussian(self, given: Given) -> Gaussian:
        own, rest = (None, None) if given.key is None else jax.random.split(given.key)
        # The limit has no runs, and so no scatter between them.
        beliefs = {name: one._replace(new_run_at=None) for name, one in given.beliefs.items()}
        given, correction = given._replace(beliefs=beliefs, correlated=True, key=rest), self.correction
        factor, doubt, misfit, scatter = correction.factor, correction.doubt, correction.misfit, correction.scatter
        finest = self.finest.gaussian(given)
        fine, coarse = finest if self.fine is None else self.fine.gaussian(given), self.coarse.gaussian(given)
        # A cell that the coarse mesh lacks stays as it is.
        difference = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(fine.mean + coarse.mean), 0, a - b), fine, coarse)
        mean = finest.mean + factor * difference.mean
        factors = padded(finest.factors, len(fine.factors)) + factor * difference.factors
        # The level with the greater independent error holds the other's too.
        excess = difference.independent
        independent = finest.independent + factor**2 * abs(excess) + 2 * factor * jnp.maximum(excess, 0)
        errors = jnp.concatenate([(doubt * difference.mean)[None], misfit, scatter[None][: int(given.summed)]])
        independent += 0 if given.summed else scatter**2
        if own is None:
            return Gaussian(mean, independent, jnp.concatenate([factors, errors]))
        return Gaussian(
            mean + jnp.tensordot(jax.random.normal(own, (len(errors),), mean.dtype), errors, 1), independent, factors
        )

    def branches(self, given: Given) -> Branches:
        return as_branches(self.gaussian(given), given.correlated)
