"""The pytrees of which a model is made."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

import jax
from jax.tree_util import GetAttrKey, register_pytree_with_keys

Node = TypeVar("Node")
NODES: dict[str, type] = {}
"""By their names, which is how a file refers to them."""


def static(**options: Any) -> Any:
    """A field that is part of a tree's structure, and so is never traced or rounded."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, field))
def pytree(cls: type[Node]) -> type[Node]:
    """Makes a class a frozen dataclass that JAX can trace and that `save` can write."""
    own: Any = dataclass(frozen=True)(cls)
    fixed = [one.name for one in fields(own) if one.metadata.get("static")]
    traced = [one.name for one in fields(own) if one.name not in fixed]

    def flatten(node: Node) -> tuple[list, tuple]:
        return [getattr(node, name) for name in traced], tuple(getattr(node, name) for name in fixed)

    def with_keys(node: Node) -> tuple[list, tuple]:
        children, statics = flatten(node)
        return list(zip(map(GetAttrKey, traced), children, strict=True)), statics

    def unflatten(statics: tuple, children: Any) -> Node:
        return own(**dict(zip(fixed + traced, (*statics, *children), strict=True)))

    # Not `register_dataclass`: jaxlib 0.10 takes two such classes for one structure if their fields are alike.
    register_pytree_with_keys(own, with_keys, unflatten, flatten)
    NODES[cls.__name__] = own
    return cls


def rows_of(stack: Node, index: Any) -> Node:
    """One row of each leaf, or some rows."""
    return jax.tree.map(lambda leaf: leaf[index], stack)


def length_of(stack: Any) -> int:
    """How many rows its leaves have."""
    return jax.tree.leaves(stack)[0].shape[0]
