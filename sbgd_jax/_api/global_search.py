"""`global_minimize`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.typing import ArrayLike

from sbgd_jax._api.search_call import SearchOptions, search
from sbgd_jax._results.results import GlobalResult, Progress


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
        args,
        has_aux,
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
    )
    return search(fun, x0, options)
