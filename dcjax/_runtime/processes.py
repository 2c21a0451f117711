"""Several processes that share arrays, and that must fail together: one that is left waiting would hang."""

import zlib
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Float

from dcjax._runtime.arrays import is_traced
from dcjax._runtime.devices import eagerly

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
MESSAGE_BYTES = 1024
# The kinds of error that keep their kind in the other processes. The first stands for any other.
ERRORS = (RuntimeError, ValueError, TypeError, OSError)
_together: ContextVar[bool] = ContextVar("together", default=False)


def spans_processes(array: Any) -> bool:
    """Whether part of this array lies in another process."""
    return isinstance(array, jax.Array) and not is_traced(array) and not array.is_fully_addressable


def meet(error: Exception | None = None) -> None:
    """Wait for the other processes of a `collective` call, and raise if one has failed. It precedes every exchange."""
    if not _together.get():
        return
    kind = next((index for index, kind in enumerate(ERRORS) if isinstance(error, kind)), 0)
    text = "" if error is None else f"{kind}{type(error).__name__}: {error}"
    with eagerly():
        sent = np.frombuffer(text.encode()[:MESSAGE_BYTES].ljust(MESSAGE_BYTES), np.uint8)
        messages = [row.tobytes().decode(errors="ignore").strip() for row in multihost_utils.process_allgather(sent)]
    for index, message in enumerate(messages):
        if message:
            _together.set(False)  # Every process knows now, and will not come to another meeting.
            raise error or ERRORS[int(message[0])](f"Process {index} failed with {message[1:]}")


def collective(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """If its arguments span processes, all of them leave this function together, with its result or with an error."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if _together.get() or not any(map(spans_processes, jax.tree.leaves((arguments, options)))):
            return function(*arguments, **options)
        token = _together.set(True)
        try:
            result = function(*arguments, **options)
        except Exception as error:
            meet(error)
            raise
        else:
            meet()
            return result
        finally:
            _together.reset(token)

    return call


def from_each_process(local: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "processes *shape"]:
    """Every process's values, in double precision whatever the devices have."""
    meet()
    words = multihost_utils.process_allgather(np.array(local, float).ravel().view(np.uint32))
    return np.ascontiguousarray(words).view(float).reshape(len(words), *np.shape(local))


def require_same_everywhere(values: Any, name: str) -> None:
    """Raise unless all processes have these values: each repeats the training, and they must reach one model."""
    leaves = [
        leaf.tobytes() if isinstance(leaf, np.ndarray) else repr(leaf).encode() for leaf in jax.tree.leaves(values)
    ]
    if np.ptp(from_each_process(np.array(zlib.crc32(b"".join(leaves))))):
        raise ValueError(f"{name} differs between the processes; give each the same, and shard only the fields.")


def on_host(array: Any) -> np.ndarray:
    """The whole of an array in NumPy, even if it spans processes."""
    if not spans_processes(array) or array.is_fully_replicated:
        return np.asarray(array)
    meet()
    with eagerly():
        return multihost_utils.process_allgather(array, tiled=True)
