"""`from_numpy`."""

from collections.abc import Callable
from typing import Any

from sbgd_jax._problem.numpy.callback import NumpyFunction
from sbgd_jax._problem.numpy.workers import checked_workers


def from_numpy(
    fun: Callable[..., Any],
    jac: Callable[..., Any] | bool | None = None,
    *,
    workers: int | Callable[..., Any] | None = None,
    on_error: str = "raise",
) -> Callable[..., Any]:
    """Make a function in NumPy or plain Python fit for any entry point.

    It is called point by point, with float64 arrays and with your own objects in `args`.
    Where it has no value it can return NaN, or a masked value. Masked residuals are left out.

    Args:
        fun: `fun(x, *args)`: an objective, residuals, a constraint or a model.
        jac: `jac(x, *args)`, its gradient or its Jacobian [k, d]; or True if `fun` returns the pair
            of value and that. By default, differences: d or 2 d more values for each gradient,
            which stay within the entry point's `bounds` and count in `nfev`. Their steps follow
            the noise in the values (Moré and Wild, 2011).
            A `jac` that disagrees with the values gets a warning and the status `BAD_GRADIENT`.
        workers: How an eager call evaluates several points at once: a count of processes, -1 for
            one on each core, or any `map`, such as that of an executor or of a Dask client.
            Processes get a copy of `fun` and `args`, and end with the call.
        on_error: With "raise", an exception ends the call, with its own traceback. With "skip", the
            point counts as +inf, and one warning shows the first error. Either way, an
            `OverflowError` after the first call only means that there is no value.

    Returns:
        The function to pass in the place of `fun`.

    Raises:
        TypeError: If `fun`, `jac` or `workers` is not of a kind that is listed here.
        ValueError: For another word in `on_error`, or a count of workers under 1.

    Examples:
        >>> import math
        >>> wells = sbgd.from_numpy(lambda x: math.cos(3 * x[0]) + abs(x[0] - 1) ** 2)
        >>> round(float(sbgd.global_minimize(wells, [-3.0]).x[0]), 2)
        1.04
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), got {type(fun).__name__}.")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(f"jac must be a function, True, or None for differences; got {jac!r}.")
    if on_error not in ("raise", "skip"):
        raise ValueError(f'on_error must be "raise" or "skip", got {on_error!r}.')
    if isinstance(fun, NumpyFunction):
        jac = fun.jac if jac is None else jac
        workers = fun.workers if workers is None else workers
        fun = fun.fun
    return NumpyFunction(fun, None if jac is False else jac, on_error, checked_workers(workers))
