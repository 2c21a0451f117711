"""Any tree of the package's own classes as JSON, with each array named by its path in the tree."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import jax
import numpy as np

from dcjax._fields.transform import Transform
from dcjax._geometry.bodies import Body
from dcjax._inputs.kinds import Angle, Category
from dcjax._inputs.names import Names
from dcjax._labels.legend import Coordinate, Legend, Variable
from dcjax._meshes.charts import Chart
from dcjax._meshes.grids import Axis, Line
from dcjax._meshes.meshes import FieldMesh
from dcjax._meshes.schema import Schema
from dcjax._model.model import LocalLink, Plan
from dcjax._process.priors import Prior
from dcjax._runtime.trees import NODES
from dcjax.config import Config, Template
from dcjax.kernels import Product, Sum

# With the `NODES`, these are the only classes that a file can make.
OTHERS = [Axis, Chart, Config, Coordinate, Legend, Line, LocalLink, FieldMesh, Names, Plan, Prior, Product, Schema, Sum]
OTHERS += [Angle, Body, Category, Transform, Variable]


class UnknownClassError(Exception):
    """A file names a kernel or a decoder that has not been declared."""


def _classes() -> dict[str, Any]:
    return NODES | {one.__name__: one for one in OTHERS}


def _fields_of(node: Any) -> dict[str, Any]:
    if isinstance(node, Config):  # A file holds no code.
        return {one.name: getattr(node, one.name) for one in fields(node) if one.init} | {"kernel": node.template}
    return {one.name: getattr(node, one.name) for one in fields(node)} if is_dataclass(node) else node._asdict()


def outlined(tree: Any) -> tuple[Any, dict[str, Any]]:
    """The tree without its arrays, and those. An array that it holds twice is named once."""
    arrays: dict[str, Any] = {}
    names: dict[int, str] = {}

    def outline(node: Any, path: str) -> Any:
        def each(entries: Any) -> dict[str, Any]:
            return {str(key): outline(value, f"{path}.{key}".lstrip(".")) for key, value in entries}

        if isinstance(node, np.ndarray | jax.Array):
            arrays[names.setdefault(id(node), path)] = node
            return {"array": names[id(node)], "shape": node.shape, "kind": node.dtype.kind}
        if node is None or isinstance(node, bool | int | float | str | np.generic):
            return node.item() if isinstance(node, np.generic) else node
        if type(node) in (tuple, list):
            return list(each(enumerate(node)).values())
        if isinstance(node, dict):
            return {"dict": each(node.items())}
        if isinstance(node, Template):
            return {"template": node.name, "values": [value.tolist() for value in node.values]}
        if _classes().get(type(node).__name__) is not type(node):
            raise TypeError(f"{path} is a {type(node).__name__}, which a file cannot hold; declare it with @pytree.")
        return {"class": type(node).__name__, "fields": each(_fields_of(node).items())}

    return outline(tree, ""), arrays


def rebuilt(outline: Any, array: Callable[[dict], Any], template: Callable[[dict], Template]) -> Any:
    """The tree of an outline. The functions give what an entry for an array, or for the user's kernel, stands for."""

    def build(entry: Any) -> Any:
        if not isinstance(entry, dict):
            return tuple(map(build, entry)) if isinstance(entry, list) else entry
        if "array" in entry:
            return array(entry)
        if "template" in entry:
            return template(entry)
        if "class" in entry and entry["class"] not in _classes():
            raise UnknownClassError(f"is damaged, or needs the class {entry['class']}; upgrade dcjax, or import it")
        values = {key: build(value) for key, value in entry["dict" if "dict" in entry else "fields"].items()}
        if entry.get("class") == "Config" and values["kernel"] is not None:
            values["kernel"] = values["kernel"].kernel
        return values if "dict" in entry else _classes()[entry["class"]](**values)

    return build(outline)
