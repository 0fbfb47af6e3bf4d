"""The engine's entry. A `vmap` over it becomes more trials, so it stays on the packed path."""

import dataclasses
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun

from sbgd_jax._engine.devices import solve_on_devices
from sbgd_jax._engine.problem import Ends, Problem, Spec


def solve(problem: Problem, spec: Spec) -> Ends:
    """Run all trials of an experiment."""
    program, shapes = jax.make_jaxpr(lambda p: solve_on_devices(p, spec), return_shape=True)(
        problem
    )
    _refuse_if_too_large(shapes, spec)

    def run(problem: Problem) -> Ends:
        leaves = jaxpr_as_fun(program)(*jax.tree.leaves(problem))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    # custom_vmap cannot batch what a static function closes over, such as a traced learning rate
    # in an optax optimizer. JAX's own batching of the loops can.
    if any(isinstance(const, jax.core.Tracer) for const in program.consts):
        return run(problem)

    packed = custom_vmap(run)

    @packed.def_vmap
    def _(size: int, batched: list[Any], problem: Problem) -> tuple[Ends, Any]:
        def merged(leaf: jax.Array, is_batched: bool) -> jax.Array:
            if not is_batched:
                if len(leaf) == 1:
                    return leaf
                leaf = jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(size * leaf.shape[1], *leaf.shape[2:])

        ends = solve(
            jax.tree.map(merged, problem, batched[0]),
            dataclasses.replace(spec, n_trials=size * spec.n_trials),
        )
        split = jax.tree.map(lambda leaf: leaf.reshape(size, spec.n_trials, *leaf.shape[1:]), ends)
        return split, jax.tree.map(lambda _: True, split)

    return packed(problem)


def _memory(spec: Spec) -> float:
    """The bytes that the devices have, as far as they tell."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] * max(len(spec.devices), 1)
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def _refuse_if_too_large(shapes: Ends, spec: Spec) -> None:
    def size(tree: Any) -> int:
        return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))

    # A batch's history is built beside the result, and at least one swarm is held several times.
    (x, _), _, history = shapes
    swarm = spec.n_agents * x.shape[1] * x.dtype.itemsize
    needed, available = size(shapes) + size(history) // spec.n_trials + 4 * swarm, _memory(spec)
    if needed <= available:
        return
    way_out = "Use fewer trials or agents at a time; monte_carlo does not keep the swarms."
    if history is not None:
        way_out = "Set history=False, or lower max_steps, or record fewer trials."
    raise ValueError(
        f"{spec.n_trials:,} trial(s) of {spec.n_agents:,} agents in "
        f"{x.shape[1]:,} dimension(s) need "
        f"{needed / 1e9:,.1f} GB, and the memory is {available / 1e9:,.1f} GB. {way_out}"
    )
