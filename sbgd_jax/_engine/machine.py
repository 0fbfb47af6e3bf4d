"""The platform, memory and cores that this process has. In a container, those are its limits."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from sbgd_jax._checks import is_concrete

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def platform_of(tree: Any = ()) -> str:
    """That of the devices to which any of some arrays are pinned, or else of the default one."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and is_concrete(leaf) and leaf.committed:
            return next(iter(leaf.devices())).platform
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(default, "platform", default) or jax.default_backend()


def _limits(controller: str, *names: str) -> Iterator[list[float]]:
    """The numbers in some files of this process's control group, and of each group above it."""
    folders = {_GROUPS / controller}
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders |= {_GROUPS / controller / part for part in (own, *own.parents)}
    for folder in folders:
        with contextlib.suppress(OSError, ValueError):  # Without a limit, a file says "max".
            yield [float(word) for name in names for word in (folder / name).read_text().split()]


def memory() -> float:
    """In bytes."""
    total = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if hasattr(os, "sysconf")
        else math.inf
    )
    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([total, *(number for numbers in limits for number in numbers)])


def cores() -> int:
    """A share of a core counts as one."""
    usable = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min(
        [
            usable,
            *(
                math.ceil(quota[0] / quota[1])
                for quota in quotas
                if len(quota) == 2 and min(quota) > 0
            ),
        ]
    )
