"""`init` and `step`, for a loop of one's own."""

from collections.abc import Callable
from typing import Any

import jax

from sbgd_jax._calls.swarms import as_swarm, given_starts, run_swarms
from sbgd_jax._results.results import Result, StepInfo
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime.context import Context
from sbgd_jax._swarm.engine.schedule import Schedule
from sbgd_jax._swarm.engine.task import SwarmPlan
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.state import running


def advanced(
    context: Context, fun: Callable[..., Any], positions: Any, key: Any, options: Any
) -> tuple[Swarm, Result]:
    """A swarm after the `max_steps` of the options, which do not count as its end."""
    domain, starts, (n_agents,) = given_starts(positions, ("agents",), key)
    result = run_swarms(context, fun, domain, starts, SwarmPlan(n_agents, pauses=True), options)
    assert result.swarm is not None
    return result.swarm, result


def init(
    fun: Callable[..., Any],
    positions: Any,
    *,
    method: Method | None = None,
    args: Any = (),
    bounds: Any = None,
    has_aux: bool = False,
    key: jax.Array | int | None = None,
) -> Swarm:
    """The state of a swarm before its first `step`, for a loop of your own.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        positions: A pytree like x with leaves [N, ...] for N agents.
        method: Any `Method`, by default `SBGD()`. Pass the same one to `init` and to each `step`.
        args: Further arguments of `fun`.
        bounds: As in `run`.
        has_aux: Whether `fun` returns `(value, aux)`.
        key: A random key of JAX or an int as its seed, for methods that draw random numbers.

    Returns:
        A `Swarm`.

    Raises:
        ValueError: If an argument is out of range, or the shapes do not match. A run that fails
            raises nothing, and says so in its `status`.
        TypeError: If JAX cannot trace `fun`.
    """
    options = {"method": method, "args": args, "bounds": bounds, "has_aux": has_aux}
    with Context() as context:
        return advanced(context, fun, positions, key, {**options, "max_steps": 0})[0]


def step(
    fun: Callable[..., Any],
    state: Swarm,
    *,
    method: Method | None = None,
    args: Any = (),
    bounds: Any = None,
    has_aux: bool = False,
    schedule: Schedule | None = None,
    verify: bool = True,
) -> tuple[Swarm, StepInfo]:
    """One iteration of a swarm. `args` may be new each time, so live agents are measured anew.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        state: The `Swarm` from `init` or from the last step.
        method: Any `Method`, by default `SBGD()`. Pass the same one to `init` and to each `step`.
        args: Further arguments of `fun`.
        bounds: As in `run`.
        has_aux: Whether `fun` returns `(value, aux)`.
        schedule: A `Schedule`, to override the engine's sizes.
        verify: Whether to test that a swarm at rest is at a minimum, as in `run`.

    Returns:
        The new `Swarm`, and a `StepInfo` with the best point.

    Raises:
        ValueError: If the state is a batch, or comes from another kind of method.
        TypeError: If `state` is no `Swarm`, or JAX cannot trace `fun`.

    Examples:
        >>> def loss(x, centre):
        ...     return jnp.sum((x - centre) ** 2)
        >>> state = sbgd.init(loss, jnp.eye(3), args=(0.0,))
        >>> for centre in (1.0, 2.0, 3.0):
        ...     state, info = sbgd.step(loss, state, args=(centre,))
        >>> int(state.nit), bool(jnp.isclose(info.fun, loss(info.x, 3.0)))
        (3, True)
    """
    if not isinstance(state := as_swarm(state), Swarm):
        raise TypeError(f"state must be a Swarm from init or step, got {type(state).__name__}.")
    options = {"method": method, "args": args, "bounds": bounds, "has_aux": has_aux}
    options |= {"max_steps": 1, "schedule": schedule, "verify": verify}
    with Context() as context:
        state, result = advanced(context, fun, state, None, options)
    return state, StepInfo(result.x, result.fun, ~running(state), state.status, result.aux)
