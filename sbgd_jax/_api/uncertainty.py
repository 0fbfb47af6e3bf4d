"""`intervals` and `propagate`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from sbgd_jax._api.curve_result import CurveFit
from sbgd_jax._arguments.functions import Function, Role, loss_named, objective_of, residuals_of
from sbgd_jax._arguments.points import Layout
from sbgd_jax._calls.uncertainty import for_each, profile_intervals, propagated, with_details
from sbgd_jax._results.fit import Estimates, FitResult, LikelihoodResult
from sbgd_jax._runtime.context import Context


def _checked_result(result: object) -> Estimates:
    if not isinstance(result, Estimates):
        raise TypeError(
            "result must come from least_squares or maximum_likelihood, whose results have a "
            f"covariance; got {type(result).__name__}."
        )
    return result


def intervals(
    fun: Callable[..., Any],
    result: FitResult | LikelihoodResult,
    level: float = 0.95,
    args: Any = (),
    *,
    constraints: Any = (),
    loss: str | Callable[..., Any] | None = None,
) -> tuple[ArrayTree, ArrayTree]:
    """Confidence intervals for the parameters of a fit, from the profile likelihood.

    Each parameter is moved away from its best value while the others are fitted again, until the
    fit is worse than chance explains (Bates and Watts, 1988). Unlike a standard error, this follows
    a model that is not linear, so the two sides may differ. It stays in the valley of the best fit,
    and takes no account of a rival fit. The result remembers the fit's bounds and other options.

    Args:
        fun: The function that was fitted.
        result: What `least_squares` or `maximum_likelihood` has returned. For a batch of fits,
            call this under `vmap`.
        level: The share of repeated experiments whose interval should hold the true value.
        args: Those of the fit.
        constraints: Those of the fit. A result cannot hold functions.
        loss: That of the fit, if it was a function. Under `jit` or `vmap`, any robust loss.

    Returns:
        `(low, high)`, each a pytree like x. Where the data set no limit, a side is the parameter's
        bound, which is infinite if there is none. So is a side on which the profile cannot be
        followed to its end, and an eager call warns of that. An integer and a failed fit have NaN.

    Raises:
        ValueError: If `level` is not between 0 and 1, or if the function, `args`, `constraints` or
            `loss` are not those of the fit. Under `jit` or `vmap`, the ends are then NaN.
        TypeError: If `result` is no such result.

    Examples:
        >>> nll = lambda rate, count: rate - count * jnp.log(rate)
        >>> fit = sbgd.maximum_likelihood(nll, 1.0, args=(4,), bounds=(0, None), local=True)
        >>> [round(float(end)) for end in sbgd.intervals(nll, fit, 0.95, args=(4,))]
        [1, 9]
    """
    if isinstance(result, CurveFit):
        raise TypeError("A CurveFit keeps its model and its data: call its own .intervals().")
    if (details := _checked_result(result)._details) is None:
        raise ValueError(
            "An earlier release stored this fit, without its bounds and options. Fit again from "
            "its x, which is quick with local=True."
        )
    if np.ndim(result.fun):
        raise ValueError(
            f"result is a batch of shape {np.shape(result.fun)}. Call intervals under jax.vmap, "
            "with each fit's own args."
        )
    objective, layout = objective_of(fun, args, result.aux is not None), Layout.of(result.x)
    if isinstance(result, FitResult):
        kind = loss_named(details["loss"]) if loss is None else loss
        objective = residuals_of(objective, kind, details["f_scale"])
    elif loss is None:
        objective = objective._replace(name="nll")
    else:
        raise ValueError("loss is for a result of least_squares.")

    def of_one(context: Context, result: Estimates) -> tuple[ArrayTree, ...]:
        ends = profile_intervals(context, objective, constraints, result, level, layout.names)
        return tuple(map(layout.unflatten, ends))

    return for_each(of_one, dataclasses.replace(result, aux=None), result.fun)


def propagate(
    quantity: Callable[[Any], Any], result: FitResult | LikelihoodResult | CurveFit
) -> tuple[Any, Any]:
    """A function of a fit's parameters, with its standard error.

    The covariance is carried through the function's slopes (the delta method), so correlations
    count. That assumes that the function is about linear within the errors.

    Args:
        quantity: `quantity(x)`, in NumPy or `jax.numpy`. It gets the parameters in the form of the
            result's x, which after `curve_fit` is a vector. It may return any pytree of arrays.
        result: What `least_squares`, `maximum_likelihood` or `curve_fit` has returned, or a batch
            of those.

    Returns:
        `(value, stderr)`, each in the form that `quantity` returns. An error is infinite where the
        value depends on a parameter that the data do not determine, and NaN after a failed fit.
        A parameter on a bound has the error that it would have without that bound, or else NaN.

    Raises:
        TypeError: If `result` is no such result, or `quantity` returns no real numbers.

    Examples:
        >>> t = np.linspace(0, 10, 50)
        >>> y = 2 * np.exp(-0.5 * t) + 0.05 * np.cos(40 * t)
        >>> fit = sbgd.curve_fit(lambda t, a, rate: a * np.exp(-rate * t), t, y, local=True)
        >>> print("{:.2f} +- {:.2f}".format(*sbgd.propagate(lambda p: np.log(2) / p[1], fit)))
        1.38 +- 0.02
    """
    if not callable(quantity):
        raise TypeError(f"quantity must be a function quantity(x), got {type(quantity).__name__}.")
    fit = _checked_result(result.result if isinstance(result, CurveFit) else result)
    function = Function("quantity", Role.ANYTHING, quantity, may_be_numpy=True, is_numpy_usual=True)

    def of_one(context: Context, fit: Estimates) -> tuple[Any, Any]:
        values, errors = propagated(context, function, fit)
        leaves, structure = jax.tree.flatten(values)
        shapes = Layout(structure, tuple(map(np.shape, leaves)), (errors.dtype,) * len(leaves))
        return values, shapes.unflatten(errors)

    try:
        return for_each(of_one, with_details(dataclasses.replace(fit, aux=None)), fit.fun)
    except (TypeError, IndexError, KeyError) as error:
        shapes = jax.tree.map(lambda leaf: np.shape(leaf)[np.ndim(fit.fun) :], fit.x)
        error.add_note(f"quantity gets all parameters as one argument, of shape {shapes}.")
        raise
