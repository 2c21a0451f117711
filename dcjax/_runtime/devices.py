"""Living on the user's devices and mesh."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial, wraps
from math import prod
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from dcjax._runtime.arrays import is_staging, is_traced

Result = TypeVar("Result")


@contextmanager
def eagerly() -> Iterator[None]:
    """Compute now, and a device at a time, even inside the caller's `jit` or `jax.set_mesh`."""
    # jax 0.8.0 takes an empty mesh, but not None.
    inside, no_mesh = not jax.sharding.get_abstract_mesh().empty, jax.sharding.Mesh(np.empty((), object), ())
    with jax.core.eval_context(), jax.set_mesh(no_mesh) if inside else nullcontext():
        yield


def on_one_cpu(array: Any) -> bool:
    """Whether NumPy can read this array where it lies."""
    if isinstance(array, jax.core.Tracer) or not isinstance(array, jax.Array):
        return isinstance(array, np.ndarray)
    return [device.platform for device in array.devices()] == ["cpu"]


def in_numpy_if_local(array: Any) -> Any:
    """Without a copy. NumPy compiles nothing for a new shape."""
    return np.asarray(array) if on_one_cpu(array) else array


def sharding_of(array: Any) -> Any:
    """Where the user has put an array, or None if JAX is free to move it."""
    return array.sharding if isinstance(array, jax.Array) and not is_traced(array) and array.committed else None


def first_rows(array: Float[Array, "rows *field"], count: int) -> Float[Array, "count *field"]:
    """`array[:count]`, without a copy on a CPU."""
    return jax.device_put(np.asarray(array)[:count], sharding_of(array)) if on_one_cpu(array) else array[:count]


def most_spread(arrays: Sequence[Any]) -> Any:
    """The last of the arrays that the user has put on the most devices, or None if JAX may move them all."""
    return max(filter(sharding_of, reversed(arrays)), key=lambda array: len(array.devices()), default=None)


def stacked_like(sharding: Any, ndim: int, like_ndim: int) -> Any:
    """For an array with `ndim` axes, the sharding that an array with `like_ndim` has along the same last axes."""
    if not isinstance(sharding, NamedSharding):
        return sharding
    spec = (None,) * ndim + tuple(sharding.spec) + (None,) * (like_ndim - len(sharding.spec))
    return NamedSharding(sharding.mesh, PartitionSpec(*spec[len(spec) - ndim :]))


def beside(array: Any, like: Any) -> Array:
    """An array on the devices of another: as it is if it lies there, and otherwise whole on each of them."""
    home, own = sharding_of(like), sharding_of(array)
    if home is None:
        return jax.device_put(array)
    if own is not None and getattr(own, "mesh", own) == getattr(home, "mesh", home):
        return array
    return jax.make_array_from_callback(array.shape, stacked_like(home, 0, like.ndim), lambda _: array)


def spread_like(values: Float[Any, "*rows_and_field"], like: Float[Array, "*field"]) -> Array:
    """Whole fields, split over devices as another one is."""
    sharding = stacked_like(sharding_of(like), values.ndim, like.ndim)
    if not isinstance(sharding, NamedSharding):
        return jax.device_put(values, sharding)
    return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])


def split_beside(values: Float[np.ndarray, "*rows_and_grid"], axes: int, like: Float[Array, "*field"]) -> Any:
    """Fields with this many axes, split along the first that allows it, over the devices that split another field."""
    home, shards = sharding_of(like), shards_of(like)
    even = [axis for axis in range(values.ndim - axes, values.ndim) if values.shape[axis] % shards == 0]
    if shards == 1 or not even:
        return values
    sharding = NamedSharding(home.mesh, PartitionSpec(*[None] * even[0], tuple(jax.tree.leaves(tuple(home.spec)))))
    return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])


def shards_of(array: Any) -> int:
    """Into how many different parts the user has split an array."""
    sharding = sharding_of(array)
    return array.size // prod(sharding.shard_shape(array.shape)) if isinstance(sharding, NamedSharding) else 1


def transformable(arguments: Any) -> Any:
    """The arguments, moved to a mesh with automatic axes if the caller's transformation could not handle them.

    JAX can put a value on explicit axes only inside `jax.set_mesh`, or in a `jit` that has such an argument.
    """
    if jax.device_count() == 1 or not jax.sharding.get_abstract_mesh().empty:
        return arguments
    leaves, structure = jax.tree.flatten(arguments)
    explicit: dict[int, Any] = {
        index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, jax.Array) and _explicit(leaf)
    }
    # Under `grad` alone, a tracer still has its value.
    values = {index: leaf.to_concrete_value() if is_traced(leaf) else leaf for index, leaf in explicit.items()}
    if not explicit or any(value is None for value in values.values()) or not (is_traced(leaves) or is_staging()):
        return arguments
    for index, value in values.items():
        automatic = jax.sharding.Mesh(value.sharding.mesh.devices, value.sharding.mesh.axis_names)
        with nullcontext() if is_traced(leaves[index]) else eagerly():
            leaves[index] = jax.device_put(leaves[index], NamedSharding(automatic, value.sharding.spec))
    return jax.tree.unflatten(structure, leaves)


def _explicit(array: Array) -> tuple[str, ...]:
    return cast(Any, jax.typeof(array)).sharding.mesh.explicit_axes


def on_automatic_axes(function: Callable[..., Result]) -> Callable[..., Result]:
    """Let the compiler shard a traced function, even if the user's mesh has explicit axes.

    A result that ends in the axes of a sharded argument is sharded along them. Any other is replicated.
    """

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Result:
        leaves, structure = jax.tree.flatten((arguments, options))
        arrays = {index: leaf for index, leaf in enumerate(leaves) if is_traced(leaf)}
        types: list[Any] = [jax.typeof(array) for array in arrays.values()]
        meshes = [jax.sharding.get_abstract_mesh(), *(one.sharding.mesh for one in types)]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*arguments, **options)

        def on_arrays(arrays: dict[int, Array]) -> Result:
            arguments, options = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | arrays).values())
            return function(*arguments, **options)

        def spec_for(result: Any) -> PartitionSpec:
            for one in types:
                first = next((axis for axis, name in enumerate(one.sharding.spec) if name), None)
                if first is not None and result.shape[first - one.ndim :] == one.shape[first:]:
                    return stacked_like(one.sharding, result.ndim, one.ndim).spec
            return PartitionSpec()

        with jax.sharding.use_abstract_mesh(mesh):
            automatic = partial(jax.sharding.auto_axes, on_arrays, axes=mesh.explicit_axes)
            results = jax.eval_shape(automatic(out_sharding=PartitionSpec()), arrays)
            return automatic(out_sharding=jax.tree.map(spec_for, results))(arrays)

    return call
