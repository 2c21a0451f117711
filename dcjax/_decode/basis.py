"""The linear decoder. With the latents of all levels in one vector z, cheapest level first, the field is

    offset + (z · gain) @ basis vectors + the truncation error, which the vectors cannot express.

Every question has a closed form here, and statistics over the inputs need only the latents.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dcjax._decode.beliefs import Belief, Beliefs, Gaussian, Given, Infer, KnownFields, Projection, above_rounding
from dcjax._decode.branches import Branches, as_branches
from dcjax._decode.decoder import Cells, Decoder, Normals, normal_quantiles
from dcjax._decode.patterns import Frame, Layer
from dcjax._decode.products import are_few, combine, inner_products, quadratic_forms
from dcjax._runtime.arrays import namespace, root, summed_products, unit_of
from dcjax._runtime.padding import padded
from dcjax._runtime.trees import pytree, rows_of, static

# Few enough that the products of their basis vectors stay in the cache.
CELLS_AT_ONCE = 512


@pytree
class Basis(Decoder):
    """Of one part of a model."""

    layers: tuple[Layer, ...]
    frames: tuple[Frame, ...]
    """One for all levels, or one each."""
    one_mesh: bool = static()
    """Whether a cell is the same place at every level."""
    part: str = static(default="plain")

    @property
    def frame(self) -> Frame:
        """The one on the highest level's mesh."""
        return self.frames[-1]

    @property
    def ranks(self) -> list[int]:
        """The number of latents at each level."""
        return [layer.error_slope.shape[-1] for layer in self.layers]

    @property
    def latents(self) -> int:
        """Their sum."""
        return sum(self.ranks)

    @property
    def gain(self) -> Float[Array, " latents"]:
        """Of each latent."""
        return self.layers[-1].gain[np.repeat(np.arange(len(self.layers)), self.ranks)]

    @property
    def bases(self) -> list["Basis"]:
        return [self]

    @property
    def leading(self) -> "Basis":
        return self

    @property
    def like(self) -> Float[Array, "*field"]:
        return self.layers[-1].offset

    @property
    def cell_weights(self) -> Float[Array, "*field"]:
        return self.frame.cell_weights

    @property
    def normals_needed(self) -> int:
        return 0

    def values_each(self, components: int = 1) -> int:
        # Its arrays are no larger than its results, which are checked against the memory.
        return self.latents**2

    # Restrictions.

    def at_level(self, level: int) -> "Basis":
        return replace(self, layers=self.layers[: level + 1], frames=self.frames[: level + 1])

    def among(self, highest: "Basis") -> "Basis":
        """This field of a lower level, as one that reads all the latents of the highest and has the same factors."""
        levels, own, top = len(highest.layers), self.layers[-1], highest.layers[-1]
        errors = {
            name: padded(getattr(self.frame, name), levels) for name in ("error_modes", "error_std", "irreducible_std")
        }
        frame = replace(self.frame, vectors=padded(self.frame.vectors, highest.latents), **errors)
        top = replace(top, offset=own.offset, gain=padded(own.gain, levels), noise=None)
        return replace(self, layers=(*highest.layers[:-1], top), frames=(frame,))

    def padded(self, ranks: Mapping[str, Sequence[int]]) -> "Basis":
        sizes = ranks[self.part]
        pairs = zip(self.layers, sizes, strict=True)
        layers = tuple(replace(layer, error_slope=padded(layer.error_slope, size)) for layer, size in pairs)
        blocks = namespace(self.frame).split(self.frame.vectors[: self.latents], np.cumsum(self.ranks[:-1], dtype=int))
        vectors = namespace(self.frame).concatenate(list(map(padded, blocks, sizes)))
        return replace(self, layers=layers, frames=(replace(self.frame, vectors=vectors),))

    def _changed(self, all_levels: bool, of_field: Callable, of_std: Callable, of_frame: Callable) -> "Basis":
        """With a linear map applied to its fields. `of_std` is for independent cells."""

        def of_layer(layer: Layer) -> Layer:
            noise = layer.noise and replace(layer.noise, modes=of_field(layer.noise.modes), std=of_std(layer.noise.std))
            return replace(layer, offset=of_field(layer.offset), noise=noise)

        first = 0 if all_levels else -1
        layers = (*self.layers[:first], *map(of_layer, self.layers[first:]))
        return replace(self, layers=layers, frames=(*self.frames[:first], *map(of_frame, self.frames[first:])))

    def _selected(self, select: Callable[[Array], Array], all_levels: bool = False) -> "Basis":
        return self._changed(all_levels, select, select, partial(jax.tree.map, select))

    def at_cells(self, cells: Cells, all_levels: bool) -> "Basis":
        return self._selected(lambda rows: rows[(..., *cells)], all_levels)

    def summed(self, weights: Float[Array, "*sums_and_field"], all_levels: bool) -> "Basis":
        axes = list(range(-self.like.ndim, 0))

        def apply(rows: Array, weights: Array = weights) -> Array:
            return jnp.tensordot(jnp.nan_to_num(rows), weights, (axes, axes))

        def independent(std: Array) -> Array:
            unit = unit_of(std)
            return unit * jnp.sqrt(apply((std / unit) ** 2, weights**2))

        def of_frame(frame: Frame) -> Frame:
            scatter = independent(frame.error_std)
            # How lost cells are correlated is unknown, so they count at their worst.
            lost = apply(frame.irreducible_std, abs(weights))
            return Frame(apply(frame.vectors), apply(frame.error_modes), scatter, lost, jnp.ones_like(scatter[0]))

        return self._changed(all_levels, apply, independent, of_frame)

    def _in_blocks(self, function: Callable[["Basis"], Any]) -> Any:
        """A function that treats each cell alone. On a lone CPU it takes blocks of them, which stay in the cache."""
        shape, cells, size = self.like.shape, self.like.size, CELLS_AT_ONCE
        if cells <= size or jax.device_count() > 1 or jax.default_backend() != "cpu":
            return function(self)
        flat = self._selected(lambda rows: rows.reshape(*rows.shape[: rows.ndim - len(shape)], cells))

        @jax.jit
        def of_block(start: Array) -> Any:
            return function(flat._selected(lambda rows: jax.lax.dynamic_slice_in_dim(rows, start, size, axis=-1)))

        def fill(whole: Any, start: Array) -> tuple[Any, None]:
            update = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=-1)
            return jax.tree.map(update, whole, of_block(start)), None

        # The last block overlaps the one before it.
        starts = jnp.asarray(np.minimum(np.arange(0, cells, size), cells - size))
        block = jax.eval_shape(of_block, starts[0])
        empty = jax.tree.map(lambda one: jnp.zeros((*one.shape[:-1], cells), one.dtype), block)
        return jax.tree.map(lambda part: part.reshape(*part.shape[:-1], *shape), jax.lax.scan(fill, empty, starts)[0])

    # Known fields.

    def projections(self, known: KnownFields) -> dict[int, Projection]:
        """Each known level's latents: the projection of its field, less the lower levels' part, on its own basis."""
        found = {}
        for f, values in known.items():
            own = self.at_level(f)
            start, unit = own.latents - own.ranks[-1], unit_of(own.frame.vectors)
            rows = own.frame.vectors[: own.latents] / unit
            overlap = inner_products(rows, rows[start:], own.cell_weights) * own.gain[:, None]
            lengths = jnp.where(jnp.diag(overlap[start:]) > 0, jnp.diag(overlap[start:]), jnp.inf)
            direct = inner_products(jnp.nan_to_num(values - own.like) / unit, rows[start:], own.cell_weights)
            found[f] = Projection(direct / lengths, overlap[:start] / lengths)
        return found

    def beliefs(self, infer: Infer, known: KnownFields) -> Beliefs:
        top = len(self.layers) - 1
        belief, beyond = infer(self.part, top, self.projections(known)), dict[int, Array]()
        if not (known and self.one_mesh):  # What lies beyond a basis can be carried up only on one mesh.
            return {self.part: belief}

        def carried(own: Basis) -> Any:
            # A cell that a level holds constant stays so.
            return sum(jnp.where(own.cell_weights > 0, own.layers[-1].gain[g] * part, 0) for g, part in beyond.items())

        for f in sorted(known):
            own = self.at_level(f)
            beyond[f] = jnp.nan_to_num(known[f] - own.mean_field(belief.latents[:, : own.latents]) - carried(own))
        counted = jnp.ones_like(belief.latents[:, :1]) * np.array([f not in known for f in range(top + 1)])
        return {self.part: belief._replace(counted=counted, beyond=carried(self))}

    # The field's distribution.

    def mean_field(self, latents: Float[Array, "m latents"]) -> Float[Array, "m *field"]:
        """The field of these latents."""
        weights, count = latents * self.gain, latents.shape[0]
        if isinstance(count, int) and count > 2 * len(self.frame.vectors):
            # Adding the offset would copy the result, which is larger than a copy of the basis.
            rows = jnp.concatenate([self.frame.vectors[: self.latents], self.like[None]])
            return combine(jnp.hstack([weights, jnp.ones_like(weights[:, :1])]), rows)
        return combine(weights, self.frame.vectors) + self.like[None]

    def _error_sizes(self, belief: Belief) -> tuple[Float[Array, "*m levels"], Float[Array, "*m levels"]]:
        """The factors on each level's truncation error, and on its part that is the same at every input."""
        parts = jnp.split(jnp.asarray(belief.variances), np.cumsum(self.ranks[:-1], dtype=int), axis=-1)
        growth = [layer.error_floor + own @ layer.error_slope for layer, own in zip(self.layers, parts, strict=True)]
        deviations = root(jnp.stack(growth, axis=-1))
        shares = self.layers[-1].gain * (jnp.ones_like(deviations) if belief.counted is None else belief.counted)
        return deviations * shares, shares

    def _scatter_size(self, belief: Belief) -> Float[Array, "*m"] | None:
        """The deviation of a new run, over that in the middle of the box. The trend stops at the box."""
        if (noise := self.layers[-1].noise) is None or belief.new_run_at is None:
            return None
        return jnp.exp(belief.new_run_at.clip(-1, 1) @ noise.trend / 2)

    def _truncation_variance(self, sizes: Float[Array, "m levels"], shares: Float[Array, "m levels"]) -> Array:
        modes = self.frame.error_modes.swapaxes(0, 1)
        patterns = summed_products(modes, modes) + self.frame.error_std**2
        return combine(sizes**2, patterns) + combine(shares**2, self.frame.irreducible_std**2)

    def gaussian(self, given: Given) -> Gaussian:
        belief, frame, noise = given.beliefs[self.part], self.frame, self.layers[-1].noise
        if belief.covariance is not None and not given.correlated:
            means, variances = self.moments({self.part: rows_of(belief, None)}, jnp.zeros((1, 0)))
            return Gaussian(means[0], variances[0], means[:0])
        mean = self.mean_field(belief.latents[None])[0] + (0 if belief.beyond is None else belief.beyond)
        factors, apart = [mean[None][:0]], [mean[None][:0]]
        if belief.root is not None:
            factors.append(combine(belief.root.T * self.gain, frame.vectors))
        if belief.variances is not None:
            sizes, shares = self._error_sizes(belief)
            apart.append(_scaled(sizes, frame.error_std))
            if belief.errors is None:
                factors.append(_scaled(sizes, frame.error_modes).reshape(-1, *mean.shape))
                (factors if given.summed else apart).append(_scaled(shares, frame.irreducible_std))
            else:  # Moving together, lost cells leave no sum over them too certain.
                modes = frame.error_modes.reshape(-1, *mean.shape)
                mean += combine((sizes[:, None] * belief.errors[:, 1:]).ravel(), modes)
                mean += combine(shares * belief.errors[:, 0], frame.irreducible_std)
        if noise is not None and (scatter := self._scatter_size(belief)) is not None:
            factors.append(scatter * noise.modes)
            apart.append(scatter * noise.std[None])
        deviations = jnp.concatenate(apart)
        return Gaussian(mean, summed_products(deviations, deviations), jnp.concatenate(factors))

    @property
    def factor_count(self) -> int:
        """Of its `gaussian`, where that is to be summed."""
        return self.latents + len(self.layers) * (self.frame.error_modes.shape[1] + 1)

    def branches(self, given: Given) -> Branches:
        return as_branches(self.gaussian(given), given.correlated)

    def moments(self, beliefs: Beliefs, normals: Normals) -> tuple[Float[Array, "m *field"], Float[Array, "m *field"]]:
        belief = beliefs[self.part]
        # The first level's latents are uncorrelated.
        forms = quadratic_forms(jnp.outer(self.gain, self.gain) * jnp.asarray(belief.covariance), self.ranks[0])
        sizes, scatter = self._error_sizes(belief), self._scatter_size(belief)

        def variance_in(cells: Basis) -> Array:
            variance = jnp.maximum(forms(cells.frame.vectors), 0) + cells._truncation_variance(*sizes)
            if scatter is not None and (noise := cells.layers[-1].noise):
                variance += combine(scatter[:, None] ** 2, ((noise.modes**2).sum(0) + noise.std**2)[None])
            return jnp.where(jnp.isnan(cells.like), jnp.nan, above_rounding(variance, cells.like))

        few = are_few(belief.latents.shape[0], self.latents, self.ranks[0])
        mean = self.mean_field(belief.latents) + (0 if belief.beyond is None else belief.beyond)
        return mean, variance_in(self) if few else self._in_blocks(variance_in)

    def quantiles(self, beliefs: Beliefs, normals: Normals, shares: Float[Array, " q"]) -> Float[Array, "m q *field"]:
        return normal_quantiles(*self.moments(beliefs, normals), shares)

    def draw(self, draws: Beliefs, key: PRNGKeyArray | None = None) -> Float[Array, "*field"]:
        field = self.gaussian(Given(draws))
        return field.mean + root(field.independent) * self.white_noise(key)[0]

    # Statistics over the inputs. The coordinates are the latents, and a form is a matrix over them.

    @property
    def coordinate_count(self) -> int:
        return self.latents

    def coordinates(self, draws: Beliefs, key: PRNGKeyArray | None = None) -> Float[Array, "m latents"]:
        return draws[self.part].latents

    def expected(self, beliefs: Beliefs, normals: Normals) -> tuple[Float[Array, "m latents"], Belief]:
        return beliefs[self.part].latents, beliefs[self.part]

    def pooled(self, mean: Float[Array, " latents"], uncertainty: Belief) -> tuple[Array, Array]:
        belief = jax.tree.map(lambda leaf: leaf[None], uncertainty._replace(latents=mean))
        field, variance = self.moments({self.part: belief}, jnp.zeros((1, 0)))
        return field[0], variance[0]

    def products(self, a: Float[Array, "s latents"], b: Float[Array, "s latents"]) -> Float[Array, "latents latents"]:
        product = (a * self.gain).T @ (b * self.gain)
        return (product + product.T) / 2

    def in_cells(self, forms: Float[Array, "k latents latents"], summarise: Callable[[Array], Any]) -> Any:
        values = quadratic_forms(forms)
        return self._in_blocks(lambda cells: Decoder.in_cells(cells, values(cells.frame.vectors), summarise))

    def _gram(self, weights: Float[Array, "*field"]) -> Float[Array, "latents latents"]:
        return inner_products(self.frame.vectors, self.frame.vectors, weights * (self.cell_weights > 0))

    def totals(self, forms: Float[Array, "k latents latents"], weights: Float[Array, "*field"]) -> Float[Array, " k"]:
        return (forms * self._gram(weights)).sum((1, 2))

    def gram(self, part: str, draws: Beliefs, weights: Float[Array, "*field"]) -> Float[Array, "1 latents latents"]:
        return (self._gram(weights) * jnp.outer(self.gain, self.gain))[None]

    def lost_share(self, truncation: float = 0) -> Float[Array, "*field"]:
        """With a `truncation` of one, all that the basis misses counts as lost."""
        held, gain = combine(self.gain**2, self.frame.vectors**2), self.layers[-1].gain[None]
        missed = self._truncation_variance(truncation * gain, gain)[0]
        return missed / jnp.where(missed > 0, held + missed, 1)


def _scaled(sizes: Float[Array, " levels"], patterns: Float[Array, "more_levels ..."]) -> Float[Array, "levels ..."]:
    return jax.vmap(jnp.multiply)(sizes, patterns[: len(sizes)])
