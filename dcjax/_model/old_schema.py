"""The schema in a file of version 2 or 3."""

from collections.abc import Callable
from dataclasses import replace
from operator import index
from typing import Any

import numpy as np

from dcjax._inputs.names import NO_NAMES, Names
from dcjax._labels.legend import COORDINATE_KINDS, Coordinate, Legend, Variable
from dcjax._meshes.meshes import FieldMesh, plain_mesh
from dcjax._meshes.placing import with_positions
from dcjax._meshes.schema import Schema
from dcjax._runtime.reporting import quietly

Read = Callable[[str], Any]
"""Gives the array with a name."""


def _names(entry: dict[str, Any]) -> Names:
    return Names(tuple(entry["dims"]), tuple(None if own is None else tuple(own) for own in entry["labels"]))


def _described(entry: dict[str, Any]) -> dict[str, Any]:
    numeric = {key: (dtype, tuple(values)) for key, (dtype, values) in entry.get("numeric", {}).items()}
    return {"name": entry["name"], "dims": tuple(entry["dims"]), "attrs": dict(entry["attrs"]), "numeric": numeric}


def _legend(entry: dict[str, Any], read: Read, prefix: str) -> Legend:
    variables = tuple(Variable(shape=tuple(map(index, one["shape"])), **_described(one)) for one in entry["variables"])
    coordinates = []
    for k, one in enumerate(entry["coordinates"]):
        if (dtype := np.dtype(str(one["dtype"]))).kind not in COORDINATE_KINDS:
            raise ValueError(f"a coordinate has the type {dtype}")
        values = read(f"{prefix}coordinate{k}.bytes").view(dtype).reshape(one["shape"])
        coordinates.append(Coordinate(values=values, calendar=one["calendar"], **_described(one)))
    return Legend(str(entry["run"]), variables, tuple(coordinates), bool(entry["dataset"]), bool(entry["joined"]))


def schema_in(header: dict[str, Any], read: Read) -> Schema:
    """Of one linear model."""
    fields, meshes, legends = [], [], []
    for f, level in enumerate(header["levels"]):
        mesh, prefix = level["mesh"], f"mesh{f}."
        axes = tuple(read(f"{prefix}axis{a}") if placed else None for a, placed in enumerate(mesh["dimensions"]))
        meshes.append(FieldMesh(tuple(mesh["shape"]), tuple(mesh["sizes"]), axes, read(prefix + "quantities")))
        fields.append(_names(level["names"]))
        legends.append(_legend(level["legend"], read, prefix) if level.get("legend") else None)
    with quietly():
        placed = with_positions(meshes, legends)
    meshes = [replace(mesh, parts=own.parts) for mesh, own in zip(meshes, placed, strict=True)]
    flags = bool(header["one_mesh"]), bool(header["view"]), header.get("probe_units")
    return Schema(_names(header["names"]), tuple(fields), tuple(meshes), tuple(legends), *flags)


def first_schema(header: dict[str, Any], read: Read) -> Schema:
    """Version 1 was told no names and no positions. The cells' weights reveal its quantities."""
    meshes = []
    for f, level in enumerate(header["levels"]):
        mesh, metric = plain_mesh(tuple(level["field"])), read(f"frame{min(f, header['frames'] - 1)}.metric")
        weights, labels = np.unique(metric, return_inverse=True)
        several = np.count_nonzero(weights) > 1 and metric.shape == mesh.shape
        meshes.append(replace(mesh, quantities=labels.reshape(mesh.shape)) if several else mesh)
    return Schema(NO_NAMES, (NO_NAMES,) * len(meshes), tuple(meshes), (None,) * len(meshes), header["frames"] == 1)
