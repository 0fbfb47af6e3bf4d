"""`minimize`, `run`, `run_trials` and `monte_carlo`."""

from collections.abc import Callable, Sequence
from typing import Any, TypedDict, Unpack

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbgd_jax._engine.batch import draw, trial_keys
from sbgd_jax._engine.devices import resolve
from sbgd_jax._engine.schedule import Schedule
from sbgd_jax._front import checks, tracing
from sbgd_jax._front.experiment import Origin, Shape, conduct
from sbgd_jax._front.points import Layout, as_floats, leading_shape
from sbgd_jax._front.region import region_of
from sbgd_jax._front.result import Progress, Result
from sbgd_jax._front.resume import check_swarm
from sbgd_jax._swarm.methods import SBGD, Method
from sbgd_jax._swarm.state import Swarm


class Options(TypedDict, total=False):
    """The keywords that the four doors share. `run` describes them."""

    method: Method | None
    args: Any
    bounds: tuple[Any, Any] | None
    has_aux: bool
    max_steps: ArrayLike
    max_evals: ArrayLike | None
    patience: ArrayLike | None
    target: ArrayLike | None
    history: bool
    callback: Callable[[Progress], Any] | None
    schedule: Schedule | None


def _enter(
    fun: Callable[..., Any], origin: Origin, shape: Shape, default: Method, options: Options
) -> Result:
    for name in options.keys() - Options.__annotations__.keys():
        home = ""
        if isinstance(default, SBGD) and hasattr(default, name):
            usual = f"SBGD(p={default.p:g}, stop={default.stop!r})"
            home = f"belongs in the method, as in method={usual}.replace({name}=...)"
        known = f"is not one of {', '.join(Options.__annotations__)}"
        raise TypeError(f"The keyword {name!r} {home or known}.")
    get: Callable[..., Any] = options.get
    return conduct(
        tracing.function(fun, get("args", ()), get("has_aux", False)),
        origin,
        shape,
        method=default if (method := get("method")) is None else method,
        bounds=get("bounds"),
        limits=checks.limits(
            get("max_steps", 1000), get("max_evals"), get("patience"), get("target")
        ),
        history=get("history", False),
        callback=get("callback"),
        schedule=get("schedule"),
    )


def _given(
    positions: Any, axes: tuple[str, ...], key: Any
) -> tuple[Origin, Layout, tuple[int, ...]]:
    if isinstance(positions, Swarm):
        check_swarm(positions, axes)
        points = as_floats(positions.positions, "positions")
        origin = Origin(swarm=positions.replace(positions=points))
    else:
        points = as_floats(positions, "positions")
        origin = Origin(positions=points, key=key)
    sizes = leading_shape(points, axes, "positions")
    return origin, Layout.of(points, len(axes)), sizes


def run(
    fun: Callable[..., Any],
    positions: Any,
    *,
    key: jax.Array | None = None,
    **options: Unpack[Options],
) -> Result:
    """Run one given swarm.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        positions: A pytree like x with leaves [N, ...], or a `Swarm` to resume.
        key: A random key, for methods that draw random numbers.
        method: `SBGD` (by default `SBGD()`), `BacktrackingGD` or `Multistart`.
        args: Further arguments of `fun`. Arrays and numbers are traced.
        bounds: `(lower, upper)`, each a scalar or a pytree like x.
        has_aux: Whether `fun` returns `(value, aux)`.
        max_steps: The most iterations of this call, by default 1000.
        max_evals: Stop after the iteration in which this call's `nfev` reaches this.
        patience: Stop after this many iterations without a new least value.
        target: Stop when the best value is at or below this.
        history: Record every iteration in `Result.history`.
        callback: Called on the host with a `Progress` after each iteration.
        schedule: A `Schedule`, to override the engine's sizes.

    >>> result = sbgd.run(lambda x: (x**2 - 1) ** 2 + x / 4, jnp.linspace(-2, 2, 12))
    >>> round(float(result.x), 2), bool(result.success)
    (-1.03, True)
    """
    origin, layout, (n_agents,) = _given(positions, ("agents",), key)
    return _enter(fun, origin, Shape(layout, n_agents), SBGD(), options)


def run_trials(
    fun: Callable[..., Any],
    positions: Any,
    *,
    key: jax.Array | None = None,
    devices: Sequence[Any] | int | None = None,
    **options: Unpack[Options],
) -> Result:
    """Run m independent swarms, from leaves [m, N, ...] or from a batched `Swarm`.

    `devices` is a list of devices or a count, by default all local ones. The other options are
    those of `run`.

    >>> starts = jax.random.uniform(jax.random.key(0), (100, 20, 2), minval=-3, maxval=3)
    >>> sbgd.run_trials(sbgd.objectives.ackley(2), starts).x.shape
    (100, 2)
    """
    origin, layout, (n_trials, n_agents) = _given(positions, ("trials", "agents"), key)
    shape = Shape(layout, n_agents, n_trials, devices=resolve(devices))
    return _enter(fun, origin, shape, SBGD(), options)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    key: jax.Array,
    n_agents: int = 32,
    spread: Any = None,
    **options: Unpack[Options],
) -> Result:
    """Minimize with one swarm drawn round x0. Agent 0 is x0, so the answer is never worse.

    The others are uniform within `spread` of x0 (a scalar or a pytree like x0). Without a spread
    they are uniform across the bounds where both are finite, and within 1 of x0 elsewhere. The
    default method is `SBGD(p=2, stop="swarm")`; the other options are those of `run`.

    >>> ackley = sbgd.objectives.ackley(2, shift=5)
    >>> result = sbgd.minimize(ackley, jnp.zeros(2), key=jax.random.key(0), spread=3)
    >>> bool(jnp.allclose(result.x, 5, atol=1e-2))
    True
    """
    x0 = as_floats(x0, "x0")
    layout = Layout.of(x0)
    origin = Origin(around=(x0, checks.spread(spread, layout)), key=checks.key(key))
    shape = Shape(layout, checks.size(n_agents, "n_agents"))
    return _enter(fun, origin, shape, SBGD(p=2, stop="swarm"), options)


def monte_carlo(
    fun: Callable[..., Any],
    low: Any,
    high: Any,
    *,
    key: jax.Array,
    n_trials: int,
    n_agents: int,
    first_trial: ArrayLike = 0,
    keep_swarm: bool = False,
    devices: Sequence[Any] | int | None = None,
    **options: Unpack[Options],
) -> Result:
    """Run `n_trials` swarms from uniform starts in a box, in memory that only the results fill.

    `low` and `high` are pytrees like x. One of them may be a scalar, and both may be for a
    function of `sbgd.objectives`, which knows its dimension. Trial k's starts depend on the key
    and k alone, and k counts from `first_trial`, so an experiment can be run in parts.
    `Result.swarm` is None unless `keep_swarm`. The other options are those of `run_trials`.

    >>> ackley = sbgd.objectives.ackley(2, shift=5)
    >>> result = sbgd.monte_carlo(ackley, -3, 3, key=jax.random.key(0), n_trials=200, n_agents=50)
    >>> sbgd.summarize(result, ackley.minimizer).success_rate > 0.9
    True
    """
    layout, region = region_of(low, high, fun)
    checks.require(lambda k: k >= 0, "first_trial must be at least 0, got {:.0f}.", first_trial)
    origin = Origin(region=region, key=checks.key(key), first_trial=first_trial)
    sizes = checks.size(n_agents, "n_agents"), checks.size(n_trials, "n_trials")
    return _enter(fun, origin, Shape(layout, *sizes, keep_swarm, resolve(devices)), SBGD(), options)


def uniform_starts(low: Any, high: Any, *, key: jax.Array, n_trials: int, n_agents: int) -> Any:
    """The starts that `monte_carlo` draws from this key, with leaves [n_trials, n_agents, ...].

    >>> sbgd.uniform_starts(jnp.zeros(3), 1, key=jax.random.key(0), n_trials=5, n_agents=4).shape
    (5, 4, 3)
    """
    layout, region = region_of(low, high)
    low, high = map(layout.flatten, region)
    key, n_agents = checks.key(key), checks.size(n_agents, "n_agents")
    trials = jnp.arange(checks.size(n_trials, "n_trials"), dtype=jnp.int32)
    return layout.unflatten(
        jax.vmap(lambda k: draw(trial_keys(key, k)[0], low, high, n_agents))(trials)
    )
