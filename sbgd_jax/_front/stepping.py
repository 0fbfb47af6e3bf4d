"""`init` and `step`, for a loop of one's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sbgd_jax._engine.schedule import Schedule
from sbgd_jax._front.doors import run
from sbgd_jax._front.result import Result, StepInfo
from sbgd_jax._swarm.methods import Method
from sbgd_jax._swarm.state import Swarm, running
from sbgd_jax._swarm.status import Status


def _state(result: Result) -> Swarm:
    """The swarm, for which running out of steps is no end."""
    assert result.swarm is not None
    paused = result.status == int(Status.MAX_STEPS)
    return result.swarm.replace(status=jnp.where(paused, int(Status.RUNNING), result.status))


def init(
    fun: Callable[..., Any],
    positions: Any,
    *,
    method: Method | None = None,
    args: Any = (),
    bounds: tuple[Any, Any] | None = None,
    has_aux: bool = False,
    key: jax.Array | None = None,
) -> Swarm:
    """The state of a swarm at `positions`, before its first `step`. Options are as in `run`."""
    options: Any = {"method": method, "args": args, "bounds": bounds, "has_aux": has_aux}
    return _state(run(fun, positions, key=key, max_steps=0, **options))


def step(
    fun: Callable[..., Any],
    state: Swarm,
    *,
    method: Method | None = None,
    args: Any = (),
    bounds: tuple[Any, Any] | None = None,
    has_aux: bool = False,
    schedule: Schedule | None = None,
) -> tuple[Swarm, StepInfo]:
    """One iteration. `args` may be new each time: all agents are first measured with them.

    >>> def loss(x, centre):
    ...     return jnp.sum((x - centre) ** 2)
    >>> state = sbgd.init(loss, jnp.eye(3), args=(0.0,))
    >>> for centre in (1.0, 2.0, 3.0):
    ...     state, info = sbgd.step(loss, state, args=(centre,))
    >>> int(state.nit), bool(jnp.isclose(info.fun, loss(info.x, 3.0)))
    (3, True)
    """
    if not isinstance(state, Swarm):
        raise TypeError(f"state must be a Swarm from init or step, got {type(state).__name__}.")
    options: Any = {"method": method, "args": args, "bounds": bounds, "has_aux": has_aux}
    result = run(fun, state, max_steps=1, schedule=schedule, **options)
    state = _state(result)
    return state, StepInfo(result.x, result.fun, ~running(state), state.status, result.aux)
