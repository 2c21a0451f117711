"""Where the features lie in cheap fields that were really computed at the query inputs."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from dcjax._decode.basis import Basis
from dcjax._decode.beliefs import Infer, KnownFields, Projection
from dcjax._meshes.charts import Chart
from dcjax._meshes.grids import Grid
from dcjax._meshes.maps import aligned
from dcjax._meshes.registration import EVIDENCE
from dcjax._runtime.arrays import root, unit_of
from dcjax.gp import factorise

STEPS = 5


def _search(
    shapes: Basis, motion: Basis, chart: Chart, grid: Grid, row: tuple[Array, ...]
) -> tuple[Float[Array, " rank"], Float[Array, "*aligned"]]:
    """One level's own latents of the motion, by Gauss–Newton steps towards the expected shape, and the field."""
    lifted, expected, latents, deviations = row
    rank, weights = len(deviations), shapes.cell_weights / unit_of(lifted)

    def shape(white: Float[Array, " rank"]) -> Array:
        shifts = motion.mean_field(latents.at[-rank:].add(deviations * white)[None])
        return aligned(lifted[None], shifts, chart.grids[len(shapes.layers) - 1], grid, chart.axes)[0]

    def residual(white: Array) -> Array:
        return jnp.ravel((shape(white) - expected) * weights)

    def squares(white: Array) -> Array:
        return jnp.sum(residual(white) ** 2) + jnp.finfo(white.dtype).eps ** 2

    def loss(white: Array) -> Array:
        return EVIDENCE * jnp.log(squares(white)) + jnp.sum(white**2)

    def step(_: int, white: Array) -> Array:
        jacobian, precision = jax.jacfwd(residual)(white), EVIDENCE / squares(white)
        factor = factorise(precision * jacobian.T @ jacobian + jnp.eye(rank, dtype=white.dtype))
        new = white - cho_solve((factor, True), precision * residual(white) @ jacobian + white)
        return jnp.where(loss(new) < loss(white), new, white)

    white = jax.lax.fori_loop(0, STEPS, step, jnp.zeros_like(deviations))
    return latents[-rank:] + deviations * white, shape(white)


def locate(
    shapes: Basis, motion: Basis, chart: Chart, grids: Sequence[Grid], infer: Infer, known: KnownFields
) -> tuple[KnownFields, dict[int, Projection]]:
    """The known fields as the model of the shapes sees them, and the latents of the maps that align them."""
    found: KnownFields = {}
    located: dict[int, Projection] = {}
    for f in sorted(known):
        own_shapes, own_motion = shapes.at_level(f), motion.at_level(f)
        maps, lower = infer(motion.part, f, located, plug_in=True), own_motion.latents - own_motion.ranks[-1]
        expected = own_shapes.mean_field(infer(shapes.part, f, shapes.projections(found), plug_in=True).latents)
        rows = chart.lifted(f, known[f]), expected, maps.latents, root(jnp.asarray(maps.variances)[:, lower:])
        own, found[f] = jax.lax.map(partial(_search, own_shapes, own_motion, chart, grids[f]), rows)
        located[f] = Projection(own, jnp.zeros((lower, own.shape[1]), own.dtype))
    return found, located
