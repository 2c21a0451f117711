"""Refusing what cannot fit, before it is tried."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import prod
from pathlib import Path, PurePosixPath
from typing import Any, cast

import jax

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def _limit_files() -> Iterator[Path]:
    """The memory limits of this process's control group and of all groups above it. Slurm sets them on the job."""
    own = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), group)
    # Version 2 has one hierarchy, listed with no controller. Version 1 has one for each.
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        below_root = PurePosixPath(own[controller].lstrip("/"))
        for folder in (below_root, *below_root.parents):
            yield CGROUPS / controller / folder / name


@cache  # Every prediction asks.
def host_memory() -> float:
    """The bytes of this machine, or of its container or batch job; infinite where the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _limit_files():
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits)


def device_memory(like: Any = None) -> float:
    """The bytes that a result can take if it is split over devices as `like` is. By default it is not split."""
    device, shards, processes = jax.local_devices()[0], 1, 1
    if isinstance(like, jax.core.Tracer):  # Where it will lie is not known yet.
        shards, processes = jax.device_count(), jax.process_count()
    elif isinstance(like, jax.Array) and like.size:
        device = next(iter(like.sharding.addressable_devices), device)
        shards = like.size // prod(like.sharding.shard_shape(like.shape))
        processes = len({cast(Any, one).process_index for one in like.sharding.device_set})
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] * shards if "bytes_limit" in stats else host_memory() * min(shards, processes)


def require_memory(size: object, what: str, remedy: str, on_host: bool = False, like: Any = None) -> None:
    """Raise if `size` bytes cannot fit. A symbolic size, as in `jax.export`, passes."""
    limit = host_memory() if on_host else device_memory(like)
    if isinstance(size, int | float) and size > limit:
        raise ValueError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, and there is {limit / 2**30:,.1f} GiB; {remedy}."
        )
