"""Spreading trials over devices. Each runs its share alone: no collective is inside a loop."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sbgd_jax._checks import is_concrete
from sbgd_jax._engine.batch import solve_range
from sbgd_jax._engine.problem import Ends, Problem, Spec

_AXIS = "sbgd_trials"


def resolve(devices: Sequence[Any] | int | None) -> tuple[Any, ...]:
    """The devices to spread over. With fewer than two, JAX places the work as usual."""
    if devices is None:
        # Under the caller's own mesh, the caller decides where things go.
        return tuple(jax.local_devices()) if jax.sharding.get_abstract_mesh().empty else ()
    if isinstance(devices, int):
        if not 1 <= devices <= jax.local_device_count():
            raise ValueError(
                f"devices must be from 1 to {jax.local_device_count()}, the number of local "
                f"devices, got {devices}."
            )
        return tuple(jax.local_devices()[:devices])
    return tuple(devices)


def mesh_of(devices: tuple[Any, ...]) -> Mesh:
    """A mesh with one axis, for the trials."""
    return Mesh(np.array(devices), (_AXIS,))


def moved_to(devices: tuple[Any, ...], tree: Any) -> Any:
    """The tree, with arrays that are pinned to other devices copied: jit refuses a mixture."""

    def released(leaf: Any) -> Any:
        pinned = isinstance(leaf, jax.Array) and is_concrete(leaf) and leaf.committed
        if pinned and leaf.devices() != set(devices):
            return jax.device_put(leaf, NamedSharding(mesh_of(devices), PartitionSpec()))
        return leaf

    return jax.tree.map(released, tree) if len(devices) > 1 == jax.process_count() else tree


def solve_on_devices(problem: Problem, spec: Spec) -> Ends:
    """All trials of an experiment."""
    if len(spec.devices) < 2 or spec.n_trials == 1 == jax.process_count():
        return solve_range(problem, spec, jnp.int32(0), spec.n_trials)
    share = math.ceil(spec.n_trials / len(spec.devices))
    # No process can read an array that lies partly on another, so each gets all the results.
    gather = len({device.process_index for device in spec.devices}) > 1

    def on_device(problem: Problem) -> Ends:
        ends = solve_range(problem, spec, jax.lax.axis_index(_AXIS) * share, share)
        return jax.lax.all_gather(ends, _AXIS, tiled=True) if gather else ends

    ends = jax.shard_map(
        on_device,
        mesh=mesh_of(spec.devices),
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec() if gather else PartitionSpec(_AXIS),
        check_vma=False,
    )(problem)
    return jax.tree.map(lambda leaf: leaf[: spec.n_trials], ends)
