"""The swarm as an optax optimizer."""

import functools
import inspect
import operator
import sys
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from sbgd_jax._api.stepping import advanced
from sbgd_jax._api.swarms import minimize
from sbgd_jax._arguments.bounds import checked_bounds
from sbgd_jax._arguments.checks import checked_flag, checked_key, size
from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import objective_of
from sbgd_jax._arguments.points import Layout, as_floats
from sbgd_jax._problem.numpy.callback import NumpyFunction
from sbgd_jax._problem.tracing import Trace, problem_of, trace
from sbgd_jax._results.status import Findings, decide
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime.context import Context
from sbgd_jax._swarm.method import Method, checked_method
from sbgd_jax._swarm.methods.sbgd import DEFAULT_METHOD
from sbgd_jax._swarm.state import WHOLE, lowest, remembering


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
    key: jax.Array | int,
    n_agents: int | None = None,
    spread: Any = None,
    bounds: Any = None,
    verify: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """A swarm that drops into a loop written for `optax.lbfgs`.

    `init` draws the agents round the parameters. `update` needs `params` and `value_fn`, makes one
    `step`, and returns the move from `params` to the best agent. Further keywords that `value_fn`
    names are passed on to it. The swarm takes its own gradients of `value_fn` and ignores the ones
    that it is given, so it warns if a link before it in a chain or `MultiSteps` has changed those.

    Args:
        method: By default `SBGD(p=2, stop="swarm")`.
        key: A random key of JAX, or an int as its seed.
        n_agents: The size of the swarm, as in `minimize`.
        spread: How far from the first parameters the agents begin, as in `minimize`.
        bounds: As in `run`.
        verify: Whether to test that a swarm at rest is at a minimum, as in `run`.

    Returns:
        An optax optimizer, whose state is an `OptaxState`.

    Raises:
        TypeError: If `method` is no `Method`, or `update` gets no `value_fn`.

    Examples:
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
    method = checked_method(DEFAULT_METHOD if method is None else method)
    key, n_agents = (
        checked_key(key),
        size(method.usual_agents if n_agents is None else n_agents, "n_agents"),
    )
    verify = checked_flag(verify, "verify")

    def init_fn(params: Any) -> OptaxState:
        params = as_floats(params, "params")
        options: Any = {"n_agents": n_agents, "spread": spread, "method": method, "bounds": bounds}
        swarm = minimize(_unknown, params, key=key, max_steps=0, **options).swarm
        assert swarm is not None
        swarm = swarm.replace(status=jnp.int32(decide(Findings())), nfev=jnp.int32(0))
        return OptaxState(
            jnp.int32(0), swarm, jnp.copy(swarm.record), optax.tree.zeros_like(params)
        )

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
        given, params = params, as_floats(params, "params")
        layout = Layout.of(params, given=given)
        objective = objective_of(_with_keywords, (value_fn, keywords))
        if isinstance(value_fn, NumpyFunction):  # In args, its keywords would be rebuilt.
            objective = objective_of(functools.partial(value_fn, **keywords))
        options = {"method": method, "args": objective.args, "bounds": bounds, "verify": verify}
        swarm = _with_best_at(state.swarm, params, layout)
        with Context() as context:
            if advice := _lost_on_the_swarm(updates, extra.get("grad")):
                context.warn("ignored", f"as_optax takes its own gradients of value_fn, {advice}")
            domain = Domain(layout, bounds=checked_bounds(bounds, layout, context, params))
            swarm, best = advanced(context, objective.fun, swarm, None, {**options, "max_steps": 1})
            traced, _calls = trace([objective], domain, context, (params, swarm, domain))
            move, value, gradient = context.run(_move, traced, params, best.x, domain)
        new_state = OptaxState(optax.safe_increment(state.count), swarm, value, gradient)
        new_state = jax.tree.map(lambda new, old: new.astype(old.dtype), new_state, state)
        return move, new_state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _lost_on_the_swarm(updates: ArrayTree, grad: ArrayTree | None) -> str | None:
    """Advice, if optax has made the updates from the gradient. Only the call's frames tell that.

    Their values cannot, since under `jit` they are not known.
    """
    leaves = (list(map(id, jax.tree.leaves(tree))) for tree in (updates, grad))
    is_gradient = operator.eq(*leaves)
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if not frame.f_globals.get("__name__", "").startswith("optax."):
            continue
        name = frame.f_code.co_qualname
        if name.startswith("MultiSteps."):
            return (
                "so it ignores those that MultiSteps gathers, and sees the last batch alone. Let "
                "value_fn take the mean over all the batches."
            )
        if "chain." in name and frame.f_locals.get("new_state") and not is_gradient:
            return (
                "so it ignores the links before it in a chain. Add a weight decay to value_fn as a "
                "penalty, and freeze a parameter by equal bounds or by leaving it out of params."
            )
    return None


def _with_best_at(swarm: Swarm, params: ArrayTree, layout: Layout) -> Swarm:
    """The best point is wherever the caller has the parameters, which it may have changed."""
    if WHOLE in swarm.memory:
        return remembering(swarm, best_position=layout.flatten(params))
    leader = lowest(swarm.heights, swarm.alive)
    return swarm.replace(
        positions=jax.tree.map(lambda all, x: all.at[leader].set(x), swarm.positions, params)
    )


def _with_keywords(x: Any, fun: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    return fun(x, **keywords)


def _move(
    traced: Trace, params: ArrayTree, goal: ArrayTree, domain: Domain
) -> tuple[Any, jax.Array, Any]:
    """The update towards the goal, and the value and gradient where it lands."""

    def within(x: jax.Array, move: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        # The rounding of a long move can carry it past a bound near 0.
        end = x + move
        return jnp.nextafter(
            move, jnp.where(end < lower, jnp.inf, jnp.where(end > upper, -jnp.inf, move))
        )

    layout, move = traced.layout, optax.tree.sub(goal, params)
    if domain.bounds is not None:
        move = jax.tree.map(within, params, move, *domain.bounds)
    objective = problem_of(traced, domain.box)
    landing = objective.project(layout.flatten(optax.apply_updates(params, move)))
    value, gradient = objective.value_and_gradient(landing)
    return move, jnp.where(jnp.isfinite(value), value, jnp.inf), layout.unflatten(gradient)
