"""The engine's entry. A `vmap` over it becomes more trials, so it stays on the packed path."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun

from sbgd_jax import _loops as loops
from sbgd_jax._engine import explicit
from sbgd_jax._engine.devices import solve_on_devices
from sbgd_jax._engine.problem import Ends, Problem, Spec


def solve(problem: Problem, spec: Spec) -> Ends:
    """Run all trials of an experiment."""
    rows, problem = explicit.rows_of(problem), explicit.gathered(problem, slice(1))
    return explicit.in_rows(_solve(problem, spec), rows)


def _solve(problem: Problem, spec: Spec) -> Ends:
    with loops.varying(problem.objective.axes):
        trace = jax.make_jaxpr(lambda p: solve_on_devices(p, spec), return_shape=True)
        program, shapes = trace(problem)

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

        whole = jax.tree.map(merged, problem, batched[0])
        if not batched[0].starts.label:
            firsts = spec.n_trials * jnp.arange(size, dtype=jnp.int32)
            labels = (firsts[:, None] + problem.starts.label[None]).ravel()
            whole = whole._replace(starts=whole.starts._replace(label=labels))
        ends = solve(whole, dataclasses.replace(spec, n_trials=size * spec.n_trials))
        split = jax.tree.map(lambda leaf: leaf.reshape(size, spec.n_trials, *leaf.shape[1:]), ends)
        return split, jax.tree.map(lambda _: True, split)

    return packed(problem)
