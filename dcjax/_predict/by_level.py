"""A prediction's variance, split by the fidelity where it arises."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._model.float32 import usable
from dcjax._model.model import Model, check_model, is_linear, parts_of
from dcjax._predict.beliefs import belief_from
from dcjax._predict.fields import field_variance
from dcjax._predict.latents import LatentMoments, covariance_root
from dcjax._predict.mixtures import map_normals
from dcjax._predict.prediction import DRAWS, beliefs_at, decoded, forms_of, latent_moments
from dcjax._predict.queries import check_query, require_fields
from dcjax._runtime.compiling import compiled
from dcjax.gp import dot


def _by_level(model: Model, x: Array) -> list[LatentMoments]:
    """The latents, with only each level's part of their covariance."""
    top = len(model.levels) - 1
    latent = latent_moments(model, x, top, {})
    kernel_index = np.repeat(np.arange(top + 1), [level.posterior.rank for level in model.levels])

    def shares(covariance: Array) -> Array:
        # In a Cholesky factor, a level's columns hold what is new there, and all that it moves above.
        root = covariance_root(covariance)
        return jnp.stack([dot(root[:, kernel_index == f], root[:, kernel_index == f].T) for f in range(top + 1)])

    parts = jax.lax.map(shares, latent.covariance)
    return [latent._replace(covariance=parts[:, f]) for f in range(top + 1)]


@compiled()
def _variance_by_level(model: Model, x: Array) -> Array:
    top, own = len(model.levels) - 1, np.eye(len(model.levels), dtype=bool)
    latents = {name: _by_level(part, x) for name, part in parts_of(model).items()}
    if is_linear(model):
        parts = [(forms_of(model, top, one), one.truncation) for one in latents["plain"]]
        return jnp.stack([field_variance(model, top, *parts[f], own[f]) for f in range(top + 1)])
    # The parts of a nonlinear field need not add up. So each level is uncertain alone, and the whole is shared out.
    alone = [{name: belief_from(parts[f], own[f]) for name, parts in latents.items()} for f in range(top + 1)]
    certain = {name: jax.tree.map(jnp.zeros_like, one)._replace(latents=one.latents) for name, one in alone[0].items()}
    cases = jax.tree.map(lambda *leaves: jnp.stack(leaves), beliefs_at(model, x, top, {}), certain, *alone)
    normals = map_normals(model, top, None, DRAWS)
    variances = jax.lax.map(lambda beliefs: decoded(model, top, beliefs, normals).var, cases)
    shares = jnp.maximum(variances[2:] - variances[1:2], 0)
    shares = shares.at[-1].set(jnp.where(shares.sum(0) > 0, shares[-1], 1))
    return variances[:1] * shares / shares.sum(0, keepdims=True)


def variance_by_level(model: Model, x: Any) -> Float[Array, "levels m *field"]:
    """The variance of `predict`, split by the fidelity where the uncertainty arises. The parts sum to the whole.

    A level's part includes its effect on the levels above it, so a large one says where runs are missing.
    """
    model, top = usable(model), check_model(model)
    x, bare = check_query(model, x)
    require_fields(model, top, (top + 2) * x.shape[0], f"Splitting the variance of {x.shape[0]} fields")
    parts = _variance_by_level(model, x)
    return parts[:, 0] if bare else parts
