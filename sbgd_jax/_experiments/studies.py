"""Experiments made of other experiments: sweeps, and sections 8.1 and 8.3 of the paper."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._api.swarms import Experiment, monte_carlo, run, uniform_trials
from sbgd_jax._arguments.checks import size
from sbgd_jax._arguments.points import as_floats, leading_shape
from sbgd_jax._experiments.statistics import SUCCESS_RADIUS, Summary, summarize
from sbgd_jax._results.results import Result
from sbgd_jax._runtime.arrays import is_concrete, numpy_unless_jax
from sbgd_jax._runtime.driver import Interrupted
from sbgd_jax._swarm.descent import is_optimizer
from sbgd_jax._swarm.hyperparams import hyperparams_of
from sbgd_jax._swarm.iteration import DescentMethod
from sbgd_jax._swarm.method import Method, checked_method
from sbgd_jax._swarm.methods.backtracking import BacktrackingGD
from sbgd_jax._swarm.methods.sbgd import SBGD


def sweep(
    fun: Callable[..., Any],
    low: Any,
    high: Any,
    grid: Mapping[str, Any],
    *,
    method: Method | None = None,
    **options: Any,
) -> Result:
    """`monte_carlo` at every point of a grid of settings, on the same starts, in one batch.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        low: The lower corner of the box in which agents start, as in `monte_carlo`.
        high: Its upper corner.
        grid: Maps numeric settings of `method` to lists of their values. It may also name
            `n_agents`, each value of which compiles anew, and the settings of an optax optimizer
            that was made with `optax.inject_hyperparams`.
        method: It gives the other settings, and is `SBGD()` by default.
        **options: Those of `monte_carlo`, which needs `key`, `n_trials` and `n_agents`.

    Returns:
        A `Result` with one leading axis for each setting, in the order given, and then the trials.

    Raises:
        ValueError: If `grid` names no numeric setting of the method, and as `monte_carlo` does.

    Examples:
        >>> grid = {"p": [1, 2, 20], "q": [0.5, 1]}
        >>> fun, key = sbgd.objectives.drop_wave(2), jax.random.key(0)
        >>> sbgd.sweep(fun, -3, 3, grid, key=key, n_trials=50, n_agents=10).x.shape
        (3, 2, 50, 2)
    """
    base = checked_method(SBGD() if method is None else method)
    _check_names(grid, base)
    if "n_agents" in grid:
        return _for_each_size(fun, low, high, grid, {**options, "method": base})
    axes = {
        name: as_floats(list(values) if isinstance(values, tuple | range) else values, name)
        for name, values in grid.items()
    }
    for name, values in axes.items():
        if np.ndim(values) != 1 or len(values) == 0:
            raise ValueError(f"grid[{name!r}] must be a list of numbers, got {grid[name]!r}.")
    if is_concrete(axes):  # Not as one tree, which would sort the names.
        axes = {name: np.asarray(values) for name, values in axes.items()}
    points = numpy_unless_jax(axes).meshgrid(*axes.values(), indexing="ij")
    own = {name: options.pop(name) for name in Experiment._fields if name in options}
    shared: Any = {**options, "method": base}
    grid = dict(zip(axes, points, strict=True))
    return uniform_trials(fun, low, high, Experiment(**own), shared, grid)


def _check_names(grid: Mapping[str, Any], method: Method) -> None:
    optimizers = [value for value in vars(method).values() if is_optimizer(value)]
    known = [*method.numbers(), "n_agents"]
    if isinstance(grid, Mapping) and isinstance(method, DescentMethod) and set(grid) - set(known):
        known += [name for optimizer in optimizers for name in hyperparams_of(optimizer)]
    if isinstance(grid, Mapping) and grid and set(grid) <= set(known):
        return
    hint = "Only a setting that is annotated as a float can be swept."
    if optimizers:
        hint = (
            "An optimizer shows its settings if it is made as in "
            "optax.inject_hyperparams(optax.adam)(learning_rate=0.1)."
        )
    raise ValueError(f"grid must map some of {known} to their values, got {grid!r}. {hint}")


def _for_each_size(
    fun: Callable[..., Any], low: Any, high: Any, grid: Mapping[str, Any], options: dict[str, Any]
) -> Result:
    """A sweep with `n_agents` in its grid. A count fixes shapes, so each has its own call."""
    if np.ndim(grid["n_agents"]) != 1 or len(grid["n_agents"]) == 0:
        raise ValueError(f"grid['n_agents'] must be a list of counts, got {grid['n_agents']!r}.")
    if options.get("keep_swarm") or options.get("history") not in (None, False, "best"):
        raise ValueError(
            "Swarms of several sizes do not fit in one array. With n_agents in the grid, leave out "
            'keep_swarm, and use history="best".'
        )
    counts = [size(count, "n_agents") for count in grid["n_agents"]]
    rest = {name: values for name, values in grid.items() if name != "n_agents"}
    study: Any = partial(sweep, grid=rest) if rest else monte_carlo
    results: list[Result] = []

    def stacked() -> Result:
        axis = list(grid).index("n_agents")
        return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis), *results)

    try:
        for count in counts:
            results.append(study(fun, low, high, **options | {"n_agents": count}))
    except KeyboardInterrupt as error:
        if not results and isinstance(error, Interrupted) and error.result is not None:
            results.append(error.result)
        raise Interrupted(stacked() if results else None) from None
    return stacked()


def correct_mean(
    fun: Callable[..., Any], solutions: Any, *, method: Method | None = None, **options: Any
) -> Result:
    """Descend from the mean of many solutions, as in section 8.3 of the paper.

    In many dimensions single runs rarely find the minimum, but they scatter evenly round it.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        solutions: A batched `Result`, whose non-finite trials are left out, or a pytree like x
            with leaves [m, ...].
        method: By default, gradient descent until the step vanishes. That also ends at a cusp,
            where the gradient does not vanish.
        **options: Those of `run`.

    Returns:
        The `Result` of that descent.

    Raises:
        ValueError: If the solutions do not have one axis of trials, and as `run` does.

    Examples:
        >>> fun, key = sbgd.objectives.rastrigin(10), jax.random.key(0)
        >>> trials = sbgd.monte_carlo(fun, -3, 3, key=key, n_trials=500, n_agents=20)
        >>> float(trials.fun.mean()) > 1, float(sbgd.correct_mean(fun, trials).fun) < 1e-3
        (True, True)
    """
    points = as_floats(solutions.x if isinstance(solutions, Result) else solutions, "solutions")
    (n_trials,) = leading_shape(points, ("trials",), "solutions")
    counts = jnp.ones(n_trials, bool)
    if isinstance(solutions, Result):
        if jnp.ndim(solutions.fun) != 1:
            raise ValueError("solutions must come from run_trials or monte_carlo: one trial axis.")
        counts = jnp.isfinite(solutions.fun)

    def mean(leaf: jax.Array) -> jax.Array:
        where = jnp.expand_dims(counts, range(1, leaf.ndim))
        return jnp.mean(leaf, axis=0, keepdims=True, where=where)

    method = BacktrackingGD(tol_residual=1e-14) if method is None else method
    return run(fun, jax.tree.map(mean, points), method=method, **options)


class AgentsNeeded(NamedTuple):
    """The answer of `agents_needed`.

    Attributes:
        n_agents: The least count tried that reached the rate, or None if `max_agents` did not.
        tried: The `Summary` of each count that was tried, in rising order.
    """

    n_agents: int | None
    tried: dict[int, Summary]


def agents_needed(
    fun: Callable[..., Any],
    low: Any,
    high: Any,
    minimizer: Any,
    *,
    key: jax.Array | int,
    success_rate: float = 0.8,
    n_trials: int = 500,
    max_agents: int = 4096,
    resolution: float = 0.1,
    radius: float = SUCCESS_RADIUS,
    **options: Any,
) -> AgentsNeeded:
    """How many agents reach a success rate, as in section 8.1 of the paper.

    The count doubles until the rate is reached, and is then bisected. Each count compiles once,
    and this cannot be used under `jit`. The rates are estimates: read `tried` for their intervals.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        low: The lower corner of the box in which agents start, as in `monte_carlo`.
        high: Its upper corner.
        minimizer: The true one, as a scalar or a pytree like x.
        key: A random key of JAX, or an int as its seed.
        success_rate: The share of trials that has to succeed.
        n_trials: The trials for each count.
        max_agents: The largest count to try.
        resolution: The bisection ends within this share of the count.
        radius: As in `summarize`.
        **options: Those of `monte_carlo`.

    Returns:
        An `AgentsNeeded`.

    Raises:
        ValueError: If `success_rate` is not in (0, 1], and as `monte_carlo` does.
    """
    if not (0 < success_rate <= 1 and resolution >= 0):
        raise ValueError(
            "success_rate must be a fraction in (0, 1] and resolution at least 0, got "
            f"success_rate={success_rate} and resolution={resolution}."
        )
    max_agents = size(max_agents, "max_agents")
    tried: dict[int, Summary] = {}

    def suffices(n_agents: int) -> bool:
        sizes: Any = {"n_trials": n_trials, "n_agents": n_agents}
        result = monte_carlo(fun, low, high, key=key, **sizes, **options)
        tried[n_agents] = summarize(result, minimizer, radius=radius)
        return (tried[n_agents].success_rate or 0) >= success_rate

    too_few, enough = 0, 1
    while not suffices(enough):
        if enough == max_agents:
            return AgentsNeeded(None, tried)
        too_few, enough = enough, min(2 * enough, max_agents)
    while enough - too_few > max(1, resolution * enough):
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if suffices(middle) else (middle, enough)
    return AgentsNeeded(enough, dict(sorted(tried.items())))
