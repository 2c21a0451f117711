"""Refusing what cannot fit, before it is tried."""

import os
from contextlib import suppress
from pathlib import Path

import jax


def host_memory() -> float:
    """The bytes of this machine or its container; infinite where the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def device_memory() -> float:
    """The bytes of all devices together, since a result may be sharded over them."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats["bytes_limit"] * jax.device_count() if "bytes_limit" in stats else host_memory() * jax.process_count()


def require_memory(size: object, what: str, remedy: str, on_host: bool = False) -> None:
    """Raise if `size` bytes cannot fit. A symbolic size, as in `jax.export`, passes."""
    limit = host_memory() if on_host else device_memory()
    if isinstance(size, int | float) and size > limit:
        raise ValueError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, and there is {limit / 2**30:,.1f} GiB; {remedy}."
        )
