"""From a fit's functions to its intervals and to the slopes of its model, eagerly or traced."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import Function
from sbgd_jax._inference import profile
from sbgd_jax._local.geometry import pinned
from sbgd_jax._problem.audits.traces import or_from_numpy
from sbgd_jax._problem.host import HostProblem, outputs_at
from sbgd_jax._problem.numpy.callback import NumpyFunction, TraceScope
from sbgd_jax._problem.numpy.calls import NumpyCall, as_in_plain_python, noise_in
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._problem.tracing import flat_output, lifted, problem_of, trace, with_jacobian
from sbgd_jax._results.fit import FitResult
from sbgd_jax._results.status import FAILURES, is_among
from sbgd_jax._runtime.arrays import (
    Array,
    as_constant,
    is_concrete,
    matmul,
    norm,
    numpy_rules,
    numpy_unless_jax,
)
from sbgd_jax._runtime.context import Context
from sbgd_jax._search.plan import solvers_of

_MOST_FREEDOM = 100_000  # From here on, Student's t is the same to five digits.


def quantile(level: float, result: FitResult, absolute_sigma: bool) -> Array:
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


def residual_variance(result: FitResult, absolute_sigma: bool) -> Array:
    xp = numpy_unless_jax(result)
    scatter = result.fun / xp.maximum(result.dof, 1).astype(result.fun.dtype)
    return xp.ones_like(scatter) if absolute_sigma else scatter


def _problem(
    context: Context, functions: list[Function], domain: Domain
) -> tuple[HostProblem | JaxProblem, list[NumpyCall]]:
    """The problem, and the calls of NumPy code that it makes."""
    functions = or_from_numpy(functions, domain, context)
    if context.eager:
        problem = HostProblem.of(functions, domain, context)
        return problem, problem.calls
    traced, calls = trace(functions, domain, context, domain)
    return jax.lax.stop_gradient(problem_of(traced)), calls


def profile_intervals(
    context: Context,
    functions: list[Function],
    domain: Domain,
    result: FitResult,
    root: Array,
    absolute_sigma: bool,
    level: float,
    names: Sequence[str],
) -> tuple[Array, Array]:
    """The ends (low, high), for a fit whose x is a vector. `root` is that of its covariance."""
    # The fit itself has found out whether its residuals run in JAX.
    functions = [functions[0]._replace(may_be_numpy=False), *functions[1:]]
    (problem, calls), xp = _problem(context, functions, domain), np if context.eager else jnp
    shape, noise = problem.shape, noise_in(calls)
    result, root, (lower, upper, unit, _) = jax.tree.map(
        lambda leaf: xp.asarray(as_constant(leaf)), (result, root, domain.scales())
    )
    with numpy_rules(), np.errstate(all="ignore"):
        x, box, none = result.x, (lower, upper), is_among(result.status, FAILURES)
        if domain.integers is not None:
            box, none = pinned(box, domain.integers, x), none | domain.integers
        width = quantile(level, result, absolute_sigma)
        # With no residual to spare, nothing limits the scatter.
        rise = xp.where(
            width < xp.inf, width**2 * residual_variance(result, absolute_sigma), xp.inf
        )
        covariance, errors = matmul(root.T, root), norm(root.T)
        steps = xp.where(result.determined & (width < xp.inf), width * errors, unit)
        explorer, blank = solvers_of(shape, True)[0], shape.blank_derivatives(xp, 2 * len(x))
        fit = profile.Fit(problem, explorer, blank, box, x, result.fun, covariance, unit, noise)
        ends, lost_at = profile.intervals(fit, rise, xp.where(none, xp.nan, steps))
        low, high = xp.where(none, xp.nan, ends)
    if context.eager and (lost := np.argwhere(~np.isnan(lost_at))).size:
        places = ", ".join(f"{names[n]} = {lost_at[side, n]:.6g}" for side, n in lost)
        context.warn(
            "profile",
            f"The profile is still under its threshold at {places}, and cannot be followed beyond: "
            "the model overflows, jumps or has no value or slope there. The interval is left open.",
        )
    return low, high


def linearized(
    context: Context, functions: list[Function], domain: Domain, x: Array
) -> tuple[Array, Array]:
    """The array that the first of the functions returns at x, and its Jacobian [size, d]."""
    (function,) = or_from_numpy(functions[:1], domain, context)
    if context.eager and isinstance(function.fun, NumpyFunction):
        bound = NumpyCall(function, domain, context)
        with as_in_plain_python():
            values, _, jacobian = bound.evaluate(x, with_jacobian=True)
        return bound.outputs.unflatten(values), jacobian
    call, arrays = lifted(function, scope := TraceScope(context, domain, []))

    def flat(arrays: Sequence[Array], x: jax.Array) -> tuple[jax.Array, Any]:
        output = call(arrays, x)[0]
        return flat_output(output, "f", complex_too=False), output

    # The number of values is not known yet. Giving it as len(x) tries forward mode first.
    both = with_jacobian(flat, arrays, scope.domain.layout.point, len(x), "f")
    jacobian, (_, values) = (
        jax.device_get(context.run(outputs_at, both, x)) if context.eager else both(x)
    )
    return values, jacobian
