"""`from_numpy`."""

from collections.abc import Callable
from typing import Any

from sbgd_jax._inputs.numpy_function import NumpyFunction


def from_numpy(
    fun: Callable[..., Any], jac: Callable[..., Any] | bool | None = None
) -> Callable[..., Any]:
    """Make a function in NumPy or plain Python fit for any entry point.

    It is called point by point on the host, with float64 arrays and with `args` as they were given.
    An exception in it ends the call, with its own traceback; return NaN where it has no value.

    Args:
        fun: `fun(x, *args)`: an objective, residuals or a constraint.
        jac: `jac(x, *args)`, its gradient or its Jacobian [k, d]; or True if `fun` returns the pair
            of value and that. By default, differences: d or 2 d more values for each gradient,
            which stay within the entry point's `bounds` and count in `nfev`.

    >>> import math
    >>> wells = sbgd.from_numpy(lambda x: math.cos(3 * x[0]) + abs(x[0] - 1) ** 2)
    >>> round(float(sbgd.global_minimize(wells, [-3.0], key=jax.random.key(0)).x[0]), 2)
    1.04
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), got {type(fun).__name__}.")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(f"jac must be a function, True, or None for differences; got {jac!r}.")
    return NumpyFunction(fun, None if jac is False else jac)
