"""How the cells count in a statistic of the whole field."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcjax._model.model import Model
from dcjax._predict.views import probed

# A sum over more coordinates than this is estimated from as many cells.
SOME_CELLS = 1024


def cell_weights(model: Model) -> Float[Array, "*field"]:
    """In the user's units. Without quantities every cell counts, since a feature may reach one that no run moved."""
    if model.plan.schema.meshes[-1].quantities.any():
        return model.decoder.cell_weights
    return jnp.ones_like(model.decoder.like)


def thinned(model: Model, sizes: Float[np.ndarray, "*#field"] | None = None) -> Model:
    """The model of a random choice of its cells, which may be in proportion to their sizes, if that saves work."""
    if model.decoder.coordinate_count <= SOME_CELLS:
        return model
    shape, cells = model.decoder.like.shape, model.decoder.like.size
    chances = None if sizes is None else np.broadcast_to(sizes / sizes.mean() / cells, shape).ravel()
    chosen = np.random.default_rng(0).choice(cells, SOME_CELLS, replace=sizes is not None, p=chances)
    return probed(model, np.sort(chosen), "cells")
