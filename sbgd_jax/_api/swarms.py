"""`minimize`, `run`, `run_trials` and `monte_carlo`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax.typing import ArrayLike

from sbgd_jax._arguments.checks import Goal, checked_key, require, size
from sbgd_jax._arguments.domain import Domain, checked_domain, region_of
from sbgd_jax._arguments.points import Layout
from sbgd_jax._calls.swarms import Options, Prepared, given_starts, prepare, run_swarms
from sbgd_jax._results.results import Result
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.devices import chosen_devices, is_sharded, moved_to, row_sharding
from sbgd_jax._runtime.programs import is_eager
from sbgd_jax._swarm.engine.stages import draw
from sbgd_jax._swarm.engine.task import Starts, SwarmPlan
from sbgd_jax._swarm.iteration import trial_keys
from sbgd_jax._swarm.methods.sbgd import DEFAULT_METHOD
from sbgd_jax.objectives import Objective


def run(
    fun: Callable[..., Any],
    positions: Any,
    *,
    key: jax.Array | int | None = None,
    **options: Unpack[Options],
) -> Result:
    """Run one given swarm, by default with the paper's method (Lu, Tadmor and Zenginoglu, 2024).

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        positions: A pytree like x with leaves [N, ...] for N agents, or a `Swarm` to resume.
        key: A random key of JAX or an int as its seed, for methods that draw random numbers.
        **options: Any of the keywords below.

    Keyword Args:
        method: Any `Method`, such as `SBQN()`. By default it is `SBGD()`.
        args: Further arguments of `fun`. Arrays and numbers are traced.
        trial_args: Only for many trials, as in `monte_carlo`. These arguments follow `args`, and
            their arrays have a row for each trial, which gets that row alone.
        bounds: `(lower, upper)`, each a scalar or a pytree like x; SciPy's pairs or `Bounds`; or a
            dict of pairs for a dict x. None is an open end.
        has_aux: Whether `fun` returns `(value, aux)`.
        max_steps: The most iterations of this call. By default it is the method's
            `usual_steps`: 10,000 for `SBQN` and otherwise 1000. A method that `explores` gets as
            many as `max_evals` allows, if that is given.
        max_evals: Stop after the iteration in which this call's `nfev` reaches this. A method with
            an `update`, such as `SBQN`, stops before it would go beyond.
        patience: Stop after this many iterations without a new least value.
        target: Stop when the best value is at or below this.
        history: Whether to record every iteration in `Result.history`. "best" records only the
            best value and the counts, in far less memory.
        callback: Called on the host with a `Progress` after each iteration.
        schedule: A `Schedule`, to override the engine's sizes.
        verify: Whether to test that the end is a minimum, as is the default. Without the test a
            program compiles in half the time, and a run at rest is `UNTESTED` and no success.

    Returns:
        A `Result`.

    Raises:
        ValueError: If an argument is out of range, or the shapes do not match. A run that fails
            raises nothing, and says so in its `status`.
        TypeError: If JAX cannot trace `fun`, or for an unknown option.
        Interrupted: On Ctrl-C in an eager call, with the swarm as it stands.

    Examples:
        >>> result = sbgd.run(lambda x: (x**2 - 1) ** 2 + x / 4, jnp.linspace(-2, 2, 12))
        >>> round(float(result.x), 2), bool(result.success)
        (-1.03, True)
    """
    domain, starts, (n_agents,) = given_starts(positions, ("agents",), key)
    with Context() as context:
        return run_swarms(context, fun, domain, starts, SwarmPlan(n_agents), options)


def run_trials(
    fun: Callable[..., Any],
    positions: Any,
    *,
    key: jax.Array | int | None = None,
    devices: Sequence[Any] | int | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Result:
    """Run m independent swarms in one batch. Each goes as in `run`.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        positions: A pytree like x with leaves [m, N, ...], or a batched `Swarm` to resume.
        key: A random key of JAX or an int as its seed, for methods that draw random numbers.
        devices: Those that share the trials, as a list or a count. By default all local ones.
        progress: Whether to show a bar. By default one shows after two seconds, on a terminal or
            in a notebook.
        **options: Those of `run`, such as `method` and `max_steps`.

    Returns:
        A `Result` in which every array has a leading axis of m.

    Raises:
        ValueError: If an argument is out of range, or the shapes do not match. A run that fails
            raises nothing, and says so in its `status`.
        TypeError: If JAX cannot trace `fun`, or for an unknown option.
        Interrupted: On Ctrl-C in an eager call, with the trials that have finished.

    Examples:
        >>> starts = jax.random.uniform(jax.random.key(0), (100, 20, 2), minval=-3, maxval=3)
        >>> sbgd.run_trials(sbgd.objectives.ackley(2), starts).x.shape
        (100, 2)
    """
    rows = row_sharding(positions) if is_eager(positions) else None
    if rows is not None and devices is None and not is_sharded(options.get("args")):
        # Outside the user's mesh, each of its devices can run its own share of the trials.
        with jax.set_mesh(None):
            mesh = list(rows.mesh.devices.flat)
            positions, key, options = moved_to(tuple(mesh), (positions, key, options))
            result = run_trials(fun, positions, key=key, devices=mesh, progress=progress, **options)
        return jax.device_put(result, rows)
    domain, starts, (n_trials, n_agents) = given_starts(positions, ("trials", "agents"), key)
    plan = SwarmPlan(n_agents, n_trials, batched=True, devices=chosen_devices(devices))
    with Context() as context:
        return run_swarms(context, fun, domain, starts, plan, options, progress=progress)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    key: jax.Array | int = 0,
    n_agents: int | None = None,
    spread: Any = None,
    **options: Unpack[Options],
) -> Result:
    """Minimize with one swarm that is drawn round x0.

    The default method is `SBGD(p=2, stop="swarm")`, followed by a BFGS descent if that stops short
    of a minimum. That descent is part of the test, so `verify=False` leaves it out. For a hard
    problem, `global_minimize` searches much further.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        x0: A first guess, which is one of the agents. If it is within the bounds, the answer is
            never worse.
        key: A random key of JAX, or an int as its seed.
        n_agents: The size of the swarm. By default it is 32, or what the method says is usual.
        spread: The others are uniform within this distance of x0, which is one number or a pytree
            like x0. By default they span the bounds where both are finite, and else it is 1.
        **options: Those of `run`, such as `args`, `bounds` and `method`.

    Returns:
        A `Result`.

    Raises:
        ValueError: If an argument is out of range, or the shapes do not match. A run that fails
            raises nothing, and says so in its `status`.
        TypeError: If JAX cannot trace `fun`, or for an unknown option.
        Interrupted: On Ctrl-C in an eager call, with the swarm as it stands.

    Examples:
        >>> ackley = sbgd.objectives.ackley(2, shift=5)
        >>> result = sbgd.minimize(ackley, jnp.zeros(2), spread=3)
        >>> bool(jnp.allclose(result.x, 5, atol=1e-2))
        True
    """
    method = options.get("method")
    n_agents = (
        getattr(method, "usual_agents", DEFAULT_METHOD.usual_agents)
        if n_agents is None
        else n_agents
    )
    with Context() as context:
        domain, finishes = checked_domain(context, x0, spread), method is None
        return around_guess(context, fun, domain, key, n_agents, options, finishes)


def around_guess(
    context: Context,
    fun: Callable[..., Any],
    domain: Domain,
    key: jax.Array | int,
    n_agents: int,
    options: Options,
    finishes: bool,
) -> Result:
    """`minimize`, with the choice of whether to finish the descent."""
    starts = Starts(key=checked_key(key))
    plan = SwarmPlan(size(n_agents, "n_agents"), from_guess=True, finishes=finishes)
    return run_swarms(context, fun, domain, starts, plan, options, DEFAULT_METHOD)


def monte_carlo(
    fun: Callable[..., Any],
    low: Any,
    high: Any,
    *,
    key: jax.Array | int,
    n_trials: int,
    n_agents: int,
    first_trial: ArrayLike = 0,
    keep_swarm: bool = False,
    devices: Sequence[Any] | int | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Result:
    """Run many swarms from uniform starts in a box, in memory that only the results fill.

    Each goes as in `run`. Trial k's starts depend on the key and k alone, so methods can be
    compared on the same starts, and an experiment can be run in parts.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        low: The lower corner of the box in which agents start, a pytree like x. Agents may leave
            the box, unless it is given as `bounds` too.
        high: Its upper corner. One of the two may be a scalar, and both may be for a function of
            `objectives`, which knows its dimension.
        key: A random key of JAX, or an int as its seed.
        n_trials: The count of swarms.
        n_agents: The size of each.
        first_trial: The number k of the first one.
        keep_swarm: Whether to keep each one's last state as `Result.swarm`.
        devices: Those that share the trials, as a list or a count. By default all local ones.
        progress: Whether to show a bar. By default one shows after two seconds, on a terminal or
            in a notebook.
        **options: Those of `run`, such as `method` and `max_steps`.

    Returns:
        A `Result` in which every array has a leading axis of `n_trials`.

    Raises:
        ValueError: If an argument is out of range, or the shapes do not match. A run that fails
            raises nothing, and says so in its `status`.
        TypeError: If JAX cannot trace `fun`, or for an unknown option.
        Interrupted: On Ctrl-C in an eager call, with the trials that have finished.

    Examples:
        >>> ackley = sbgd.objectives.ackley(2, shift=5)
        >>> result = sbgd.monte_carlo(ackley, -3, 3, key=0, n_trials=200, n_agents=50)
        >>> sbgd.summarize(result, ackley.minimizer).success_rate > 0.9
        True
    """
    experiment = Experiment(key, n_trials, n_agents, first_trial, keep_swarm, devices, progress)
    return uniform_trials(fun, low, high, experiment, options)


class Experiment(NamedTuple):
    """The keywords that `monte_carlo` adds to those of `run`."""

    key: Any
    n_trials: int
    n_agents: int
    first_trial: ArrayLike = 0
    keep_swarm: bool = False
    devices: Sequence[Any] | int | None = None
    progress: bool | None = None


def uniform_trials(
    fun: Callable[..., Any],
    low: Any,
    high: Any,
    experiment: Experiment,
    options: Options,
    grid: Mapping[str, Any] | None = None,
) -> Result:
    """`monte_carlo` at each point of `grid`, whose arrays stand in for the method's numbers."""
    with Context() as context:
        box = box_of(fun, low, high)
        return prepare_trials(context, fun, box, experiment, options, grid).run(experiment.progress)


def box_of(fun: Callable[..., Any], low: Any, high: Any) -> tuple[Layout, ArrayTree]:
    """The layout of x and the two corners. A function of `objectives` knows its dimension."""
    return region_of(low, high, fun.dim if isinstance(fun, Objective) else None)


def prepare_trials(
    context: Context,
    fun: Callable[..., Any],
    box: tuple[Layout, ArrayTree],
    experiment: Experiment,
    options: Options,
    grid: Mapping[str, Any] | None = None,
    goal: Goal | None = None,
) -> Prepared:
    """Check and trace an experiment with uniform starts in the `box`."""
    (key, n_trials, n_agents, first_trial, keep_swarm, devices, _), (layout, region) = (
        experiment,
        box,
    )
    require(lambda k: k >= 0, "first_trial must be at least 0, got {:.0f}.", first_trial)
    shape = next((values.shape for values in (grid or {}).values()), ())
    sizes = size(n_agents, "n_agents"), size(n_trials, "n_trials") * math.prod(shape)
    plan = SwarmPlan(
        *sizes,
        batched=True,
        grid=shape,
        keep_swarm=keep_swarm,
        devices=chosen_devices(devices),
    )
    starts = Starts(first_trial, checked_key(key), region=region)
    return prepare(context, fun, Domain(layout), starts, plan, options, grid=grid, goal=goal)


def uniform_starts(
    low: Any, high: Any, *, key: jax.Array | int, n_trials: int, n_agents: int
) -> Any:
    """The starts that `monte_carlo` draws from a key.

    Args:
        low: The lower corner of the box, a pytree like x.
        high: Its upper corner. One of the two may be a scalar.
        key: A random key of JAX, or an int as its seed.
        n_trials: The count of swarms.
        n_agents: The size of each.

    Returns:
        A pytree like x with leaves [n_trials, n_agents, ...].

    Raises:
        ValueError: If the box is not finite or is turned round, or a count is under 1.

    Examples:
        >>> sbgd.uniform_starts(jnp.zeros(3), 1, key=0, n_trials=5, n_agents=4).shape
        (5, 4, 3)
    """
    layout, region = region_of(low, high)
    low, high = map(layout.flatten, region)
    key, n_agents = checked_key(key), size(n_agents, "n_agents")
    trials = jnp.arange(size(n_trials, "n_trials"), dtype=jnp.int32)
    return layout.unflatten(
        jax.vmap(lambda k: draw(trial_keys(key, k)[0], low, high, n_agents))(trials)
    )
