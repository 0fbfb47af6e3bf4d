"""Refusing an experiment that cannot fit, before anything is allocated."""

import math
from typing import Any

import jax

from sbgd_jax._engine import machine
from sbgd_jax._engine.problem import History, Spec
from sbgd_jax._swarm.state import Swarm


def _available(spec: Spec) -> float:
    """The bytes that the devices have, as far as they tell."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] * max(len(spec.devices), 1)
    return machine.memory()


def _bytes_a_trial(tree: Any) -> int:
    return sum(math.prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def refuse_if_too_large(swarms: Swarm, history: History | None, spec: Spec) -> None:
    """Judge by the shapes of one batch."""
    swarm, rows, dim = _bytes_a_trial(swarms), _bytes_a_trial(history), swarms.positions.shape[-1]
    result = (dim + 3) * swarms.positions.dtype.itemsize + rows + swarm * spec.keep_swarm
    # A batch's history is built beside the result, and at least one swarm is held several times.
    needed, available = spec.n_trials * result + rows + 4 * swarm, _available(spec)
    if needed <= available:
        return
    way_out = "Use fewer trials or agents at a time; monte_carlo does not keep the swarms."
    if history is not None:
        way_out = "Set history=False, or lower max_steps, or record fewer trials."
    raise ValueError(
        f"{spec.n_trials:,} trial(s) of {spec.n_agents:,} agents in {dim:,} dimension(s) need "
        f"{needed / 1e9:,.1f} GB, and the memory is {available / 1e9:,.1f} GB. {way_out}"
    )
