"""A custom method for `scipy.optimize.minimize`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sbgd_jax._adapters.numpy import from_numpy
from sbgd_jax._api.call import run_swarms
from sbgd_jax._api.search_call import SearchOptions, search
from sbgd_jax._api.swarms import around_guess
from sbgd_jax._arguments.checks import size
from sbgd_jax._arguments.points import Layout
from sbgd_jax._inputs import checks
from sbgd_jax._inputs.bounds import Bounds, of_pairs, of_vectors
from sbgd_jax._inputs.calling import as_tuple
from sbgd_jax._inputs.constraints import listed
from sbgd_jax._inputs.differences import VALUES_EACH
from sbgd_jax._inputs.entry import entry_point
from sbgd_jax._inputs.fallback import Function, solved_faithfully
from sbgd_jax._inputs.site import Hints
from sbgd_jax._inputs.starts import given_starts
from sbgd_jax._results.results import GlobalResult, Progress, Result
from sbgd_jax._results.status import Status
from sbgd_jax._swarm.engine.task import SwarmPlan
from sbgd_jax._swarm.methods.sbgd import DEFAULT_METHOD, SBGD

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SETTINGS = [field.name for field in dataclasses.fields(SBGD)]
_STOPPED_BY_CALLBACK = 99  # SciPy's code.


def _box(bounds: Any, layout: Layout) -> Any:
    """In SciPy, all but a `Bounds` are pairs."""
    if bounds is None:
        return None
    return of_vectors((bounds.lb, bounds.ub) if hasattr(bounds, "lb") else of_pairs(bounds), layout)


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


def _asks_to_stop(callback: Any, now: "OptimizeResult") -> bool:
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    try:
        callback(intermediate_result=now) if wants_result else callback(now.x.copy())
    except StopIteration:
        return True
    return False


def _stopped(now: "OptimizeResult") -> "OptimizeResult":
    message = "The callback raised StopIteration."
    now.update(success=False, status=_STOPPED_BY_CALLBACK, message=message)
    return now


def _watched(
    result: Result, advance: Callable[[Result], Result | None], callback: Any
) -> "OptimizeResult":
    """Iterate from the host, where a callback can raise."""
    while (after := advance(result)) is not None:
        result = after
        if _asks_to_stop(callback, now := _converted(after)):
            return _stopped(now)
    return _converted(result)


def _by_search(fun: Any, x0: np.ndarray, options: SearchOptions, callback: Any) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    def report(now: Progress) -> bool:
        fields = {"x": np.array(now.x), "fun": now.fun, "nit": now.nit, "nfev": now.nfev}
        return _asks_to_stop(callback, OptimizeResult(fields))

    answer = _converted(search(fun, x0, options._replace(callback=callback and report)))
    return _stopped(answer) if answer.status == Status.STOPPED else answer


def _by_swarm(
    fun: Any,
    x0: np.ndarray,
    given: SearchOptions,
    callback: Any,
    agents: int,
    most: int,
    settings: dict[str, Any],
    finish: bool,
) -> "OptimizeResult":
    """`most` iterations. With `finish`, a descent follows if the swarm stops short."""
    method = DEFAULT_METHOD.replace(**settings)
    options: Any = {"method": method, "bounds": given.bounds, "args": given.args}

    def advance(result: Result) -> Result | None:
        """The next iteration, if there is one."""
        finishes, left = finish and bool(result.status == Status.BAD_STEP), most - int(result.nit)
        if left <= 0 or not (finishes or result.status == Status.MAX_STEPS):
            return None
        starts, layout, _ = given_starts(result.swarm, ("agents",), None)
        limited: Any = {**options, "max_steps": left if finishes else 1}
        after = run_swarms(fun, layout, starts, SwarmPlan(agents, finishes=finishes), limited)
        return None if finishes and after.fun >= result.fun else after

    first = options | {"max_steps": most if callback is None else 0}
    result = around_guess(fun, x0, given.key, agents, given.spread, first, finish and not callback)
    return _converted(result) if callback is None else _watched(result, advance, callback)


@entry_point()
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
    most = checks.limits(1000 if maxiter is None else maxiter, None, None, None).max_steps
    agents = size(32 if n_agents is None else n_agents, "n_agents")
    x0 = np.atleast_1d(np.asarray(x0, float))
    with jax.enable_x64(True):
        layout = Layout.of(x0)
        box = _box(bounds, layout)
        given = SearchOptions(
            0 if seed is None else seed, spread, box and Bounds(*box), as_tuple(args)
        )

        def solve(functions: list[Function]) -> "OptimizeResult":
            fun = functions[0].fun
            if not constraints:
                own = chosen if tol is None else {"tol_residual": tol, **chosen}
                return _by_swarm(fun, x0, given, callback, agents, most, own, not chosen)
            each = agents * (1 + VALUES_EACH * x0.size * (getattr(fun, "jac", True) is None))
            budget = None if maxiter is None else max(most, 1) * each
            limits: Any = {"max_evals": budget, "max_seconds": max_seconds, "spends": False}
            return _by_search(fun, x0, given._replace(constraints=constraints, **limits), callback)

        if jac is not None:
            fun = from_numpy(fun, jac, on_error=getattr(fun, "on_error", "raise"))
        hints = Hints(x0, checks.spread(spread, layout), box)
        answer = solved_faithfully(solve, [Function("fun", fun, given.args)], layout, hints)
    if disp:
        print(f"{answer.message} fun={answer.fun:g}, nit={answer.nit}, nfev={answer.nfev}")
    return answer
