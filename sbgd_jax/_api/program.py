"""A checked call of the swarms as one program: from users' pytrees to the engine, and back."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._api.solution import solution
from sbgd_jax._inference.implicit import without_derivative
from sbgd_jax._inputs.starts import flat_starts
from sbgd_jax._inputs.tracing import Traced, flat_objective
from sbgd_jax._results.results import Result
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.programs import Static, compiled
from sbgd_jax._swarm.engine.task import Ends, Starts, SwarmPlan, SwarmTask, shared
from sbgd_jax._swarm.engine.trials import solve
from sbgd_jax._swarm.iteration import Limits
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.objective import FlatObjective


class Call(NamedTuple):
    """All that a call's result depends on."""

    traced: Traced
    starts: Starts
    method: Method  # In a sweep, some of its numbers have the grid's shape.
    bounds: Any
    limits: Limits
    spec: Static[SwarmPlan]


def problem_of(call: Call) -> tuple[FlatObjective, SwarmTask]:
    """The engine's input, and the objective that carries the derivatives."""
    spec, layout, limits = call.spec.value, call.traced.layout, call.limits
    objective = flat_objective(call.traced, call.bounds)

    def for_each_trial(number: Any) -> jax.Array:
        number = jnp.asarray(number, layout.dtype)
        return (
            jnp.tile(number.ravel(), spec.n_trials // number.size) if number.ndim else number[None]
        )

    whole = shared(limits._replace(target=None), jnp.int32)
    problem = SwarmTask(
        shared(objective),
        jax.tree.map(for_each_trial, call.method),
        whole._replace(target=shared(limits.target, objective.height_dtype)),
        flat_starts(call.starts, spec, layout, call.method, objective),
    )
    return objective, jax.lax.stop_gradient(problem)


def result_of(call: Call, objective: FlatObjective, ends: Ends) -> Result:
    """The result of some trials, with one leading axis."""
    (best, swarm, history), layout = ends, call.traced.layout
    fields = solution(call.traced, objective, *best, swarm.status)
    counts = {name: getattr(swarm, name) for name in ("nit", "nfev", "njev")}
    swarm, history = without_derivative((swarm, history), fields["fun"])
    kept = None
    if call.spec.value.keep_swarm:
        kept = swarm.replace(positions=layout.unflatten(swarm.positions))
    if history is not None:
        x, positions = map(layout.unflatten, (history.x, history.positions))
        history = history._replace(x=x, positions=positions)
    return Result(**fields, **counts, swarm=kept, history=history)


def shaped(result: Result, spec: SwarmPlan) -> Result:
    """With the leading axes that the user expects: none, the trials, or a grid's and the trials."""

    def shape(leaf: jax.Array) -> jax.Array:
        rows = leaf.reshape(len(leaf) // math.prod(spec.grid), *spec.grid, *leaf.shape[1:])
        return jnp.moveaxis(rows, 0, len(spec.grid)) if spec.batched else leaf[0]

    return jax.tree.map(shape, result)


@compiled
def run_whole(call: Call) -> Result:
    """All trials, with no return to the host."""
    objective, problem = problem_of(call)
    ends = loops.varied(solve(problem, call.spec.value), objective.axes)
    return shaped(result_of(call, objective, ends), call.spec.value)
