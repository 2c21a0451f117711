"""A level's legend in a file: an entry of the header, and the bytes of each coordinate."""

from math import prod
from operator import index
from typing import Any

import numpy as np

from dcjax._labels.legend import COORDINATE_KINDS, Coordinate, Legend, NumericAttrs, Variable


def _name(prefix: str, position: int) -> str:
    return f"{prefix}coordinate{position}.bytes"


def describe(legend: Legend) -> dict[str, Any]:
    """All but the coordinates' values."""
    coordinates = [
        {"name": one.name, "dims": one.dims, "attrs": one.attrs, "numeric": one.numeric, "calendar": one.calendar}
        | {"shape": one.values.shape, "dtype": one.values.dtype.str}
        for one in legend.coordinates
    ]
    flags = {"run": legend.run, "dataset": legend.dataset, "joined": legend.joined}
    return flags | {"variables": [one._asdict() for one in legend.variables], "coordinates": coordinates}


def named_arrays(legend: Legend, prefix: str) -> dict[str, np.ndarray]:
    """As bytes, so that times and text need no types of their own."""
    return {_name(prefix, k): np.frombuffer(one.values.tobytes(), np.int8) for k, one in enumerate(legend.coordinates)}


def _dtype(entry: dict[str, Any]) -> np.dtype:
    if (dtype := np.dtype(str(entry["dtype"]))).kind not in COORDINATE_KINDS:
        raise ValueError(f"a coordinate has the type {dtype}")
    return dtype


def shapes_for(entry: dict[str, Any], prefix: str) -> dict[str, tuple[int, ...]]:
    """The shapes of those arrays."""
    sizes = [prod(map(index, one["shape"])) * _dtype(one).itemsize for one in entry["coordinates"]]
    return {_name(prefix, k): (size,) for k, size in enumerate(sizes)}


def _texts(entry: dict[str, Any]) -> tuple[tuple[str, ...], dict[str, str]]:
    return tuple(map(str, entry["dims"])), {str(key): str(value) for key, value in dict(entry["attrs"]).items()}


def _numeric(entry: dict[str, Any]) -> NumericAttrs:
    """Version 2 has none."""
    numeric = {}
    for key, (dtype, values) in dict(entry.get("numeric", {})).items():
        if np.dtype(str(dtype)).kind not in "iuf":
            raise ValueError(f"an attribute has the type {dtype}")
        numeric[str(key)] = str(dtype), tuple(np.array(values, dtype).ravel().tolist())
    return numeric


def build(entry: dict[str, Any], arrays: dict[str, np.ndarray], prefix: str, shape: tuple[int, ...]) -> Legend:
    """The legend of a field of this shape."""
    variables, coordinates, sizes = [], [], dict[str, int]()
    for one in entry["variables"]:
        dims, attrs = _texts(one)
        name = one["name"] and str(one["name"])
        variables.append(Variable(name, dims, tuple(map(index, one["shape"])), attrs, _numeric(one)))
        sizes |= dict(zip(dims, variables[-1].shape, strict=True))
    for k, one in enumerate(entry["coordinates"]):
        dims, attrs = _texts(one)
        # Bounds have a dimension that no variable has.
        own = [sizes.setdefault(dim, size) for dim, size in zip(dims, one["shape"], strict=True)]
        values = arrays[_name(prefix, k)].view(_dtype(one)).reshape(own)
        coordinates.append(Coordinate(str(one["name"]), dims, values, attrs, one["calendar"], _numeric(one)))
    flags = bool(entry["dataset"]), bool(entry["joined"])
    legend = Legend(str(entry["run"]), tuple(variables), tuple(coordinates), *flags)
    if legend.shape != shape:
        raise ValueError(f"the legend of {prefix[:-1]} contradicts its shape")
    return legend
