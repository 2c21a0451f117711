"""Brings a version 1 file up to the current format."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcjax.config import INGREDIENTS
from dcjax.model import Bank, Model
from dcjax.names import NO_NAMES
from dcjax.process import covariance

# What version 1 could switch off. Its paper model is the one without them all, whatever has been added since.
VERSION_1_INGREDIENTS = {
    *("scale", "whole_field", "trend", "bend", "priors", "averaging", "selection", "calibration", "stand_ins")
}


def upgraded_header(header: dict[str, Any], double: bool) -> dict[str, Any]:
    """The header of a model that was told no names and no positions."""
    config, names = dict(header["config"]), NO_NAMES._asdict()
    if set(config["without"]) == VERSION_1_INGREDIENTS:
        config["without"] = INGREDIENTS
    levels = []
    for level in header["levels"]:
        shape = level["field"]
        mesh = {"shape": shape, "sizes": shape, "dimensions": [0] * len(shape), "quantities": [1] * len(shape)}
        levels.append(level | {"names": names, "mesh": mesh})
    flags = {"double": double, "one_mesh": header["frames"] == 1, "view": False}
    return header | flags | {"config": config, "names": names, "levels": levels}


def is_new(name: str) -> bool:
    """Whether version 1 lacks this array. Zeros stand in for it, until `completed` has worked out the rest."""
    return name == "knee" or name.startswith("mesh") or name.endswith((".lost", ".targets"))


def _targets(bank: Bank) -> Float[np.ndarray, "candidates rank n"]:
    """(K + noise) alpha. Only float64 can undo the weights, whichever precision JAX is in."""
    targets, owner = np.zeros(bank.alpha.shape), np.asarray(bank.owner)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        for g, noise in enumerate(bank.noise):
            kernel = jax.tree.map(lambda leaf, g=g: leaf[g], bank.kernels)
            matrix = np.asarray(covariance(kernel, bank.points, bank.points)) + np.diag(noise)
            targets[owner == g] = bank.alpha[owner == g] @ matrix * (noise > 0)
    return targets


def completed(model: Model) -> Model:
    """The model with its targets, and with the quantities that the cells' weights reveal."""
    levels = tuple(replace(level, bank=replace(level.bank, targets=_targets(level.bank))) for level in model.levels)
    meshes = list(model.schema.meshes)
    for f, mesh in enumerate(meshes):
        metric = model.frames[min(f, len(model.frames) - 1)].metric
        weights, labels = np.unique(metric, return_inverse=True)
        if np.count_nonzero(weights) > 1 and metric.shape == mesh.shape:
            meshes[f] = replace(mesh, quantities=labels.reshape(mesh.shape))
    return replace(model, levels=levels, schema=replace(model.schema, meshes=tuple(meshes)))
