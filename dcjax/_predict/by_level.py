"""A prediction's variance, split by the fidelity where it arises."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._decode.beliefs import Belief, covariance_root
from dcjax._model.float32 import usable
from dcjax._model.model import Model, check_model
from dcjax._predict.inference import beliefs_at, normals_for
from dcjax._predict.queries import check_query, require_fields
from dcjax._runtime.compiling import compiled


def _with_only(belief: Belief, ranks: list[int], uncertain: Float[Array, " levels"]) -> Belief:
    """In a Cholesky factor, a level's columns hold what is new there, and all that it moves above."""
    roots = jax.lax.map(covariance_root, belief.covariance) * uncertain[np.repeat(np.arange(len(ranks)), ranks)]
    counted = jnp.broadcast_to(uncertain, (roots.shape[0], len(ranks)))
    return belief._replace(covariance=roots @ roots.mT, counted=counted)


@compiled()
def _variance_by_level(model: Model, x: Array) -> Array:
    decoder, levels = model.decoder, len(model.levels)
    beliefs, normals = beliefs_at(model, decoder, x), normals_for(decoder)

    def variance_from(uncertain: Float[Array, " levels"]) -> Array:
        own = {basis.part: _with_only(beliefs[basis.part], basis.ranks, uncertain) for basis in decoder.bases}
        return decoder.moments(own, normals)[1]

    # The parts of a nonlinear field need not add up. So each level is uncertain alone, and the whole is shared out.
    cases = np.vstack([np.ones(levels), np.zeros(levels), np.eye(levels)]).astype(x.dtype)
    variances = jax.lax.map(variance_from, cases)
    shares = jnp.maximum(variances[2:] - variances[1], 0)
    shares = shares.at[-1].set(jnp.where(shares.sum(0) > 0, shares[-1], 1))
    return jnp.where(jnp.isinf(model.loss), jnp.inf, variances[0] * (shares / shares.sum(0)))


def variance_by_level(model: Model, x: Any) -> Float[Array, "levels m *field"]:
    """The variance of `predict`, split by the fidelity where the uncertainty arises. The parts sum to the whole.

    A level's part includes its effect on the levels above it, so a large one says where runs are missing.
    """
    model, top = usable(model), check_model(model)
    x, bare = check_query(model, x)
    require_fields(model, top, (2 * top + 4) * x.shape[0], f"Splitting the variance of {x.shape[0]} fields")
    parts = _variance_by_level(model, x)
    return parts[:, 0] if bare else parts
