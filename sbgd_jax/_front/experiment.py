"""The one way from the front doors to the engine and back."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from sbgd_jax._engine.devices import mesh_of
from sbgd_jax._engine.problem import Outcome, Problem, Spec, Starts, shared
from sbgd_jax._engine.schedule import Cost, Schedule
from sbgd_jax._engine.solve import solve
from sbgd_jax._front import checks
from sbgd_jax._front.compiling import Static, compiled
from sbgd_jax._front.implicit import attach, without_derivative
from sbgd_jax._front.points import Layout, is_concrete
from sbgd_jax._front.region import start_region
from sbgd_jax._front.result import Progress, Result
from sbgd_jax._front.resume import flat_swarm
from sbgd_jax._front.tracing import Function, trace
from sbgd_jax._swarm.methods import Method, is_random
from sbgd_jax._swarm.objective import Objective
from sbgd_jax._swarm.state import Swarm
from sbgd_jax._swarm.status import FAILURES, SUCCESSES, is_among
from sbgd_jax._swarm.stop import Limits

# How many numbers the objective's intermediates may hold while aux is evaluated.
_AUX_BUDGET = 1 << 22


class Origin(NamedTuple):
    """Where trials begin, as users' pytrees. One of the first four is given."""

    positions: Any = None
    swarm: Swarm | None = None
    region: tuple[Any, Any] | None = None
    around: tuple[Any, Any] | None = None  # x0 and its spread.
    key: jax.Array | None = None
    first_trial: Any = 0


@dataclasses.dataclass(frozen=True)
class Shape:
    """The static choices of a call. `n_trials` is None for a call without a trial axis."""

    layout: Layout
    n_agents: int
    n_trials: int | None = None
    keep_swarm: bool = True
    devices: tuple[Any, ...] = ()


def conduct(
    function: Function,
    origin: Origin,
    shape: Shape,
    *,
    method: Method,
    bounds: Any,
    limits: Limits,
    history: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    schedule: Schedule | None = None,
) -> Result:
    """Check what is left to check, and run."""
    method = checks.method(method)
    if origin.key is not None:
        origin = origin._replace(key=checks.key(origin.key))
    elif is_random(method) and origin.swarm is None:
        raise ValueError("This method draws random numbers: pass key=jax.random.key(seed).")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Progress, got {callback!r}.")
    if not isinstance(schedule, Schedule | None):
        raise TypeError(f"schedule must be a Schedule, got {schedule!r}.")
    rows = 1 + checks.size(limits.max_steps, "With history=True, max_steps", 0) if history else 0
    traced = function, origin, method, checks.bounds(bounds, shape.layout), limits
    if len(shape.devices) > 1 and jax.process_count() == 1:
        traced = jax.tree.map(partial(_released, shape.devices), traced)
    return _conduct(*traced, Static((shape, rows, schedule or Schedule())), Static(callback))


def _released(devices: tuple[Any, ...], leaf: Any) -> Any:
    """An array that was pinned to other devices, copied to ours: jit refuses a mixture."""
    pinned = isinstance(leaf, jax.Array) and is_concrete(leaf) and leaf.committed
    if pinned and leaf.devices() != set(devices):
        return jax.device_put(leaf, NamedSharding(mesh_of(devices), PartitionSpec()))
    return leaf


def _starts(origin: Origin, shape: Shape, method: Method, objective: Objective) -> Starts:
    layout = shape.layout
    index = jnp.asarray(origin.first_trial, jnp.int32) + jnp.arange(
        shape.n_trials or 1, dtype="int32"
    )
    starts = Starts(index, None if origin.key is None else origin.key[None])
    if origin.region is not None:
        low, high = (layout.flatten(corner)[None] for corner in origin.region)
        return starts._replace(region=(low, high))
    if origin.around is not None:
        centre, low, high = start_region(layout, *origin.around, objective.box)
        return starts._replace(region=(low[None], high[None]), positions=centre[None, None])
    given = origin.positions if origin.swarm is None else origin.swarm
    if shape.n_trials is None:
        given = jax.tree.map(lambda leaf: leaf[None], given)
    if origin.swarm is None:
        return starts._replace(positions=layout.flatten(given))
    return starts._replace(swarm=flat_swarm(given, layout, method, objective))


def _report(callback: Callable[[Progress], Any], layout: Layout, *block: Any) -> None:
    on, index, nit, nfev, x, fun = map(np.asarray, block)
    index = np.broadcast_to(index, on.shape)
    for row in np.flatnonzero(on):
        counts = int(index[row]), int(nit[row]), int(nfev[row])
        callback(Progress(*counts, layout.unflatten(x[row]), float(fun[row])))


@compiled
def _conduct(
    function: Function,
    origin: Origin,
    method: Method,
    bounds: Any,
    limits: Limits,
    choices: Static[tuple[Shape, int, Schedule]],
    callback: Static[Any],
) -> Result:
    shape, history_rows, schedule = choices.value
    layout = shape.layout
    objective, cost = trace(function, layout, bounds)
    counts = shared(limits._replace(target=None), jnp.int32)
    problem = Problem(
        shared(objective),
        shared(method, layout.dtype),
        counts._replace(target=shared(limits.target, objective.height_dtype)),
        _starts(origin, shape, method, objective),
    )
    spec = Spec(
        n_trials=shape.n_trials or 1,
        n_agents=shape.n_agents,
        dim=layout.dim,
        cost=cost,
        schedule=schedule,
        devices=shape.devices,
        history_rows=history_rows,
        keep_swarm=shape.keep_swarm,
        report=None if callback.value is None else partial(_report, callback.value, layout),
    )
    outcome = solve(jax.lax.stop_gradient(problem), spec)
    result = present(function, objective, cost, layout, outcome)
    return result if shape.n_trials else jax.tree.map(lambda leaf: leaf[0], result)


def present(
    function: Function, objective: Objective, cost: Cost, layout: Layout, outcome: Outcome
) -> Result:
    """Users' pytrees from a flat outcome, with aux and with derivatives."""
    ended_well = is_among(outcome.status, SUCCESSES)
    trusted = ~is_among(outcome.status, FAILURES)
    flat, fun = jax.vmap(attach, (None, 0, 0, 0))(objective, outcome.x, outcome.fun, trusted)
    x, aux = layout.unflatten(flat), None
    if function.has_aux:
        at_once = max(_AUX_BUDGET // cost.width, 1)
        aux = jax.lax.map(lambda point: function(point)[1], x, batch_size=min(at_once, len(fun)))
    swarm, history = without_derivative((outcome.swarm, outcome.history), fun)
    if swarm is not None:
        swarm = swarm.replace(positions=layout.unflatten(swarm.positions))
    if history is not None:
        history = history._replace(
            x=layout.unflatten(history.x), positions=layout.unflatten(history.positions)
        )
    counts = outcome.nit, outcome.nfev, outcome.njev
    return Result(x, fun, ended_well, outcome.status, *counts, aux, swarm, history)
