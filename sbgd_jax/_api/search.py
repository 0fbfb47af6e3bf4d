"""`global_minimize`, `least_squares` and `maximum_likelihood`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
from jax.typing import ArrayLike

from sbgd_jax._arguments.checks import checked_count, refuse_workers
from sbgd_jax._arguments.functions import objective_of, residuals_of
from sbgd_jax._calls.search import SearchOptions, search
from sbgd_jax._results.fit import FitResult, LikelihoodResult
from sbgd_jax._results.results import GlobalResult, Progress
from sbgd_jax._runtime.context import Context

_P = ParamSpec("_P")
_R = TypeVar("_R")


def _explains_workers(entry_point: Callable[_P, _R]) -> Callable[_P, _R]:
    @functools.wraps(entry_point)
    def checked(*args: _P.args, **keywords: _P.kwargs) -> _R:
        refuse_workers(keywords.keys())
        return entry_point(*args, **keywords)

    return checked


@_explains_workers
def global_minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    key: jax.Array | int = 0,
    spread: Any = None,
    bounds: Any = None,
    args: Any = (),
    has_aux: bool = False,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_minima: int = 8,
    exchange: bool = True,
    max_seconds: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool | None = None,
    starts: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    devices: Sequence[Any] | int | None = None,
    verify: bool = True,
    local: bool = False,
) -> GlobalResult:
    """Search for the global minimum. Nothing needs tuning.

    The method is basin hopping with restarts (Leary, 2000). Its descents are by BFGS, or under
    constraints by sequential quadratic programming, and an evolution strategy runs beside them
    (Beyer and Sendhoff, 2017). Without `max_evals` or `max_seconds`, it ends when more search is
    unlikely to pay. `max_seconds`, `callback` and `progress` cannot be used under `jit`.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        x0: A first guess. If it is allowed, the answer is never worse.
        key: A random key of JAX, or an int as its seed.
        spread: How far off x0 may be, as one number or a pytree like x. It sets each coordinate's
            unit and where the search begins, and is no bound. By default the search spans the
            bounds where both are finite, and elsewhere the spread is 1.
        bounds: `(lower, upper)`, each a scalar or a pytree like x; SciPy's pairs or `Bounds`; or a
            dict of pairs for a dict x. None is an open end.
        args: Further arguments of `fun`.
        has_aux: Whether `fun` returns a pair, whose second part becomes the result's `aux`.
        max_evals: The count of points to evaluate. The search goes on until it is nearly spent.
        target: Once the best value is at or below this, finish that descent and stop.
        max_minima: How many distinct minima to return at most.
        exchange: Whether to give up descents that lag far behind the best.
        max_seconds: The time to take, counted from the call.
        callback: Gets a `Progress` as the search goes, and stops it by returning True or by
            raising `StopIteration`.
        progress: Whether to show a bar. By default one shows after two seconds, on a terminal or
            in a notebook.
        starts: Points to try first, as a pytree like x with leaves [m, ...]. Rows with NaN are
            ignored, so `starts=result.minima` goes on from a result.
        constraints: One or several of SciPy's forms: `NonlinearConstraint`, `LinearConstraint`,
            `{"type": "ineq", "fun": g}` for g(x) >= 0, or `{"type": "eq", "fun": h}`. They may be
            vectors, and need no scaling. They do not get `args`; a dict can hold its own.
        integrality: Which coordinates are whole numbers: one bool for all, or a pytree of them
            like x. A name that a dict leaves out is real. They are still held as floats.
        devices: A list of devices, or their count, among which to share a costly JAX function's
            points. By default there is one.
        verify: Whether to refine the minima and test them. Without that, a traced search compiles
            far sooner, and its best point is `UNTESTED`, which is no success.
        local: Whether to descend from x0 and the `starts` alone, test the best end, and stop. That
            is far quicker, and finds only the minima that those starts lead to.

    Returns:
        A `GlobalResult`.

    Raises:
        ValueError: If an argument is out of range or does not match x0. A search that fails
            raises nothing, and says so in `success` and `status`.
        TypeError: If JAX cannot trace `fun`. Wrap NumPy code in `from_numpy`.
        Interrupted: On Ctrl-C in an eager call, with the best so far.

    Examples:
        >>> rastrigin = sbgd.objectives.rastrigin(10, shift=5)
        >>> result = sbgd.global_minimize(rastrigin, jnp.zeros(10), spread=3)
        >>> bool(jnp.allclose(result.x, 5, atol=1e-3)), bool(result.n_hits > 1)
        (True, True)
    """
    options = SearchOptions(
        key,
        spread,
        bounds,
        max_evals,
        target,
        max_minima,
        exchange,
        max_seconds,
        callback,
        progress,
        starts,
        constraints,
        integrality,
        devices,
        verify,
        local,
    )
    with Context() as context:
        return search(context, objective_of(fun, args, has_aux), x0, options).result


@_explains_workers
def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    *,
    key: jax.Array | int = 0,
    spread: Any = None,
    bounds: Any = None,
    args: Any = (),
    has_aux: bool = False,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_minima: int = 8,
    exchange: bool = True,
    max_seconds: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool | None = None,
    starts: Any = None,
    constraints: Any = (),
    absolute_sigma: bool = False,
    integrality: Any = None,
    devices: Sequence[Any] | int | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: ArrayLike = 1.0,
    verify: bool = True,
    local: bool = False,
) -> FitResult:
    """Search for the least sum of squares, and give its parameters with standard errors.

    This is the search of `global_minimize`, with descents by the Levenberg-Marquardt method
    (Moré, 1978). For a model and its data, `curve_fit` is the shorter way.

    Args:
        residuals: `residuals(x, *args)`, any pytree of arrays, such as `(model(x) - y) / sigma`.
        x0: A first guess, any pytree of floats.
        key: A random key of JAX, or an int as its seed.
        spread: How far off x0 may be, as one number or a pytree like x. It sets each coordinate's
            unit and where the search begins, and is no bound. By default the search spans the
            bounds where both are finite. Elsewhere it is the size of the guess, or 1 for a 0.
        bounds: `(lower, upper)`, each a scalar or a pytree like x; SciPy's pairs or `Bounds`; or a
            dict of pairs for a dict x. None is an open end.
        args: Further arguments of `residuals`.
        has_aux: Whether `residuals` returns a pair, whose second part becomes the result's `aux`.
        max_evals: The count of points to evaluate. The search goes on until it is nearly spent.
        target: Once the best sum of squares is at or below this, finish that descent and stop.
        max_minima: How many distinct minima to return at most.
        exchange: Whether to give up descents that lag far behind the best.
        max_seconds: The time to take, counted from the call.
        callback: Gets a `Progress` as the search goes, and stops it by returning True or by
            raising `StopIteration`.
        progress: Whether to show a bar. By default one shows after two seconds, on a terminal or
            in a notebook.
        starts: Points to try first, as a pytree like x with leaves [m, ...]. Rows with NaN are
            ignored, so `starts=result.minima` goes on from a result.
        constraints: One or several of SciPy's forms: `NonlinearConstraint`, `LinearConstraint`,
            `{"type": "ineq", "fun": g}` for g(x) >= 0, or `{"type": "eq", "fun": h}`. They may be
            vectors, and need no scaling. They do not get `args`; a dict can hold its own.
        integrality: Which coordinates are whole numbers: one bool for all, or a pytree of them
            like x. A name that a dict leaves out is real. They are still held as floats.
        devices: A list of devices, or their count, among which to share a costly JAX function's
            points. By default there is one.
        absolute_sigma: As in `curve_fit`. True says that each residual has a standard deviation
            of 1. With False, their scatter sets the scale of the errors.
        loss: "linear" for the plain sum of squares; "soft_l1", "huber", "cauchy" or "arctan" to
            give outliers less weight; or a function of z that returns rho, rho' and rho''. As in
            SciPy, the sum is then that of `f_scale**2 * rho((residual / f_scale)**2)`.
        f_scale: The size from which a residual counts as an outlier.
        verify: Whether to refine the minima and test them. Without that, a traced search compiles
            far sooner, and its best point is `UNTESTED`, which is no success.
        local: Whether to descend from x0 and the `starts` alone, test the best end, and stop. That
            is far quicker, and finds only the minima that those starts lead to.

    Returns:
        A `FitResult`. Print it for a table.

    Raises:
        ValueError: If an argument is out of range or does not match x0. A search that fails
            raises nothing, and says so in `success` and `status`.
        TypeError: If JAX cannot trace `residuals`. Wrap NumPy code in `from_numpy`.
        Interrupted: On Ctrl-C in an eager call, with the best so far.

    Examples:
        >>> t = jnp.linspace(0, 10, 50)
        >>> y = 2 * jnp.sin(3 * t) + 0.1 * jnp.cos(40 * t)
        >>> residuals = lambda p: p["height"] * jnp.sin(p["rate"] * t) - y
        >>> guess = {"height": 1.0, "rate": 1.0}
        >>> fit = sbgd.least_squares(residuals, guess, bounds=(0, 10))
        >>> round(float(fit.x["rate"]), 2), round(float(fit.stderr["height"]), 2)
        (3.0, 0.01)
    """
    options = SearchOptions(
        key,
        spread,
        bounds,
        max_evals,
        target,
        max_minima,
        exchange,
        max_seconds,
        callback,
        progress,
        starts,
        constraints,
        integrality,
        devices,
        verify,
        local,
        absolute_sigma,
    )
    objective = residuals_of(objective_of(residuals, args, has_aux), loss, f_scale)
    with Context() as context:
        return search(context, objective, x0, options).result


@_explains_workers
def maximum_likelihood(
    nll: Callable[..., Any],
    x0: Any,
    *,
    key: jax.Array | int = 0,
    spread: Any = None,
    bounds: Any = None,
    args: Any = (),
    has_aux: bool = False,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_minima: int = 8,
    exchange: bool = True,
    max_seconds: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool | None = None,
    starts: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    devices: Sequence[Any] | int | None = None,
    verify: bool = True,
    local: bool = False,
    n_points: ArrayLike | None = None,
) -> LikelihoodResult:
    """Search for the most likely parameters, and give them with standard errors.

    This is the search of `global_minimize`. The covariance is the inverse of the Hessian at its
    end, which is exact for JAX code, and by differences for NumPy code. `intervals` gives the
    intervals of the profile likelihood.

    Args:
        nll: `nll(x, *args)`, minus the logarithm of the likelihood, summed over the data. Its mean
            or its double would give wrong errors. Half of a chi-square will do.
        x0: A first guess, any pytree of floats.
        key: A random key of JAX, or an int as its seed.
        spread: How far off x0 may be, as one number or a pytree like x. It sets each coordinate's
            unit and where the search begins, and is no bound. By default the search spans the
            bounds where both are finite. Elsewhere it is the size of the guess, or 1 for a 0.
        bounds: `(lower, upper)`, each a scalar or a pytree like x; SciPy's pairs or `Bounds`; or a
            dict of pairs for a dict x. None is an open end.
        args: Further arguments of `nll`.
        has_aux: Whether `nll` returns a pair, whose second part becomes the result's `aux`.
        max_evals: The count of points to evaluate. The search goes on until it is nearly spent.
        target: Once the best value is at or below this, finish that descent and stop.
        max_minima: How many distinct minima to return at most.
        exchange: Whether to give up descents that lag far behind the best.
        max_seconds: The time to take, counted from the call.
        callback: Gets a `Progress` as the search goes, and stops it by returning True or by
            raising `StopIteration`.
        progress: Whether to show a bar. By default one shows after two seconds, on a terminal or
            in a notebook.
        starts: Points to try first, as a pytree like x with leaves [m, ...]. Rows with NaN are
            ignored, so `starts=result.minima` goes on from a result.
        constraints: One or several of SciPy's forms: `NonlinearConstraint`, `LinearConstraint`,
            `{"type": "ineq", "fun": g}` for g(x) >= 0, or `{"type": "eq", "fun": h}`. They may be
            vectors, and need no scaling. They do not get `args`; a dict can hold its own.
        integrality: Which coordinates are whole numbers: one bool for all, or a pytree of them
            like x. A name that a dict leaves out is real. They are still held as floats.
        devices: A list of devices, or their count, among which to share a costly JAX function's
            points. By default there is one.
        verify: Whether to refine the minima and test them. Without that, a traced search compiles
            far sooner, and its best point is `UNTESTED`, which is no success.
        local: Whether to descend from x0 and the `starts` alone, test the best end, and stop. That
            is far quicker, and finds only the minima that those starts lead to.
        n_points: The count of events or bins. Only the result's `bic` needs it.

    Returns:
        A `LikelihoodResult`. Print it for a table.

    Raises:
        ValueError: If an argument is out of range or does not match x0. A search that fails
            raises nothing, and says so in `success` and `status`.
        TypeError: If JAX cannot trace `nll`. Wrap NumPy code in `from_numpy`.
        Interrupted: On Ctrl-C in an eager call, with the best so far.

    Examples:
        >>> waits = jnp.array([0.3, 1.1, 0.2, 2.4, 0.7, 0.5, 1.6, 0.1, 1.2])
        >>> nll = lambda p: jnp.sum(waits / p["mean"] + jnp.log(p["mean"]))
        >>> fit = sbgd.maximum_likelihood(nll, {"mean": 2.0}, bounds=(0.01, 10))
        >>> print(f"{fit.x['mean']:.2f} +- {fit.stderr['mean']:.2f}")
        0.90 +- 0.30
    """
    options = SearchOptions(
        key,
        spread,
        bounds,
        max_evals,
        target,
        max_minima,
        exchange,
        max_seconds,
        callback,
        progress,
        starts,
        constraints,
        integrality,
        devices,
        verify,
        local,
        is_likelihood=True,
        n_points=0 if n_points is None else checked_count(n_points, "n_points", 1),
    )
    objective = objective_of(nll, args, has_aux)._replace(name="nll")
    with Context() as context:
        return search(context, objective, x0, options).result
