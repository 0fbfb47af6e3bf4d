"""A custom method for `scipy.optimize.minimize`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sbgd_jax._adapters.numpy import from_numpy
from sbgd_jax._api.call import run_swarms
from sbgd_jax._api.results import Result
from sbgd_jax._api.swarms import around_guess
from sbgd_jax._engine.problem import Spec
from sbgd_jax._inputs import checks
from sbgd_jax._inputs.starts import given_starts
from sbgd_jax._inputs.tracing import or_from_numpy
from sbgd_jax._swarm.methods.sbgd import DEFAULT_METHOD, SBGD
from sbgd_jax._swarm.status import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SETTINGS = [field.name for field in dataclasses.fields(SBGD)]
_STOPPED_BY_CALLBACK = 99  # SciPy's code.


def _box(bounds: Any, dim: int) -> tuple[np.ndarray, np.ndarray] | None:
    """(lower, upper) from a `Bounds` or from pairs, in which None is an open end."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        lower, upper = np.asarray(bounds.lb, float), np.asarray(bounds.ub, float)
    else:
        if any(np.ndim(pair) != 1 or len(pair) != 2 for pair in bounds):
            raise ValueError(f"bounds must be a Bounds or pairs (low, high), got {bounds!r}.")
        lower = np.array([-np.inf if low is None else low for low, _ in bounds], float)
        upper = np.array([np.inf if high is None else high for _, high in bounds], float)
    if {lower.size, upper.size} - {1, dim}:
        raise ValueError(f"bounds has {lower.size} entries, and x0 has {dim}.")
    return np.broadcast_to(lower, dim).copy(), np.broadcast_to(upper, dim).copy()


def _converted(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    counts = {name: int(getattr(result, name)) for name in ("status", "nit", "nfev", "njev")}
    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        success=bool(result.success),
        message=result.message,
        **counts,
    )


def _watched(
    result: Result, advance: Callable[[Result], Result | None], callback: Any
) -> "OptimizeResult":
    """Iterate from the host, where a callback can raise."""
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    while (after := advance(result)) is not None:
        result, now = after, _converted(after)
        try:
            callback(intermediate_result=now) if wants_result else callback(now.x.copy())
        except StopIteration:
            message = "The callback raised StopIteration."
            now.update(success=False, status=_STOPPED_BY_CALLBACK, message=message)
            return now
    return _converted(result)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = 1000,
    seed: int | None = 0,
    n_agents: int | None = 32,
    spread: Any = None,
    disp: bool = False,
    **settings: Any,
) -> "OptimizeResult":
    """`minimize` as a `method` for `scipy.optimize.minimize`, in float64.

    With a `jac`, both functions are called on the host with NumPy arrays, so any Python code
    works. Without one, `fun` must be written in `jax.numpy`, and is compiled, which is far faster.
    `tol` is `tol_residual`. SciPy's `options` may hold `maxiter`, `seed`, `n_agents`, `spread`,
    `disp` and the settings of `SBGD`. Hessians are ignored, and `constraints` are refused.

    >>> from scipy.optimize import minimize
    >>> well = lambda x: jnp.sum((x**2 - 1) ** 2 + x / 4)
    >>> minimize(well, [1.0], method=sbgd.scipy_method, options={"spread": 3}).x.round(2)
    array([-1.03])
    """
    if constraints is not None and (not isinstance(constraints, tuple | list) or constraints):
        raise ValueError("constraints are not supported: use bounds, or add a penalty to fun.")
    # SciPy passes its other arguments too, as None, and may gain more of them.
    for name, value in settings.items():
        if name not in (*_SETTINGS, "hess", "hessp") and value is not None:
            raise TypeError(f"Unknown option {name!r}; see help(sbgd.scipy_method).")
    chosen = {name: settings[name] for name in _SETTINGS if settings.get(name) is not None}
    method = DEFAULT_METHOD.replace(**chosen if tol is None else {"tol_residual": tol, **chosen})
    most = checks.limits(1000 if maxiter is None else maxiter, None, None, None).max_steps
    agents = 32 if n_agents is None else n_agents
    x0 = np.atleast_1d(np.asarray(x0, float))
    options: Any = {"method": method, "bounds": _box(bounds, x0.size)}
    options["args"] = args

    def advance(result: Result) -> Result | None:
        """The next iteration, if there is one."""
        finishes, left = (
            not chosen and bool(result.status == Status.BAD_STEP),
            most - int(result.nit),
        )
        if left <= 0 or not (finishes or result.status == Status.MAX_STEPS):
            return None
        starts, layout, _ = given_starts(result.swarm, ("agents",), None)
        limited: Any = {**options, "max_steps": left if finishes else 1}
        after = run_swarms(objective, layout, starts, Spec(agents, finishes=finishes), limited)
        return None if finishes and after.fun >= result.fun else after

    with jax.enable_x64(True):
        key, steps = jax.random.key(seed or 0), {"max_steps": most if callback is None else 0}
        finishes = not chosen and callback is None
        objective = or_from_numpy(fun, x0, args) if jac is None else from_numpy(fun, jac)
        result = around_guess(objective, x0, key, agents, spread, options | steps, finishes)
        answer = _converted(result) if callback is None else _watched(result, advance, callback)
    if disp:
        print(f"{answer.message} fun={answer.fun:g}, nit={answer.nit}, nfev={answer.nfev}")
    return answer
