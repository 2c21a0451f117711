"""A field at other positions than its own: between the nodes of a fixed mesh, or of one that moves with the inputs."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dcjax._decode.basis import Basis
from dcjax._decode.beliefs import Belief, Beliefs, Given, Infer, KnownFields
from dcjax._decode.branches import Branch, Branches
from dcjax._decode.decoder import Cells, Decoder, Normals
from dcjax._geometry.bodies import Body
from dcjax._geometry.taps import Taps, taps_at
from dcjax._runtime.arrays import namespace, ratio, root
from dcjax._runtime.trees import pytree, static

# A weight below this is rounding.
NEGLIGIBLE = 1e-5


def reads_masked(like: Float[Any, "*inner"], index: Int[Any, "*shape taps"], weights: Any) -> Bool[Any, "*shape"]:
    """Whether a weighted sum needs a masked cell."""
    xp = namespace(like, index, weights)
    return (xp.isnan(xp.asarray(like)).ravel()[index] & (abs(weights) > NEGLIGIBLE)).any(-1)


def _blended(branch: Branch, weights: Float[Array, "cells taps"], checks: Float[Array, "cells checks taps"]) -> Branch:
    """From a branch with a cell for each tap. Cells that lie so close together err together."""
    means, deviations = (part.reshape(-1, *weights.shape) for part in (branch.mean, root(branch.variance)))
    # About the first tap, so that a large field keeps the digits of its differences.
    changes = means - means[..., :1]
    own_error = (jnp.einsum("mct,ckt->mck", changes, checks) ** 2).sum(2)
    variance, loadings = (deviations * weights).sum(2) ** 2 + own_error, None
    if branch.loadings is not None:
        each = branch.loadings.reshape(*weights.shape, branch.loadings.shape[1])
        loadings = ratio(jnp.einsum("ct,ctf->cf", weights * deviations.mean(0), each), root(variance).mean(0)[:, None])
    return branch._replace(mean=means[..., 0] + (changes * weights).sum(2), variance=variance, loadings=loadings)


@pytree
class Resampled(Decoder):
    """A subclass gives `taps`. Like all leaves, the indices are floats."""

    inner: Decoder
    rows: Float[Array, "*field"]
    """The position that each cell lies at."""
    offset: Float[Array, "*field"]
    """Zero, or NaN where it has no value at any input."""
    from_level: int = static()
    """Lower levels have other cells, and keep their whole fields."""

    def taps(self, given: Given) -> Taps:
        """With the flat `index` of each cell's taps in the inner field, and the weights for each position."""
        raise NotImplementedError

    @property
    def like(self) -> Float[Array, "*field"]:
        return self.offset

    @property
    def cell_weights(self) -> Float[Array, "*field"]:
        return jnp.ones_like(self.like)

    def values_each(self, components: int = 1) -> int:
        whole = self.inner.like.size * self.leading.latents
        return whole + self.inner.values_each(components) + 64 * self.like.size * components

    def at_level(self, level: int) -> Decoder:
        return Decoder.at_level(self, level) if level >= self.from_level else self.inner.at_level(level)

    def encode(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return values  # Only whole fields are ever known.

    def confined(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.inner.confined(values)

    def branches(self, given: Given) -> Branches:
        (inner_rows, read_inner), taps = self.inner.branches(given), self.taps(given)

        def read(block: tuple[Int[Array, "cells taps"], Int[Array, " cells"]]) -> list[Branch]:
            index, rows = block
            weights, checks = jnp.asarray(taps.weights)[rows], jnp.asarray(taps.checks)[rows]
            checks *= ~reads_masked(self.inner.like, index[:, None], checks)[..., None]
            around = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index.ravel()], inner_rows)
            return [_blended(branch, weights, checks) for branch in read_inner(around)]

        return Branches((taps.index.reshape(self.like.size, -1).astype(int), self.rows.ravel().astype(int)), read)


@pytree
class Interpolated(Resampled):
    """On a fixed mesh."""

    fixed: Taps

    def taps(self, given: Given) -> Taps:
        return self.fixed

    def at_cells(self, cells: Cells, all_levels: bool) -> Decoder:
        fixed = replace(self.fixed, index=self.fixed.index[cells])
        return replace(self, rows=self.rows[cells], offset=self.offset[cells], fixed=fixed)


@pytree
class Located(Resampled):
    """In the predicted shape. Predictions are NaN outside it. Sums and likelihoods take its nearest value there."""

    geometry: Basis
    positions: Float[Array, "positions dimensions"]
    starts: Float[Array, "*field"]
    """The flat index in the inner field of each cell's values at the first site."""
    strides: Float[Array, "*field"]
    """From one site to the next. It is zero for a variable that does not lie on the body."""
    body: Body = static()

    def at_cells(self, cells: Cells, all_levels: bool) -> Decoder:
        return replace(self, **{name: getattr(self, name)[cells] for name in ("rows", "offset", "starts", "strides")})

    def beliefs(self, infer: Infer, known: KnownFields) -> Beliefs:
        return {**self.inner.beliefs(infer, known), **self.geometry.beliefs(infer, {})}

    def _in_cells(self, taps: Taps) -> Taps:
        starts, strides, rows = (part.astype(int) for part in (self.starts, self.strides, self.rows))
        return replace(taps, index=starts[..., None] + strides[..., None] * taps.index[rows])

    def taps(self, given: Given) -> Taps:
        nodes = self.geometry.gaussian(given)
        return self._in_cells(taps_at(self.body, self.positions, nodes.mean, root(nodes.variance))[0])

    def _absent(self, belief: Belief) -> Bool[Array, "*field"]:
        """At one input. It serves a draw too, which has no covariance."""
        if belief.variances is None:
            return jnp.zeros(self.like.shape, bool)
        apart = jnp.diag(root(belief.variances))
        belief = jax.lax.stop_gradient(belief._replace(covariance=None, root=apart, errors=None))
        nodes, rows = self.geometry.gaussian(Given({self.geometry.part: belief})), self.rows.astype(int)
        taps, outside = taps_at(self.body, self.positions, nodes.mean, root(nodes.variance))
        taps = self._in_cells(taps)
        return outside[rows] & (self.strides > 0) | reads_masked(self.inner.like, taps.index, taps.weights[rows])

    def _masked(self, beliefs: Beliefs, *fields: Float[Array, "m *field"]) -> list[Float[Array, "m *field"]]:
        absent = jax.lax.map(self._absent, beliefs[self.geometry.part])
        return [
            jnp.where(jnp.expand_dims(absent, range(1, 1 + one.ndim - absent.ndim)), jnp.nan, one) for one in fields
        ]

    def moments(self, beliefs: Beliefs, normals: Normals) -> tuple[Float[Array, "m *field"], Float[Array, "m *field"]]:
        mean, variance = self._masked(beliefs, *super().moments(beliefs, normals))
        return mean, variance

    def quantiles(self, beliefs: Beliefs, normals: Normals, shares: Float[Array, " q"]) -> Float[Array, "m q *field"]:
        return self._masked(beliefs, super().quantiles(beliefs, normals, shares))[0]

    def draws(self, draws: Beliefs, key: PRNGKeyArray | None = None) -> Float[Array, "m *field"]:
        return self._masked(draws, super().draws(draws, key))[0]
