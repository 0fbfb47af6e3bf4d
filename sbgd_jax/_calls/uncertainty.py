"""From a fit and its functions to intervals and propagated errors, eagerly or traced."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._arguments.constraints import checked_constraints
from sbgd_jax._arguments.domain import Domain, spread_of_a_fit
from sbgd_jax._arguments.functions import Function
from sbgd_jax._arguments.points import Layout
from sbgd_jax._inference import profile
from sbgd_jax._inference.covariance import root_of
from sbgd_jax._inference.implicit import without_derivative
from sbgd_jax._local.geometry import clip, pinned, precision
from sbgd_jax._problem.audits.traces import or_from_numpy
from sbgd_jax._problem.host import HostProblem, outputs_at
from sbgd_jax._problem.numpy.callback import NumpyFunction, TraceScope
from sbgd_jax._problem.numpy.calls import NumpyCall, as_in_plain_python, noise_in
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._problem.tracing import flat_output, lifted, problem_of, trace, with_jacobian
from sbgd_jax._results.fit import Details, Estimates, FitResult
from sbgd_jax._results.status import FAILURES, is_among
from sbgd_jax._runtime.arrays import (
    Array,
    as_constant,
    finite_or_zero,
    is_concrete,
    matmul,
    norm,
    numpy_rules,
    numpy_unless_jax,
    on_host,
)
from sbgd_jax._runtime.context import Context, in_doubles_if_eager
from sbgd_jax._search.plan import solvers_of

_Fit = TypeVar("_Fit")
_MOST_FREEDOM = 100_000  # From here on, Student's t is the same to five digits.
_WIDEST_UNIT = 100  # In standard errors. A parameter may be a date, whose size tells no scale.
_MATTERS = 0.05  # A change of the value by this share of a profile's threshold spoils its ends.


def details_of(result: Estimates) -> Details:
    """For a fit of an earlier release, they are those of a fit without any options."""
    if result._details is not None:
        return result._details
    covariance, zero = np.asarray(result.covariance), np.zeros(np.shape(result.fun), np.int32)
    far = np.full(covariance.shape[:-1], np.inf, covariance.dtype)
    n_parameters, n_points = (zero + np.asarray(count, np.int32) for count in result._counts())
    return Details(
        root=root_of(finite_or_zero(covariance)),
        lower=-far,
        upper=far,
        integers=far < 0,
        has_constraints=zero > 0,
        n_parameters=n_parameters,
        n_points=n_points,
        absolute=zero > 0,
        loss=zero,
        f_scale=np.ones_like(zero, covariance.dtype),
    )


def with_details(result: Any, **known: Array) -> Any:
    """A fit of any release with its `details_of`, of which some may be `known` better."""
    details: Any = details_of(result)
    known = {name: np.full_like(details[name], value) for name, value in known.items()}
    return dataclasses.replace(result, _details=details | known)


def for_each(method: Callable[[Context, _Fit], Any], fit: _Fit, fun: Array) -> Any:
    """A method for one fit, on a batch too. `fun` is that of the fit's result."""
    if np.ndim(fun):
        return jax.jit(jax.vmap(lambda fit, fun: for_each(method, fit, fun)))(fit, fun)
    with in_doubles_if_eager(fun.dtype), Context() as context:
        if context.eager:
            return method(context, on_host(fit))
        return without_derivative(method(context, jax.lax.stop_gradient(fit)), fun)


def domain_round(result: Estimates) -> Domain:
    """The fit's bounds, with its integers held, and the scales that its solution shows."""
    layout, details, xp = Layout.of(result.x), details_of(result), numpy_unless_jax(result)
    x, errors = layout.flatten(result.x), finite_or_zero(layout.flatten(result.stderr))
    box = pinned((details["lower"], details["upper"]), details["integers"], x)
    # The guess sets the scales, so a parameter that is about 0 gets the size of its error.
    guess = clip(box, xp.where(abs(x) < errors, xp.copysign(errors, x), x))
    usual = spread_of_a_fit(guess, box)
    spread = xp.where(errors > 0, _WIDEST_UNIT * errors, usual)
    # The errors of a perfect fit are mere rounding, and tell no scale either.
    spread = xp.clip(spread, precision(x) ** 0.5 * usual, usual)
    guess, spread, *bounds = map(layout.unflatten, (guess, spread, *box))
    return Domain(layout, guess, spread, tuple(bounds))


def _is_held(result: Estimates) -> Array:
    """The coordinates that lie on a bound, and that the covariance has taken for fixed there."""
    details, x = details_of(result), Layout.of(result.x).flatten(result.x)
    lower, upper = details["lower"], details["upper"]
    is_on_bound = ((x <= lower) | (x >= upper)) & (lower < upper) & ~details["integers"]
    return is_on_bound & (details["root"] == 0).all(0) & (result._chi_square_unit() > 0)


def quantile(level: float, result: Estimates) -> Array:
    """An interval's half-width in standard errors: Student's t, unless the noise is known."""
    from scipy import special  # It is slow to import.

    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95; got {level!r}.")
    xp, dtype = numpy_unless_jax(result), result.covariance.dtype
    normal = xp.asarray(special.ndtri((1 + level) / 2), dtype)
    if not isinstance(result, FitResult):
        return normal
    # A table serves degrees of freedom that are traced. With none, there is no limit.
    is_known, most = is_concrete(result.dof), result._n_residuals
    freedom = result.dof if is_known else np.arange(min(most, _MOST_FREEDOM) + 1)
    table = np.where(freedom > 0, special.stdtrit(freedom, (1 + level) / 2), np.inf).astype(dtype)
    student = table if is_known else jnp.take(table, result.dof, mode="clip")
    return xp.where(details_of(result)["absolute"], normal, student)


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
    objective: Function,
    constraints: Any,
    result: Estimates,
    level: float,
    names: Sequence[str],
) -> tuple[Array, Array]:
    """The flat ends (low, high). `names` are those of the coordinates."""
    domain, xp = domain_round(result), np if context.eager else jnp
    rows = checked_constraints(constraints, domain.layout, context)
    # The fit itself has found out whether its objective runs in JAX.
    problem, calls = _problem(context, [objective._replace(may_be_numpy=False), *rows], domain)
    result, (lower, upper, unit, _) = jax.tree.map(
        lambda leaf: xp.asarray(as_constant(leaf)), (result, domain.scales())
    )
    shape, details, flatten = problem.shape, details_of(result), domain.layout.flatten
    if is_concrete(details) and details["has_constraints"] and not shape.constraints:
        raise ValueError("The fit had constraints, which its result cannot hold. Pass them again.")
    with numpy_rules(), np.errstate(all="ignore"):
        x, width, root = flatten(result.x), quantile(level, result), details["root"]
        # With no residual to spare, nothing limits the scatter.
        rise = xp.where(width < xp.inf, width**2 * result._chi_square_unit(), xp.inf)
        has_error = (flatten(result.determined) > 0) & (width < xp.inf) & ~_is_held(result)
        steps = xp.where(has_error, width * norm(root.T), unit)
        fit = profile.Fit(
            problem,
            solvers_of(shape, bounded=True)[0],
            shape.blank_derivatives(xp, 2 * len(x)),
            (lower, upper),
            x,
            result.fun,
            root,
            has_error,
            unit,
            noise_in(calls),
        )
        failed = is_among(result.status, FAILURES)
        noise, differs = profile.rounding_and_mismatch(fit, rise)
        if context.eager and differs and not failed:
            raise ValueError(
                f"{objective.name} does not give the fit's value at the fit's x. Pass the "
                "function, the args and any loss function that the fit had."
            )
        none = failed | differs | details["integers"]
        none |= details["has_constraints"] & (not shape.constraints)
        is_blurred = (noise > _MATTERS * rise) & ~failed & (not shape.residuals)
        by_errors = is_blurred & has_error
        found = profile.intervals(fit, rise, xp.where(none | by_errors, xp.nan, steps), noise)
        ends = xp.where(by_errors, clip(fit.box, xp.stack([x - steps, x + steps])), found.ends)
        low, high = xp.where(none, xp.nan, ends)
    if context.eager:
        _warn_of_profiles(context, found, names, rise, noise, is_blurred)
    return low, high


def _warn_of_profiles(
    context: Context,
    found: profile.Intervals,
    names: Sequence[str],
    rise: float,
    noise: float,
    is_blurred: bool,
) -> None:
    if (lost := np.argwhere(~np.isnan(found.lost_at))).size:
        places = ", ".join(f"{names[n]} = {found.lost_at[side, n]:.6g}" for side, n in lost)
        context.warn(
            "profile",
            f"The profile is still under its threshold at {places}, and cannot be followed beyond: "
            "the model overflows, jumps or has no value or slope there. The interval is left open.",
        )
    if found.gain > _MATTERS * rise + noise / _MATTERS:
        context.warn(
            "better fit",
            f"The profile has met a fit whose value is lower by {found.gain:.3g}, so these "
            "intervals are not round the best one. Search further, or centre any predictors that "
            "lie far from 0.",
        )
    if is_blurred:
        context.warn(
            "blurred",
            f"nll is so large that it is rounded by about {noise:.2g}, which hides its profile. "
            "The intervals follow from the standard errors. Use float64, or take a constant off "
            "each of its terms.",
        )


def propagated(context: Context, function: Function, result: Estimates) -> tuple[Any, Array]:
    """A function's output at the fit, and the flat standard errors of that, by the delta method."""
    domain, xp, root = domain_round(result), numpy_unless_jax(result), details_of(result)["root"]
    x, stderr = map(domain.layout.flatten, (result.x, result.stderr))
    values, slopes = linearized(context, function, domain, x)
    with numpy_rules(), np.errstate(all="ignore"):
        # The product of the slopes with the covariance would lose half of the digits.
        errors = norm(matmul(xp.where((root == 0).all(0), 0, slopes), root.T))
        errors = xp.where(((slopes != 0) & _is_held(result)).any(1), xp.nan, errors)
        return values, xp.where(((slopes != 0) & xp.isinf(stderr)).any(1), xp.inf, errors)


def linearized(context: Context, function: Function, domain: Domain, x: Array) -> tuple[Any, Array]:
    """The arrays that a function returns at a flat x, and their Jacobian [size, d]."""
    (function,) = or_from_numpy([function], domain, context)
    if context.eager and isinstance(function.fun, NumpyFunction):
        bound = NumpyCall(function, domain, context)
        if bound.outputs.is_complex.any():
            raise TypeError(f"{function.name} must return real numbers, got complex ones.")
        with as_in_plain_python():
            values, _, jacobian = bound.evaluate(x, with_jacobian=True)
        return bound.outputs.unflatten(values), jacobian
    call, arrays = lifted(function, scope := TraceScope(context, domain, []))

    def flat(arrays: Sequence[Array], x: jax.Array) -> tuple[jax.Array, Any]:
        output = call(arrays, x)[0]
        return flat_output(output, function.name, complex_too=False), output

    # The number of values is not known yet. Giving it as len(x) tries forward mode first.
    both = with_jacobian(flat, arrays, scope.domain.layout.point, len(x), function.name)
    jacobian, (_, values) = (
        jax.device_get(context.run(outputs_at, both, x)) if context.eager else both(x)
    )
    return values, jacobian
