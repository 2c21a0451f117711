"""The questions that every decoder answers.

A new decoder says what it wraps and gives its `branches`. The other answers follow from those, and it may replace any
that it has a closed form for. Each is about the decoder's highest level; `at_level` gives a lower one.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._decode.beliefs import Belief, Beliefs, Gaussian, Given, Infer, KnownFields, above_rounding, with_roots
from dcjax._decode.branches import Branch, Branches, as_fields, moments_of, over_blocks, quantile_of, value_of
from dcjax._runtime.arrays import root
from dcjax._runtime.loops import for_rows, in_batches

Cells = tuple[Array, ...]
"""An index array for each axis of the field."""
Normals = Float[Array, "*m components normals"]


class Decoder:
    """Takes the latents of some parts of a model to a field."""

    # What it is made of.

    @property
    def inner_decoders(self) -> list["Decoder"]:
        """Those of its fields that take part. The first has the cells that it has."""
        own: Any = self
        return [value for field in fields(own) if isinstance(value := getattr(self, field.name), Decoder)]

    def map(self, change: Callable[["Decoder"], "Decoder"]) -> Self:
        """With a change to each decoder among its fields."""
        own: Any = self
        values = {field.name: getattr(self, field.name) for field in fields(own)}
        return replace(own, **{name: change(value) for name, value in values.items() if isinstance(value, Decoder)})

    def nodes(self) -> Iterator["Decoder"]:
        """Itself and all that it holds, even where that has no weight."""
        yield self
        for child in jax.tree.leaves(self, lambda node: node is not self and isinstance(node, Decoder)):
            yield from child.nodes() if isinstance(child, Decoder) else ()

    @property
    def bases(self) -> list[Any]:
        """The `Basis` of each part that it reads."""
        return [basis for inner in self.inner_decoders for basis in inner.bases]

    @property
    def leading(self) -> Any:
        """The one that has most say in the field."""
        return self.inner_decoders[0].leading

    @property
    def like(self) -> Float[Array, "*field"]:
        """An array with the field's shape and sharding, and with NaN where it is masked."""
        return self.inner_decoders[0].like

    @property
    def cell_weights(self) -> Float[Array, "*field"]:
        """Factors that give every quantity about the same spread."""
        return self.inner_decoders[0].cell_weights

    @property
    def normals_needed(self) -> int:
        """For each component, in `Given.normals`."""
        return max(inner.normals_needed for inner in self.inner_decoders)

    def values_each(self, components: int = 1) -> int:
        """About how many values one input needs."""
        own = sum(inner.values_each(components) for inner in self.inner_decoders)
        return max(own, self.like.size * sum(basis.latents for basis in self.bases))

    def describe(self) -> list[str]:
        """Sentences for `summary`."""
        return [line for inner in self.inner_decoders for line in inner.describe()]

    # Restrictions.

    def at_level(self, level: int) -> "Decoder":
        """The decoder of a lower fidelity."""
        return self.map(lambda inner: inner.at_level(level))

    def at_cells(self, cells: Cells, all_levels: bool) -> "Decoder":
        """The decoder of some cells. Unless `all_levels` share the cells, the lower ones keep their whole fields."""
        raise NotImplementedError(f"{type(self).__name__} cannot be probed; give it the method `at_cells`.")

    def padded(self, ranks: Mapping[str, Sequence[int]]) -> "Decoder":
        """For the top level alone, with further latents that change nothing, so that each part has these ranks."""
        return self.map(lambda inner: inner.padded(ranks))

    def summed(self, weights: Float[Array, "*sums_and_field"], all_levels: bool) -> "Decoder | None":
        """The decoder of weighted sums of the cells, if it has one without a `Readout`."""
        return None

    # The field's distribution.

    def encode(self, values: Float[Array, "*shape"]) -> Float[Array, "..."]:
        """Known fields, as its inner decoders would give them."""
        raise NotImplementedError(f"{type(self).__name__} takes no known fields; give it the method `encode`.")

    def beliefs(self, infer: Infer, known: KnownFields) -> Beliefs:
        """What its parts believe at several inputs, once they are told of the known fields."""
        known = {level: self.encode(fields) for level, fields in known.items()}
        return {name: one for inner in self.inner_decoders for name, one in inner.beliefs(infer, known).items()}

    def branches(self, given: Given) -> Branches:
        """The field at one input, as a mixture."""
        raise NotImplementedError

    def confined(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Averages of fields, with any rounding beyond the field's limits undone."""
        return values

    def over_blocks(self, given: Given, summarise: Callable[[list[Branch], Any], Any], extras: Any = None) -> Any:
        """A summary of the `branches` in each block of cells."""
        return over_blocks(self.branches(given), 1 if given.normals is None else len(given.normals), summarise, extras)

    def gaussian(self, given: Given) -> Gaussian:
        """The Gaussian with the field's mean and covariance at one input."""
        blocks = self.over_blocks(given._replace(moments_only=True), lambda branches, _: moments_of(branches))
        mean, independent, factors = (as_fields(part, self.like) for part in blocks)
        return Gaussian(self.confined(mean), above_rounding(independent, mean), factors)

    def moments(self, beliefs: Beliefs, normals: Normals) -> tuple[Float[Array, "m *field"], Float[Array, "m *field"]]:
        """The mean and the variance at several inputs, which may each have their own normals."""

        def at_input(given: Given) -> tuple[Array, Array]:
            field = self.gaussian(given)
            return field.mean, field.variance

        return self._at_each(at_input, beliefs, normals)

    def quantiles(self, beliefs: Beliefs, normals: Normals, shares: Float[Array, " q"]) -> Float[Array, "m q *field"]:
        """Of each cell, at several inputs."""

        def of_block(branches: list[Branch], _: None) -> Float[Array, "q cells"]:
            return jnp.stack([quantile_of(branches, share) for share in shares])

        return self._at_each(lambda given: as_fields(self.over_blocks(given, of_block), self.like), beliefs, normals)

    def _at_each(self, function: Callable[[Given], Any], beliefs: Beliefs, normals: Normals) -> Any:
        def at_input(row: tuple[Beliefs, Array | None]) -> Any:
            return function(Given(row[0], normals if row[1] is None else row[1]))

        rows = with_roots(beliefs), normals if normals.ndim == 3 else None
        return in_batches(for_rows(at_input), rows, self.values_each(normals.shape[-2]))

    def draw(self, draws: Beliefs, key: PRNGKeyArray | None = None) -> Float[Array, "*field"]:
        """The field of drawn latents at one input. The key draws all else, and None leaves that at its mean."""
        white, pick = self.white_noise(key)
        blocks = self.over_blocks(Given(draws, key=pick), value_of, white.ravel())
        return self.confined(as_fields(blocks, self.like))

    def white_noise(self, key: PRNGKeyArray | None) -> tuple[Float[Array, "*field"], PRNGKeyArray | None]:
        """A normal for each cell, and a key for the rest of a draw."""
        if key is None:
            return jnp.zeros_like(self.like), None
        own, rest = jax.random.split(key)
        return jax.random.normal(own, self.like.shape, self.like.dtype), rest

    def draws(self, draws: Beliefs, key: PRNGKeyArray | None = None) -> Float[Array, "m *field"]:
        """`draw` at several inputs, with the same key at each."""
        return in_batches(jax.vmap(lambda one: self.draw(one, key)), draws, self.values_each())

    # Statistics over the inputs. They are taken of coordinates in which the field is linear: by default, its cells.

    @property
    def coordinate_count(self) -> int:
        """For one field."""
        return self.like.size

    def coordinates(self, draws: Beliefs, key: PRNGKeyArray | None = None) -> Float[Array, "m *coordinates"]:
        """Of the `draws`."""
        return self.draws(draws, key)

    def expected(self, beliefs: Beliefs, normals: Normals) -> tuple[Float[Array, "m *coordinates"], Any]:
        """The coordinates of the mean at several inputs, and its uncertainty, as a pytree that can be averaged."""
        return self.moments(beliefs, normals)

    def pooled(self, mean: Float[Array, "*coordinates"], uncertainty: Any) -> tuple[Array, Array]:
        """The mean field and the mean variance, from the averages of what is `expected`."""
        return self.confined(mean), uncertainty

    def products(self, a: Float[Array, "s *coordinates"], b: Float[Array, "s *coordinates"]) -> Float[Array, "*form"]:
        """A form, which stands for the sum of the products of two sets of fields in each cell."""
        return (a * b).sum(0)

    def in_cells(self, forms: Float[Array, "k *form"], summarise: Callable[[Float[Array, "k ..."]], Any]) -> Any:
        """A function of the forms' values that treats each cell alone. Masked cells are NaN."""
        return jax.tree.map(lambda part: jnp.where(jnp.isnan(self.like), jnp.nan, part), summarise(forms))

    def totals(self, forms: Float[Array, "k *form"], weights: Float[Array, "*field"]) -> Float[Array, " k"]:
        """The sums of the forms' values over the cells, whose fields are first multiplied by the weights."""
        return jnp.tensordot(jnp.nan_to_num(forms), weights**2, weights.ndim)

    def gram(self, part: str, draws: Beliefs, weights: Float[Array, "*field"]) -> Float[Array, "#m latents latents"]:
        """At several inputs, the inner products of the weighted field's derivatives by one part's latents."""

        def at_input(own: Beliefs) -> Array:
            def field(latents: Array) -> Array:
                return jnp.nan_to_num(self.draw({**own, part: Belief(latents)}) * weights).ravel()

            jacobian = jax.jacfwd(field)(own[part].latents)
            return jacobian.T @ jacobian

        return jax.lax.map(at_input, draws)

    def lost_share(self) -> Float[Array, "*field"]:
        """The share of each cell's variation of which the latents can say nothing, where that is known."""
        return jnp.zeros_like(self.like)


def normal_quantiles(mean: Float[Array, "m *field"], variance: Array, shares: Float[Array, " q"]) -> Array:
    """`Decoder.quantiles` for a Gaussian field."""
    return mean[:, None] + ndtri(shares).reshape(-1, *[1] * (mean.ndim - 1)) * root(variance)[:, None]
