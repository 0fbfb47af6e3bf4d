"""From a fit's functions to its intervals and to the slopes of its model, eagerly or traced."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._api.search_call import SearchCall
from sbgd_jax._inference import profile
from sbgd_jax._inputs.calling import flat_output, lifted
from sbgd_jax._inputs.entry import current_entry
from sbgd_jax._inputs.fallback import Function, or_from_numpy, warn_of_numpy
from sbgd_jax._inputs.jacobians import with_jacobian
from sbgd_jax._inputs.numpy_call import NumpyCall, Role, as_in_plain_python, noise_in
from sbgd_jax._inputs.numpy_function import NumpyFunction
from sbgd_jax._inputs.posing import functions_of, pose
from sbgd_jax._inputs.problems import eager_problem, outputs
from sbgd_jax._local.geometry import pinned
from sbgd_jax._results.status import FAILURES, is_among
from sbgd_jax._runtime.arrays import Array, as_constant, is_concrete, numpy_rules, numpy_unless_jax
from sbgd_jax._search.plan import solvers_of

_MOST_FREEDOM = 100_000  # From here on, Student's t is the same to five digits.


def quantile(level: float, result: Any, absolute_sigma: bool) -> Array:
    """An interval's half-width in standard errors: Student's t, unless the sigmas are known."""
    from scipy import special  # It is slow to import.

    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95; got {level!r}.")
    if absolute_sigma:
        return numpy_unless_jax(result).asarray(special.ndtri((1 + level) / 2), result.x.dtype)
    # A table serves degrees of freedom that are traced. With none, there is no limit.
    is_known = is_concrete(result.dof)
    freedom = result.dof if is_known else np.arange(min(result.residuals.size, _MOST_FREEDOM) + 1)
    table = np.where(freedom > 0, special.stdtrit(freedom, (1 + level) / 2), np.inf)
    table = table.astype(result.x.dtype)
    return table if is_known else jnp.take(table, result.dof, mode="clip")


def announce(notice: str) -> None:
    """A model in NumPy is the usual case, and is a surprise only inside compiled code."""
    if not current_entry().eager:
        warn_of_numpy(notice)


def variance(result: Any, absolute_sigma: bool) -> Array:
    """That of a residual."""
    xp = numpy_unless_jax(result)
    scatter = result.fun / xp.maximum(result.dof, 1).astype(result.fun.dtype)
    return xp.ones_like(scatter) if absolute_sigma else scatter


def _evaluator(call: SearchCall) -> tuple[Any, Any, float]:
    """With its shape, and the noise in its values."""
    objective, constraints, layout, hints, _ = call
    if current_entry().eager:
        problem = eager_problem(objective, constraints, layout, hints, ())
        return problem, problem.shape, noise_in(current_entry().calls)
    _, shape, complete = pose(objective, constraints, layout, hints, hints)
    return jax.lax.stop_gradient(functions_of(complete())), shape, noise_in(current_entry().calls)


def profile_intervals(call: SearchCall, result: Any, covariance: Array, level: float) -> Any:
    """The ends (low, high), for the call of a fit whose x is a vector."""
    _, _, layout, hints, options = call
    evaluator, shape, noise = _evaluator(call.with_rules(or_from_numpy(call.rules, layout, hints)))
    xp = np if current_entry().eager else jnp
    result, covariance, (lower, upper, unit, _) = jax.tree.map(
        lambda leaf: xp.asarray(as_constant(leaf)), (result, covariance, hints.scales(layout))
    )
    with numpy_rules(), np.errstate(all="ignore"):
        x, box, none = result.x, (lower, upper), is_among(result.status, FAILURES)
        if hints.integers is not None:
            box, none = pinned(box, hints.integers, x), none | hints.integers
        width = quantile(level, result, options.absolute_sigma)
        # With no residual to spare, nothing limits the scatter.
        rise = xp.where(width < xp.inf, width**2 * variance(result, options.absolute_sigma), xp.inf)
        errors = xp.sqrt(xp.diagonal(covariance))
        steps = xp.where(result.determined & (width < xp.inf), width * errors, unit)
        explorer, blank = solvers_of(shape, True)[0], shape.blank_derivatives(xp, 2 * len(x))
        functions = evaluator.sample, evaluator.expand, explorer, blank
        fit = profile.Fit(*functions, box, x, result.fun, covariance, unit, noise)
        ends = profile.intervals(fit, rise, xp.where(none, xp.nan, steps))
        return tuple(xp.where(none, xp.nan, end) for end in ends)


def linearized(call: SearchCall, x: Array) -> tuple[Array, Array]:
    """The array that the call's function returns at x, and its Jacobian [size, d]."""
    (fun, args, *_), _, layout, hints, _ = call
    fun = or_from_numpy([Function("f", fun, args)], layout, hints, announce)[0].fun
    eager = current_entry().eager
    if eager and isinstance(fun, NumpyFunction):
        bound = NumpyCall(fun, layout, hints, (args, {}), "f", Role.RESIDUALS)
        with as_in_plain_python():
            values, _, jacobian = bound.evaluate(x, sloped=True)
        return bound.outputs.unflatten(values), jacobian
    function, arrays = lifted(fun, args, layout, hints, "f", Role.RESIDUALS)
    # The number of values is not known yet. Giving it as len(x) tries forward mode first.
    both = with_jacobian(functools.partial(_flat, function), arrays, layout.point, len(x), "f")
    jacobian, (_, values) = jax.device_get(outputs(both, x)) if eager else both(x)
    return values, jacobian


def _flat(function: Callable[..., Any], arrays: Any, x: jax.Array) -> Any:
    output = function(arrays, x)[0]
    return flat_output(output, "f", complex_too=False), output
