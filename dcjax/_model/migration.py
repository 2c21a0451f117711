"""Brings a version 1 file up to the current format."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcjax._inputs.names import NO_NAMES
from dcjax._model.model import Model
from dcjax._model.posterior import Posterior
from dcjax._process.kernel import covariance
from dcjax._runtime.devices import eagerly


def upgraded_header(header: dict[str, Any], double: bool) -> dict[str, Any]:
    """The header of a model that was told no names and no positions."""
    names, levels = NO_NAMES._asdict(), []
    for level in header["levels"]:
        shape = level["field"]
        mesh = {"shape": shape, "sizes": shape, "dimensions": [0] * len(shape), "quantities": [1] * len(shape)}
        levels.append(level | {"names": names, "mesh": mesh, "noise_modes": 0})
    flags = {"double": double, "one_mesh": header["frames"] == 1, "view": False}
    return header | flags | {"names": names, "levels": levels}


def is_new(name: str) -> bool:
    """Whether version 1 lacks this array. Zeros stand in for it, until `completed` has worked out the rest."""
    return (
        name == "knee"
        or name.startswith("mesh")
        or name.endswith((".lost", ".reach", ".targets", ".scale_covariance", ".local_deviation", ".local_weight"))
    )


def _targets(posterior: Posterior) -> Float[np.ndarray, "candidates rank n"]:
    """(K + noise) alpha. Only float64 can undo the weights, whichever precision JAX is in."""
    targets, kernel_index = np.zeros(posterior.alpha.shape), np.asarray(posterior.kernel_index)
    with jax.enable_x64(True), eagerly():
        for g, noise in enumerate(posterior.noise):
            kernel = jax.tree.map(lambda leaf, g=g: leaf[g], posterior.kernels)
            matrix = np.asarray(covariance(kernel, posterior.points, posterior.points)) + np.diag(noise)
            targets[kernel_index == g] = posterior.alpha[kernel_index == g] @ matrix * (noise > 0)
    return targets


def _completed(posterior: Posterior) -> Posterior:
    """Its bends stopped at the edge of the box."""
    posterior = replace(posterior, kernels=posterior.kernels._replace(reach=np.ones_like(posterior.kernels.family)))
    return replace(posterior, targets=_targets(posterior))


def completed(model: Model) -> Model:
    """The model with its targets, and with the quantities that the cells' weights reveal."""
    levels = tuple(replace(level, posterior=_completed(level.posterior)) for level in model.levels)
    meshes = list(model.plan.schema.meshes)
    for f, mesh in enumerate(meshes):
        metric = model.bases[min(f, len(model.bases) - 1)].cell_weights
        weights, labels = np.unique(metric, return_inverse=True)
        if np.count_nonzero(weights) > 1 and metric.shape == mesh.shape:
            meshes[f] = replace(mesh, quantities=labels.reshape(mesh.shape))
    schema = replace(model.plan.schema, meshes=tuple(meshes))
    return replace(model, levels=levels, plan=replace(model.plan, schema=schema))
