"""The swarm as an optax optimizer."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from sbgd_jax._engine.batch import draw, trial_keys
from sbgd_jax._front import checks
from sbgd_jax._front.compiling import compiled
from sbgd_jax._front.points import Layout, as_floats
from sbgd_jax._front.region import start_region
from sbgd_jax._front.stepping import init, step
from sbgd_jax._front.tracing import Function, trace
from sbgd_jax._swarm.methods import SBGD, Method
from sbgd_jax._swarm.state import Swarm, lowest
from sbgd_jax._swarm.status import Status


class OptaxState(NamedTuple):
    """The state of `as_optax`. `optax.value_and_grad_from_state` reads `value` and `grad`.

    Attributes:
        count: Updates so far.
        swarm: The `Swarm`. Its `status` is not `RUNNING` once the stop rule is met.
        value: The objective at the new parameters.
        grad: Its gradient there.
    """

    count: jax.Array  # type: ignore[assignment]  # optax's name for it.
    swarm: Swarm
    value: jax.Array
    grad: Any


def _unknown(x: Any) -> jax.Array:
    """Stands in for the objective in `init`, where optax does not pass it."""
    return jnp.asarray(jnp.inf, Layout.of(x).dtype)


def as_optax(
    method: Method | None = None,
    *,
    key: jax.Array,
    n_agents: int = 32,
    spread: Any = None,
    bounds: tuple[Any, Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """A swarm that drops into a loop written for `optax.lbfgs`.

    `init` draws the agents round the parameters, as `minimize` does, with the same default
    method. `update` needs `params` and `value_fn`, makes one `step`, and returns the move from
    `params` to the best agent. Further keywords that `value_fn` names are passed on to it.

    >>> import optax
    >>> fun, x = sbgd.objectives.ackley(2, shift=5), jnp.zeros(2)
    >>> optimizer = sbgd.as_optax(key=jax.random.key(0), spread=3)
    >>> state = optimizer.init(x)
    >>> for _ in range(40):
    ...     value, grad = jax.value_and_grad(fun)(x)
    ...     move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
    ...     x = optax.apply_updates(x, move)
    >>> bool(jnp.allclose(x, 5, atol=1e-2))
    True
    """
    method = checks.method(SBGD(p=2, stop="swarm") if method is None else method)
    key, n_agents = checks.key(key), checks.size(n_agents, "n_agents")

    def init_fn(params: Any) -> OptaxState:
        params = as_floats(params, "params")
        layout = Layout.of(params)
        box = checks.bounds(bounds, layout)
        flat_box = None if box is None else (layout.flatten(box[0]), layout.flatten(box[1]))
        centre, low, high = start_region(layout, params, checks.spread(spread, layout), flat_box)
        points = draw(trial_keys(key, jnp.int32(0))[0], low, high, n_agents).at[0].set(centre)
        swarm = init(_unknown, layout.unflatten(points), method=method, bounds=bounds, key=key)
        swarm = swarm.replace(status=jnp.int32(Status.RUNNING), nfev=jnp.int32(0))
        return OptaxState(jnp.int32(0), swarm, swarm.record, optax.tree.zeros_like(params))

    def update_fn(
        updates: Any,
        state: OptaxState,
        params: Any = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Any, OptaxState]:
        if params is None or value_fn is None:
            raise TypeError("The swarm needs update(grad, state, params, value_fn=fun).")
        named = inspect.signature(value_fn).parameters
        takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in named.values())
        keywords = {
            name: value
            for name, value in extra.items()
            if name in named or (takes_all and name not in ("value", "grad"))
        }
        # The leader is wherever the caller has the parameters, which it may have changed.
        leader = lowest(state.swarm.heights, state.swarm.alive)
        params = as_floats(params, "params")
        positions = jax.tree.map(
            lambda all, x: all.at[leader].set(x), state.swarm.positions, params
        )
        swarm, info = step(
            _with_keywords,
            state.swarm.replace(positions=positions),
            method=method,
            args=(value_fn, keywords),
            bounds=bounds,
        )
        gradient = _gradient(Function(_with_keywords, (value_fn, keywords), None), info.x)
        new_state = OptaxState(optax.safe_increment(state.count), swarm, info.fun, gradient)
        new_state = jax.tree.map(lambda new, old: new.astype(old.dtype), new_state, state)
        return optax.tree.sub(info.x, params), new_state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _with_keywords(x: Any, fun: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    return fun(x, **keywords)


@compiled
def _gradient(function: Function, x: Any) -> Any:
    layout = Layout.of(x)
    return layout.unflatten(trace(function, layout, None)[0].raw_gradient(layout.flatten(x)))
