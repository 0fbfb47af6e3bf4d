"""A custom method for `scipy.optimize.minimize`."""

import dataclasses
import inspect
from collections.abc import Callable, Generator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sbgd_jax._api.from_numpy import from_numpy
from sbgd_jax._api.swarms import around_guess
from sbgd_jax._arguments.bounds import flat_bounds
from sbgd_jax._arguments.checks import checked_limits, size
from sbgd_jax._arguments.constraints import listed
from sbgd_jax._arguments.domain import Domain, checked_domain
from sbgd_jax._arguments.functions import Function, objective_of
from sbgd_jax._calls.search import SearchOptions, search
from sbgd_jax._calls.swarms import given_starts, run_swarms
from sbgd_jax._problem.audits.traces import solved_faithfully
from sbgd_jax._problem.differences import VALUES_EACH
from sbgd_jax._results.results import GlobalResult, Progress, Result
from sbgd_jax._results.status import Status
from sbgd_jax._runtime.context import Context, in_doubles_if_eager
from sbgd_jax._runtime.driver import Cause, Update, Watch, drive
from sbgd_jax._swarm.engine.task import SwarmPlan
from sbgd_jax._swarm.methods.sbgd import DEFAULT_METHOD, SBGD

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SETTINGS = [field.name for field in dataclasses.fields(SBGD)]
_STOPPED_BY_CALLBACK = 99  # SciPy's code.


def _converted(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    counts = {name: int(getattr(result, name)) for name in ("status", "nit", "nfev", "njev")}
    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        success=bool(result.success),
        message=result.message,
        **counts,
        **({"maxcv": float(result.maxcv)} if isinstance(result, GlobalResult) else {}),
    )


def _call_back(callback: Callable[..., object], now: "OptimizeResult") -> None:
    """In either of SciPy's forms. Only `StopIteration` stops a run, so nothing is returned."""
    if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
        callback(intermediate_result=now)
    else:
        callback(now.x.copy())


def _stopped(now: "OptimizeResult") -> "OptimizeResult":
    message = "The callback raised StopIteration."
    now.update(success=False, status=_STOPPED_BY_CALLBACK, message=message)
    return now


def _by_search(
    context: Context,
    objective: Function,
    x0: np.ndarray,
    options: SearchOptions,
    callback: Any,
) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    def report(now: Progress) -> None:
        fields = {"x": np.array(now.x), "fun": now.fun, "nit": now.nit, "nfev": now.nfev}
        _call_back(callback, OptimizeResult(fields))

    options = options._replace(callback=callback and report)
    answer = _converted(search(context, objective, x0, options).result)
    return _stopped(answer) if answer.status == Status.STOPPED else answer


@dataclasses.dataclass
class _Iterations:
    """The `Job` of a swarm that returns to the host after each iteration, for SciPy's callback."""

    advance: Callable[[Result], Result | None]  # It gives the next iteration, if there is one.
    latest: Result
    bar: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    seconds_to_end: float = 0.0

    def updates(self) -> Generator[Update, None, None]:
        while (after := self.advance(self.latest)) is not None:
            self.latest = after
            yield Update(int(after.nit), for_callback=_converted(after))

    def result(self, cause: Cause, thorough: bool) -> "OptimizeResult":
        return _stopped(_converted(self.latest)) if cause else _converted(self.latest)

    def interrupted(self, thorough: bool) -> Result:
        stopped = {"status": np.int32(Status.STOPPED), "success": np.False_}
        return dataclasses.replace(self.latest, **jax.device_put(stopped))


def _by_swarm(
    context: Context,
    objective: Function,
    domain: Domain,
    key: int,
    agents: int,
    options: Any,
    callback: Callable[..., object] | None,
    finish: bool,
) -> "OptimizeResult":
    """With `finish`, a descent follows if the swarm stops short of a minimum."""
    fun, options = objective.fun, {**options, "args": objective.args}

    def advance(result: Result) -> Result | None:
        finishes = finish and bool(result.status == Status.BAD_STEP)
        left = options["max_steps"] - int(result.nit)
        if left <= 0 or not (finishes or result.status == Status.MAX_STEPS):
            return None
        own, starts, _ = given_starts(result.swarm, ("agents",), None)
        limited: Any = {**options, "max_steps": left if finishes else 1}
        after = run_swarms(context, fun, own, starts, SwarmPlan(agents, finishes=finishes), limited)
        return None if finishes and after.fun >= result.fun else after

    if callback is None:
        return _converted(around_guess(context, fun, domain, key, agents, options, finish))
    first = around_guess(context, fun, domain, key, agents, options | {"max_steps": 0}, False)
    return drive(
        _Iterations(advance, first), context, Watch(callback=partial(_call_back, callback))
    )


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    seed: int | None = 0,
    n_agents: int | None = 32,
    spread: Any = None,
    disp: bool = False,
    max_seconds: float | None = None,
    **settings: Any,
) -> "OptimizeResult":
    """`minimize` as a `method` for `scipy.optimize.minimize`, in float64.

    With `constraints` it is `global_minimize`. SciPy passes the first arguments itself, and those
    from `maxiter` on come from its `options`.

    Args:
        fun: The objective. One in `jax.numpy` without a `jac` is compiled. Any other goes through
            `from_numpy`, with a warning unless it has a `jac` or is wrapped already.
        x0: A first guess, as a vector.
        args: Further arguments of `fun`.
        jac: The gradient.
        bounds: SciPy's pairs, or its `Bounds`.
        constraints: In any of SciPy's forms.
        callback: In either of SciPy's forms. It can raise `StopIteration`.
        tol: The swarm's `tol_residual`. It is ignored under constraints.
        maxiter: The most iterations, by default 1000. Under constraints the search stops by itself,
            or after `maxiter * n_agents` points, not counting those of finite differences.
        seed: For the random starts.
        n_agents: The size of the swarm.
        spread: How far off x0 may be, as in `minimize`.
        disp: Whether to print how the run has ended.
        max_seconds: A time limit, under constraints only.
        **settings: Those of `SBGD`, without constraints only. Hessians are ignored.

    Returns:
        SciPy's `OptimizeResult`. Under constraints it has `maxcv` too.

    Raises:
        TypeError: For an unknown option.
        ValueError: For an option that does not apply, or one that is out of range.

    Examples:
        >>> from scipy.optimize import minimize
        >>> well = lambda x: jnp.sum((x**2 - 1) ** 2 + x / 4)
        >>> minimize(well, [1.0], method=sbgd.scipy_method, options={"spread": 3}).x.round(2)
        array([-1.03])
    """
    # SciPy passes its other arguments too, as None, and may gain more of them.
    for name, value in settings.items():
        if name not in (*_SETTINGS, "hess", "hessp") and value is not None:
            raise TypeError(f"Unknown option {name!r}; see help(sbgd.scipy_method).")
    chosen = {name: settings[name] for name in _SETTINGS if settings.get(name) is not None}
    if (constraints := listed(constraints)) and chosen:
        raise ValueError(
            f"The option {next(iter(chosen))!r} is for the swarm, which takes no constraints."
        )
    if max_seconds is not None and not constraints:
        raise ValueError("max_seconds needs constraints. Without any, use sbgd.global_minimize.")
    most = checked_limits(1000 if maxiter is None else maxiter, None, None, None).max_steps
    agents = size(32 if n_agents is None else n_agents, "n_agents")
    x0 = np.atleast_1d(np.asarray(x0, float))
    key = 0 if seed is None else seed
    with in_doubles_if_eager(), Context() as context:
        # In SciPy, all bounds but a `Bounds` are pairs.
        box = None if bounds is None else flat_bounds(bounds, range(x0.size), are_pairs=True)
        domain = checked_domain(context, x0, spread, box)

        def solve(functions: list[Function]) -> "OptimizeResult":
            objective = functions[0]._replace(may_be_numpy=False)
            if not constraints:
                own = chosen if tol is None else {"tol_residual": tol, **chosen}
                options = {
                    "method": DEFAULT_METHOD.replace(**own),
                    "bounds": box,
                    "max_steps": most,
                }
                return _by_swarm(
                    context, objective, domain, key, agents, options, callback, not chosen
                )
            by_differences = getattr(objective.fun, "jac", True) is None
            each = agents * (1 + VALUES_EACH * x0.size * by_differences)
            budget = None if maxiter is None else max(most, 1) * each
            limits: Any = {"max_evals": budget, "max_seconds": max_seconds, "spends": False}
            given = SearchOptions(key, spread, box, constraints=constraints, **limits)
            return _by_search(context, objective, x0, given, callback)

        if jac is not None:
            fun = from_numpy(fun, jac, on_error=getattr(fun, "on_error", "raise"))
        function = objective_of(fun, args)._replace(may_be_numpy=True)
        answer = solved_faithfully(solve, [function], domain, context)
    if disp:
        print(f"{answer.message} fun={answer.fun:g}, nit={answer.nit}, nfev={answer.nfev}")
    return answer
