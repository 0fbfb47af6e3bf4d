"""The machine's memory, cores and devices, and the placing of arrays on them.

In a container, the memory and the cores are the limits of its control group. Each device runs its
share of the trials alone, so that no collective is inside a loop. JAX refuses to gather from an
axis whose type names an explicit sharding, so such arrays are first made whole by `gathered`.
"""

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sbgd_jax._runtime.arrays import Array, is_concrete

Devices: TypeAlias = tuple[jax.Device, ...]
# A batch of this size fills any device. The share leaves room for the user's own arrays, and for
# what the estimate of an evaluation's memory misses.
_MOST_WORKING_BYTES, _WORKING_SHARE = 2e9, 0.25
_AXIS = "sbgd_trials"
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _is_pinned(leaf: Array) -> bool:
    return isinstance(leaf, jax.Array) and is_concrete(leaf) and leaf.committed


def platform_of(tree: ArrayTree = ()) -> str:
    """The platform to which any of the arrays is pinned, or else that of the default device."""
    for leaf in jax.tree.leaves(tree):
        if _is_pinned(leaf):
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


def memory(devices: Devices = ()) -> float:
    """The bytes that some accelerators have, or the default one. A CPU has the process's."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats and (devices[0].platform if devices else platform_of()) != "cpu":
        return stats["bytes_limit"] * max(len(devices), 1)
    total = math.inf
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([total, *(number for numbers in limits for number in numbers)])


def working_memory() -> float:
    """The bytes that a batch of evaluations may take."""
    return min(_MOST_WORKING_BYTES, _WORKING_SHARE * memory())


def host_device() -> jax.Device | None:
    """The first CPU, unless JAX was started without that backend."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def cores() -> int:
    """How many cores this process may use. A share of a core counts as one."""
    usable = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    shares = [quota[0] / quota[1] for quota in quotas if len(quota) == 2 and min(quota) > 0]
    return min([usable, *map(math.ceil, shares)])


def chosen_devices(devices: Sequence[jax.Device] | int | None) -> Devices:
    """The devices to spread over. With none, JAX places the work as usual."""
    if devices is None:
        # Under the caller's own mesh, the caller decides where things go.
        spreads = jax.local_device_count() > 1 and jax.sharding.get_abstract_mesh().empty
        return tuple(jax.local_devices()) if spreads else ()
    if isinstance(devices, int | np.integer):
        if not 1 <= devices <= jax.local_device_count():
            raise ValueError(
                f"devices must be from 1 to {jax.local_device_count()}, the number of local "
                f"devices, got {devices}."
            )
        return tuple(jax.local_devices()[:devices])
    if not isinstance(devices, Iterable):
        return (devices,)
    return tuple(devices)


def home_of(tree: ArrayTree) -> jax.Device | None:
    """The one device to which some arrays are pinned, or else the default."""
    pinned = [leaf.devices() for leaf in jax.tree.leaves(tree) if getattr(leaf, "committed", False)]
    devices = set().union(*pinned)
    return devices.pop() if len(devices) == 1 else jax.config.jax_default_device  # type: ignore[attr-defined]


def mesh_of(devices: Devices) -> Mesh:
    """A mesh with one axis, for the trials."""
    return Mesh(np.array(devices), (_AXIS,))


def moved_to(devices: Devices, tree: ArrayTree) -> ArrayTree:
    """The tree, with arrays that are pinned to other devices copied: jit refuses a mixture."""

    def released(leaf: Array) -> Array:
        if not _is_pinned(leaf):
            return leaf
        mesh = mesh_of(devices)
        if getattr(leaf.sharding, "mesh", None) == mesh:
            return leaf
        if isinstance(leaf.dtype, np.dtype):
            # With a mesh in its type, the objective's data could not enter `shard_map`.
            return jax.device_put(np.asarray(leaf))
        return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(released, tree) if devices and jax.process_count() == 1 else tree


def on_each(devices: Devices, function: Callable, whole: ArrayTree, *parts: ArrayTree) -> ArrayTree:
    """`function(device's number, whole, *its share of parts)`, with the results joined."""
    if not devices:
        return function(jnp.int32(0), whole, *parts)
    # No process can read an array that lies partly on another, so each gets all the results.
    gather = len({device.process_index for device in devices}) > 1

    def on_device(*inputs: ArrayTree) -> ArrayTree:
        results = function(jax.lax.axis_index(_AXIS), *inputs)
        return jax.lax.all_gather(results, _AXIS, tiled=True) if gather else results

    return jax.shard_map(
        on_device,
        mesh=mesh_of(devices),
        in_specs=(PartitionSpec(), *[PartitionSpec(_AXIS)] * len(parts)),
        out_specs=PartitionSpec() if gather else PartitionSpec(_AXIS),
        check_vma=False,
    )(whole, *parts)


def _sharding(leaf: Array) -> NamedSharding | None:
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.Array) else None
    if sharding is None or not any(sharding.spec):
        return None
    return sharding.update(mesh=leaf.sharding.mesh) if is_concrete(leaf) else sharding


def is_sharded(tree: ArrayTree) -> bool:
    """Whether any leaf's type names an explicit sharding."""
    return any(_sharding(leaf) is not None for leaf in jax.tree.leaves(tree))


def row_sharding(tree: ArrayTree) -> NamedSharding | None:
    """The sharding of the leading axis, from the first leaf that has one."""
    for leaf in jax.tree.leaves(tree):
        if (sharding := _sharding(leaf)) is not None and sharding.spec[0]:
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def gathered(tree: ArrayTree, axes: slice = slice(None)) -> ArrayTree:
    """The tree, with some axes of each leaf whole on every device."""

    def gather(leaf: Array) -> Array:
        if (sharding := _sharding(leaf)) is None:
            return leaf
        names = list(sharding.spec)
        names[axes] = [None] * len(names[axes])
        return jax.sharding.reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec(*names)))

    return jax.tree.map(gather, tree)


def with_row_sharding(tree: ArrayTree, rows: NamedSharding | None) -> ArrayTree:
    """The tree, with the sharding `rows` on its leading axis."""
    return tree if rows is None else jax.sharding.reshard(tree, rows)
