"""`compare`: several methods from the same starts, at equal cost.

Each trial runs until it meets its `Goal`, rests, or has spent the budget. So its last counts are
its cost, and nothing has to be recorded on the way.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from sbgd_jax._api.swarms import Experiment, box_of, prepare_trials
from sbgd_jax._arguments.checks import Goal, require, size
from sbgd_jax._arguments.points import Layout
from sbgd_jax._calls.swarms import Options
from sbgd_jax._experiments.comparison import Comparison, checked_budgets
from sbgd_jax._experiments.statistics import SUCCESS_RADIUS, checked_radius, minimizers
from sbgd_jax._results.results import Result
from sbgd_jax._results.status import Status
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.driver import Interrupted
from sbgd_jax._swarm.method import Method, checked_method

_BUDGETS_A_DECADE = 20
# The options of `monte_carlo` that `compare` sets itself.
_NOT_HERE = {
    "method": "Give the methods as a dict after the box.",
    "max_evals": "Give budget in its place.",
    "history": "monte_carlo keeps one.",
    "keep_swarm": "monte_carlo keeps the swarms.",
    "verify": "Success goes by minimizer or target, so no end is tested.",
}


def compare(
    fun: Callable[..., Any],
    low: Any,
    high: Any,
    methods: Mapping[str, Method],
    *,
    key: jax.Array | int,
    n_trials: int,
    n_agents: int | Mapping[str, int],
    budget: ArrayLike,
    minimizer: Any = None,
    target: ArrayLike | None = None,
    gradient_cost: float = 1,
    radius: float = SUCCESS_RADIUS,
    confidence: float = 0.95,
    first_trial: int = 0,
    devices: Sequence[Any] | int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """How often each of several methods succeeds, for each cost. It cannot be used under `jit`.

    All methods get the starts of `monte_carlo`. A trial succeeds with the first iteration after
    which its best point is near the `minimizer`, or its best value is at or below the `target`. It
    pays for that whole iteration, so no method is credited with work beyond a budget.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        low: The lower corner of the box in which agents start, as in `monte_carlo`.
        high: Its upper corner.
        methods: Maps each name to its `Method`.
        key: A random key of JAX, or an int as its seed.
        n_trials: The count of swarms of each method.
        n_agents: The size of each swarm, or a dict with the size for each name. A smaller swarm
            has the first starts of a larger one.
        budget: The most that a trial may cost. The rates are given at budgets from the cost of
            the starts up to this, on a log scale. Or give a list of budgets.
        minimizer: The true one, as a scalar or a pytree like x, or with a row for each trial.
        target: In its place, a value to reach: one number, or one for each trial.
        gradient_cost: The cost of a gradient, in values. A trial's cost is
            `nfev + gradient_cost * njev`.
        radius: "Near" is within this distance in every coordinate, as in the paper.
        confidence: The level of the intervals.
        first_trial: The number of the first trial, as in `monte_carlo`.
        devices: Those that share the trials, as in `monte_carlo`.
        progress: Whether to show a bar, as in `monte_carlo`.
        **options: Those of `run`, such as `args` and `bounds`. With `trial_args`, each trial has a
            problem of its own. By default there is no limit on the iterations.

    Returns:
        A `Comparison`.

    Raises:
        ValueError: Without a method, unless just one of `minimizer` and `target` is given, if the
            budget does not pay for a method's starts, and as `monte_carlo` does.
        TypeError: If `methods` is no dict of methods, and as `monte_carlo` does.
        Interrupted: On Ctrl-C, with a `Comparison` of the trials that have finished.

    Examples:
        >>> fun, methods = sbgd.objectives.rastrigin(3), {"SBGD": sbgd.SBGD(), "SBQN": sbgd.SBQN()}
        >>> sizes = {"n_trials": 100, "n_agents": 10, "budget": 5000}
        >>> found = sbgd.compare(fun, -5, 5, methods, key=0, minimizer=fun.minimizer, **sizes)
        >>> difference, (low, high) = found.difference("SBQN", "SBGD")
        >>> float(found.budgets[-1]), bool(low[-1] > 0)
        (5000.0, True)
    """
    counts, n_trials = _agents_of_each(methods, n_agents), size(n_trials, "n_trials")
    for name in options.keys() & _NOT_HERE:
        raise TypeError(f"compare takes no {name}. {_NOT_HERE[name]}")
    for name in options.keys() & {setting for one in methods.values() for setting in vars(one)}:
        if name not in Options.__annotations__:
            raise TypeError(f"{name} is a setting of each method: use method.replace({name}=...).")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, got {confidence}.")
    with Context() as context:
        if not context.eager:
            raise TypeError("compare cannot be used under jit, vmap or grad. monte_carlo can.")
        box, budgets = box_of(fun, low, high), checked_budgets(budget, "budget")
        goal = _goal(box[0], n_trials, target, minimizer, radius, gradient_cost)
        most = max(int(budgets[-1]), 1)  # An iteration costs one value at least.
        shared: Any = {"max_steps": most, **options, "max_evals": most, "verify": False}

        # All methods are traced first, so that a mistake in the last one loses no work.
        prepared = {}
        for name, method in methods.items():
            experiment = Experiment(key, n_trials, counts[name], first_trial, devices=devices)
            own = shared | {"method": method}
            prepared[name] = prepare_trials(context, fun, box, experiment, own, goal=goal)

        budgets = budgets if np.ndim(budget) else _up_to(budgets[-1], min(counts.values()))
        found = Comparison(budgets, {}, {}, float(gradient_cost), confidence)
        try:
            for name, call in prepared.items():
                _add(found, name, call.run(progress, f"{name} "))
        except KeyboardInterrupt as error:
            if isinstance(error, Interrupted) and error.result and len(error.result.fun):
                _add(found, name, error.result)
            raise Interrupted(found if found.cost else None) from None
    return found


def _agents_of_each(methods: Mapping[str, Method], n_agents: Any) -> dict[str, int]:
    """This also checks the methods."""
    example = '{"SBGD": sbgd.SBGD(), "CBO": sbgd.CBO()}'
    if not isinstance(methods, Mapping) or not all(isinstance(name, str) for name in methods):
        raise TypeError(f"methods must map names to methods, as in {example}; got {methods!r}.")
    if not methods:
        raise ValueError(f"methods has no method. Give at least one, as in {example}.")
    for method in methods.values():
        checked_method(method)
    counts = n_agents if isinstance(n_agents, Mapping) else dict.fromkeys(methods, n_agents)
    if missing := methods.keys() - counts.keys():
        raise ValueError(f"n_agents has no count for the method {missing.pop()!r}.")
    return {name: size(counts[name], "n_agents") for name in methods}


def _goal(
    layout: Layout, n_trials: int, target: Any, minimizer: Any, radius: float, gradient_cost: float
) -> Goal:
    if (target is None) == (minimizer is None):
        raise ValueError(
            "Say what a success is, by just one of minimizer (a point to come near) and target (a "
            f"value to reach). Got {'neither' if target is None else 'both'}."
        )
    if not 0 <= gradient_cost < math.inf:
        raise ValueError(f"gradient_cost must be zero or positive, got {gradient_cost}.")
    numbers = np.array([[checked_radius(radius)], [gradient_cost]], layout.dtype)
    if target is None:
        return Goal(None, minimizers(layout, minimizer, n_trials), *numbers)
    if np.shape(target) not in ((), (n_trials,)):
        raise ValueError(
            f"target must be one number, or one for each of the {n_trials} trials; got shape "
            f"{np.shape(target)}."
        )
    require(np.isfinite, "target must be finite, got {}.", target)
    return Goal(np.atleast_1d(np.asarray(target, float)), None, *numbers)


def _up_to(budget: float, least: int) -> np.ndarray:
    """Budgets of two digits, about evenly on a log scale, with this one for the last."""
    powers = np.arange(math.ceil(_BUDGETS_A_DECADE * math.log10(budget))) / _BUDGETS_A_DECADE
    rounded = np.array([float(f"{round(10**power):.2g}") for power in powers])
    return np.union1d(rounded[(rounded > least) & (rounded < budget)], [min(least, budget), budget])


def _add(found: Comparison, name: str, result: Result) -> None:
    nfev, njev, status = jax.device_get((result.nfev, result.njev, result.status))
    cost, budget = nfev + found.gradient_cost * njev, found.budgets[-1]
    found.succeeded[name] = (status == Status.TARGET) & (cost <= budget)
    found.cost[name] = np.minimum(cost, budget)
