"""A level's legend in a file: an entry of the header, and the bytes of each coordinate."""

from math import prod
from operator import index
from typing import Any

import numpy as np

from dcjax._data.legend import COORDINATE_KINDS, Coordinate, Legend, Variable


def _name(prefix: str, position: int) -> str:
    return f"{prefix}coordinate{position}.bytes"


def describe(legend: Legend) -> dict[str, Any]:
    """All but the coordinates' values."""
    coordinates = [
        {"name": one.name, "dims": one.dims, "attrs": one.attrs, "calendar": one.calendar}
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


def build(entry: dict[str, Any], arrays: dict[str, np.ndarray], prefix: str, shape: tuple[int, ...]) -> Legend:
    """The legend of a field of this shape."""
    variables, coordinates, sizes = [], [], dict[str, int]()
    for one in entry["variables"]:
        dims, attrs = _texts(one)
        variables.append(Variable(one["name"] and str(one["name"]), dims, tuple(map(index, one["shape"])), attrs))
        sizes |= dict(zip(dims, variables[-1].shape, strict=True))
    for k, one in enumerate(entry["coordinates"]):
        dims, attrs = _texts(one)
        values = arrays[_name(prefix, k)].view(_dtype(one)).reshape([sizes[dim] for dim in dims])
        coordinates.append(Coordinate(str(one["name"]), dims, values, attrs, one["calendar"]))
    flags = bool(entry["dataset"]), bool(entry["joined"])
    legend = Legend(str(entry["run"]), tuple(variables), tuple(coordinates), *flags)
    if legend.shape != shape:
        raise ValueError(f"the legend of {prefix[:-1]} contradicts its shape")
    return legend
