"""Where the features lie in cheap fields that were really computed at the query inputs."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from dcjax._meshes.maps import aligned
from dcjax._meshes.registration import EVIDENCE
from dcjax._model.model import Alignment, basis_of
from dcjax._predict.fields import mean_field
from dcjax._predict.known import KnownFields, project
from dcjax._predict.latents import Projection, Projections, upward
from dcjax._runtime.arrays import like_numpy, root, unit_of
from dcjax.gp import dot, factorise

STEPS = 5


def _search(
    alignment: Alignment,
    level: int,
    lifted: Float[Array, "*grid"],
    expected: Float[Array, "*aligned"],
    latents: Float[Array, " latents"],
    deviations: Float[Array, " rank"],
) -> tuple[Float[Array, " rank"], Float[Array, "*aligned"]]:
    """The level's own latents of the motion, by Gauss–Newton steps towards the expected shape, and the field."""
    chart, transform, rank = alignment.chart, alignment.shapes.plan.transform, len(deviations)
    basis = basis_of(alignment.shapes, level)
    weights, target = basis.cell_weights**transform.power / unit_of(lifted), transform.backward(expected)

    def shape(white: Float[Array, " rank"]) -> Array:
        shifts = mean_field(alignment.motion, level, latents.at[-rank:].add(deviations * white)[None])
        return aligned(lifted[None], shifts, chart.grids[level], alignment.grids[level], chart.axes)[0]

    def residual(white: Array) -> Array:
        return jnp.ravel((shape(white) - target) * weights)

    def squares(white: Array) -> Array:
        return jnp.sum(residual(white) ** 2) + jnp.finfo(white.dtype).eps ** 2

    def loss(white: Array) -> Array:
        return EVIDENCE * jnp.log(squares(white)) + jnp.sum(white**2)

    def step(_: int, white: Array) -> Array:
        jacobian, precision = jax.jacfwd(residual)(white), EVIDENCE / squares(white)
        factor = factorise(precision * dot(jacobian.T, jacobian) + jnp.eye(rank, dtype=white.dtype))
        new = white - cho_solve((factor, True), precision * dot(residual(white), jacobian) + white)
        return jnp.where(loss(new) < loss(white), new, white)

    white = jax.lax.fori_loop(0, STEPS, step, jnp.zeros_like(deviations))
    return latents[-rank:] + deviations * white, transform.forward(shape(white))


@like_numpy()
def locate(alignment: Alignment, u: Float[Array, "m inputs"], known: KnownFields) -> tuple[KnownFields, Projections]:
    """The known fields as the model of the shapes sees them, and the latents of the maps that align them."""
    shapes: KnownFields = {}
    located: Projections = {}
    for f in sorted(known):
        latents, variances = upward(alignment.motion, u, f, located)
        lower = len(alignment.motion.levels[f].feature_map)
        expected = mean_field(alignment.shapes, f, upward(alignment.shapes, u, f, project(alignment.shapes, shapes))[0])
        rows = alignment.chart.lifted(f, known[f]), expected, latents, root(variances[:, lower:])
        own, shapes[f] = jax.lax.map(lambda row, f=f: _search(alignment, f, *row), rows)
        located[f] = Projection(own, jnp.zeros((lower, own.shape[1]), own.dtype))
    return shapes, located
