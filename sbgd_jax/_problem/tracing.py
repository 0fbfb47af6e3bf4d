"""From a user's functions to their `Trace`, and from that to a `JaxProblem`.

An entry point traces the functions, and hands the trace to a compiled program. That program takes
the derivatives from the trace, so a call that finds its program compiled traces none of them.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.tree_util import Partial

from sbgd_jax._arguments.constraints import flat_limits
from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import Function, Role, as_pair
from sbgd_jax._arguments.masks import MASKED, without_masked
from sbgd_jax._arguments.points import Layout, Template
from sbgd_jax._local.geometry import Box
from sbgd_jax._local.loss import Loss
from sbgd_jax._problem.computation import Cost, PointType, computation_of, split
from sbgd_jax._problem.numpy.callback import TRACE_SCOPE, NumpyFunction, TraceScope, as_callback
from sbgd_jax._problem.numpy.calls import NumpyCall
from sbgd_jax._problem.problem import NO_DERIVATIVE_ERRORS, JaxProblem, Shape
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import Array, is_concrete
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.devices import platform_of
from sbgd_jax._runtime.programs import Static

# A function of the arrays that it reads and of a flat point. It gives (output, aux).
Lifted: TypeAlias = Callable[[Sequence[Array], jax.Array], tuple[Any, Any]]
_Vector: TypeAlias = Callable[[jax.Array], tuple[jax.Array, Any]]  # It gives a vector and aux.
_WithJacobian: TypeAlias = tuple[jax.Array, tuple[jax.Array, Any]]
_ROWS_AT_ONCE = 128  # Of a Jacobian in reverse mode. All at once would take rows x rows numbers.


class Trace(NamedTuple):
    """A user's functions as they are now. The leaves are their data, and all else is static."""

    # It gives (value, aux) at a flat point. The aux of a fit is (residuals as returned, aux).
    objective: Partial
    constraints: Partial | None  # It gives (values, (lower, upper)).
    loss: Loss | None
    layout: Layout
    shape: Static[Shape]
    # A custom derivative rule can read data of its own. So if a function has one, its derivative is
    # traced along with it, and stands here.
    gradient: tuple[Partial, Static[bool]] | None = None
    residual_jacobian: Partial | None = None
    constraint_jacobian: Partial | None = None

    @property
    def has_aux(self) -> bool:
        return len(computation_of(self.objective).jaxpr.outvars) > 1

    @property
    def cost(self) -> Cost:
        parts = [computation_of(one) for one in (self.objective, self.constraints) if one]
        cost = functools.reduce(Cost.beside, (part.cost for part in parts))
        cost = cost._replace(width=max(cost.width, self.layout.dim))
        # A check calls Python only when it fails, and an accelerator is idle without a batch.
        is_checked = cost.may_raise and platform_of() != "cpu"
        if is_checked and all(part.calls_back_only_in_branches for part in parts):
            return cost._replace(on_host=False, batches_checks=True)
        return cost


def trace(
    functions: Sequence[Function], domain: Domain, context: Context, inputs: Any = ()
) -> tuple[Trace, list[NumpyCall]]:
    """The trace of an objective and of any constraints after it, and their calls of NumPy code.

    The caller has to keep those calls alive while its programs run. `inputs` are its other arrays,
    along with which x varies in a `shard_map`.
    """
    (objective, *constraints), layout, masked = functions, domain.layout, 0
    is_fit, in_numpy = objective.role is Role.RESIDUALS, isinstance(objective.fun, NumpyFunction)
    if is_fit and not in_numpy:
        objective, masked = without_masked(objective, domain)
    with _within(scope := TraceScope(context, domain, [])):
        call, arrays = lifted(objective, scope)
        masked = scope.calls[0].outputs.n_left_out if is_fit and in_numpy else masked
        rows, data = _stacked(constraints, scope)
        value = partial(_value_and_aux, objective, call)
        of_objective = _split_at_varying_point(value, arrays, layout, (inputs, data))
        point = computation_of(of_objective).point
        of_rows = split(rows, data, point) if constraints else None
        shape = _shape_of(of_objective, of_rows, is_fit)._replace(masked=masked)
        of_rows = of_rows if shape.constraints else None
        found = Trace(of_objective, of_rows, objective.loss, layout, Static(shape))

        if computation_of(of_objective).has_rules:
            found = found._replace(gradient=_with_gradient(value, arrays, point))
            if is_fit:
                residuals = partial(_residuals_of_call, call)
                jacobian = with_jacobian(residuals, arrays, point, shape.residuals, "residuals")
                found = found._replace(residual_jacobian=jacobian)
        if of_rows is not None and computation_of(of_rows).has_rules:
            jacobian = with_jacobian(rows, data, point, shape.constraints, "constraints")
            found = found._replace(constraint_jacobian=jacobian)
    return found, scope.calls


def values_problem(traced: Trace, box: Box = None) -> JaxProblem:
    """The problem for a program that needs no derivatives. It has no Jacobians."""
    value, shape = Partial(_first_output, traced.objective), traced.shape.value
    return JaxProblem(
        value,
        Partial(_in_reverse_mode, value),
        box,
        traced.layout,
        shape,
        traced.cost,
        reverse_mode=True,
        axes=loops.axes_of(computation_of(traced.objective).point),
        residuals=Partial(_residuals_in_aux, traced.objective) if shape.residuals else None,
        loss=traced.loss,
        constraints=traced.constraints,
    )


def problem_of(traced: Trace, box: Box = None) -> JaxProblem:
    """The whole problem. This traces its derivatives, so call it in compiled code."""
    problem, point = values_problem(traced, box), computation_of(traced.objective).point

    def jacobian(known: Partial | None, function: Any, size: int, name: str) -> Partial | None:
        if known is not None or not size:
            return known
        return with_jacobian(lambda _, x: function(x), [], point, size, name)

    shape = problem.shape
    numbers, data = traced.objective.args
    both, reverse = traced.gradient or _with_gradient(
        partial(traced.objective.func, numbers), data, point
    )
    of_fit = jacobian(traced.residual_jacobian, problem.residuals, shape.residuals, "residuals")
    of_rows = jacobian(
        traced.constraint_jacobian, problem.constraints, shape.constraints, "constraints"
    )
    cost, of_gradient = problem.cost, computation_of(both).cost
    derivatives = [computation_of(one).cost for one in (of_fit or both, of_rows) if one]
    return dataclasses.replace(
        problem,
        value_and_gradient=both,
        reverse_mode=reverse.value,
        cost=cost._replace(
            fits_kernel=cost.fits_kernel and of_gradient.fits_kernel,
            elementary=cost.elementary | of_gradient.elementary,
            held_by_derivatives=sum(one.held for one in derivatives),
            stored=max(one.stored for one in derivatives),
        ),
        with_residual_jacobian=of_fit,
        with_constraint_jacobian=of_rows,
    )


def with_trial_data(function: Any, data: Sequence[Array]) -> Any:
    """A traced objective or its `JaxProblem`, with other arrays for its `trial_args`."""
    if isinstance(function, JaxProblem):
        value, both = (
            with_trial_data(f, data) for f in (function.value, function.value_and_gradient)
        )
        return dataclasses.replace(function, value=value, value_and_gradient=both)
    leaves, structure = jax.tree.flatten(function)
    return jax.tree.unflatten(structure, [*leaves[: len(leaves) - len(data)], *data])


# Calling the user's function on a flat point.


def lifted(function: Function, scope: TraceScope) -> tuple[Lifted, list[Array]]:
    """The function in a form that JAX can trace, and the arrays in its `fun` and its arguments.

    Those of its `trial_args` come last, so that `with_trial_data` can replace them.
    """
    name, fun, layout = function.name, function.fun, scope.domain.layout
    if not callable(fun):
        raise TypeError(f"{name} must be a function {name}(x, *args), got {type(fun).__name__}.")
    if isinstance(fun, NumpyFunction) and not function.trial_args:
        scope.calls.append(bound := NumpyCall(function, scope.domain, scope.context))
        return lambda tracers, flat: as_callback(bound, flat, tracers), bound.tracers

    arguments = *function.args, *function.trial_args
    template = Template((without_jac(function), arguments), is_data, fresh=True)
    given = template.taken
    n_shared = len(given) - len(Template(function.trial_args, is_data).taken)
    if any(map(np.ma.is_masked, given)):
        raise ValueError(MASKED)

    def call(arrays: Sequence[Array], flat: jax.Array) -> tuple[Any, Any]:
        (fun, args), x = template.filled(arrays), layout.unflatten(flat)
        pairs = zip(arrays[:n_shared], given[:n_shared], strict=True)
        originals = {id(new): old for new, old in pairs if is_concrete(old)}
        inner = scope._replace(name=name, x=x, originals=originals)
        with _within(inner), _blaming_tables(function.args):
            return _call(fun, x, args, function.has_aux, name)

    return call, [np.asarray(v) if isinstance(v, np.ma.MaskedArray) else v for v in given]


def without_jac(function: Function) -> Callable[..., Any]:
    """A function's `fun` without the derivative that may come with its values."""
    return Partial(_first_output, function.fun) if function.jac is True else function.fun


@contextlib.contextmanager
def _within(scope: TraceScope) -> Iterator[None]:
    token = TRACE_SCOPE.set(scope)
    try:
        yield
    finally:
        TRACE_SCOPE.reset(token)


def _call(
    fun: Callable[..., Any], x: ArrayTree, args: tuple[Any, ...], has_aux: bool, name: str
) -> Any:
    """The output, and aux or None."""
    wrap = f"To keep the code as it is, at a far lower speed, pass sbgd.from_numpy({name})."
    try:
        output = fun(x, *args)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on a traced value with a Python if, while, min or max. Use jnp.where "
            f"or jax.lax.cond. Numbers in args are traced too: close over the static ones. {wrap}"
        ) from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"{name} hands a traced value to pandas, NumPy, math, float() or int(). Turn pandas "
            "objects into arrays with .to_numpy(), write it with jax.numpy (jnp.sin for np.sin or "
            "math.sin, n.astype(int) for int(n)), and close over args that set shapes. "
            f"{wrap}"
        ) from error
    except IndexError as error:
        error.add_note(
            f"x has shape {jax.tree.map(jnp.shape, x)}, taken from x0, the positions, or low "
            "and high. For a vector, give a vector there, such as jnp.full(dim, -3.0)."
        )
        raise
    except (TypeError, ValueError, AttributeError) as error:
        if "masked arrays" in str(error):  # JAX would advise to fill them, which makes up data.
            raise ValueError(
                f"{name} closes over a masked array: pass it in args. {wrap}"
            ) from error
        shapes = jax.tree.map(jnp.shape, x)
        error.add_note(
            f"JAX was tracing {name}, at an x of shapes {shapes}. Is it NumPy code? {wrap}"
        )
        raise
    return as_pair(output, f"With has_aux=True, {name}", "aux") if has_aux else (output, None)


@contextlib.contextmanager
def _blaming_tables(args: tuple[object, ...]) -> Iterator[None]:
    """A table in `args` is passed on as it is, and works until it meets a traced value."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not (tables := Template(args, lambda leaf: hasattr(leaf, "to_numpy")).taken):
            raise
        raise TypeError(
            f"args holds a {type(tables[0]).__name__}, which JAX cannot compute with: pass its "
            f".to_numpy(), or a dict of its columns' arrays. The error was: {error}"
        ) from error


def is_data(leaf: object) -> bool:
    """Whether a leaf of the user's arguments is traced."""
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUM"
    return numeric or isinstance(leaf, jax.Array | int | float | complex)


def _first_output(function: Callable[..., Any], x: ArrayTree, *args: Any) -> Any:
    first, _ = function(x, *args)
    return first


# Reading what it returns.


def _scalar(output: object, name: str) -> jax.Array:
    if not isinstance(output, jax.Array | np.ndarray | np.generic | int | float):
        raise TypeError(
            f"{name} must return a scalar, got {type(output).__name__}. "
            "If it returns (value, aux), pass has_aux=True."
        )
    value = jnp.asarray(output)
    if value.size != 1:
        raise ValueError(
            f"{name} must return a scalar for one point, got shape {value.shape}. Sum it."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real number, got dtype {value.dtype}.")
    return value.reshape(())


def flat_output(output: ArrayTree, name: str, complex_too: bool) -> jax.Array:
    """A pytree of arrays as one vector. A complex number becomes its two parts."""
    parts = []
    for leaf in jax.tree.leaves(output):
        kind = jnp.result_type(leaf) if is_data(leaf) else type(leaf).__name__
        if not is_data(leaf) or kind == np.bool_ or (jnp.iscomplexobj(leaf) and not complex_too):
            hint = " For a condition such as a >= b, return a - b." if kind == np.bool_ else ""
            raise TypeError(f"{name} must return real numbers, got {kind}.{hint}")
        parts += [jnp.real(leaf), jnp.imag(leaf)] if jnp.iscomplexobj(leaf) else [leaf]
    if output is None:
        raise TypeError(f"{name} must return real numbers, got None.")
    with jax.numpy_dtype_promotion("standard"):
        return jnp.concatenate(list(map(jnp.ravel, parts))) if parts else jnp.zeros(0)


def _flat_residuals(output: ArrayTree, x: jax.Array) -> jax.Array:
    return _as_precise_as(x, flat_output(output, "residuals", complex_too=True))


def _as_precise_as(x: jax.Array, values: jax.Array) -> jax.Array:
    """Values in float64 keep their digits even if x is float32."""
    values = values if values.dtype == np.float64 else values.astype(x.dtype)
    return loops.varied(values, loops.axes_of(x))


def _residuals_of_call(
    call: Lifted, arrays: Sequence[Array], x: jax.Array
) -> tuple[jax.Array, None]:
    return _flat_residuals(call(arrays, x)[0], x), None


def _residuals_in_aux(objective: Partial, x: jax.Array) -> tuple[jax.Array, None]:
    _, (output, _) = objective(x)
    return _flat_residuals(output, x), None


def _value_and_aux(
    objective: Function, call: Lifted, arrays: Sequence[Array], x: jax.Array
) -> tuple[jax.Array, Any]:
    output, aux = call(arrays, x)
    if objective.role is not Role.RESIDUALS:
        return _as_precise_as(x, _scalar(output, objective.name)), aux
    residuals = _flat_residuals(output, x)
    if not len(residuals):
        raise ValueError("residuals returns no numbers.")
    try:
        residuals = residuals if objective.loss is None else objective.loss.residuals(residuals)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "loss must return rho, rho' and rho'' at z. Write it with jax.numpy, or make an eager "
            "call."
        ) from error
    return _as_precise_as(x, jnp.sum(residuals**2)), (output, aux)


def _stacked(constraints: Sequence[Function], scope: TraceScope) -> tuple[Lifted, list[Array]]:
    """All constraints as one function that gives (values, (lower, upper)), and its arrays."""
    pairs = [lifted(constraint, scope) for constraint in constraints]
    data = [(arrays, one.limits) for one, (_, arrays) in zip(constraints, pairs, strict=True)]
    leaves, structure = jax.tree.flatten(data)

    def rows(constraint: Function, call: Lifted, own: Any, x: jax.Array) -> list[jax.Array]:
        arrays, limits = own
        output = call(arrays, x)[0]
        values = flat_output(output, constraint.name, complex_too=False)
        parts = values, *flat_limits(jnp, constraint._replace(limits=limits), output, len(values))
        return [loops.varied(part.astype(x.dtype), loops.axes_of(x)) for part in parts]

    def function(arrays: Sequence[Array], x: jax.Array) -> tuple[jax.Array, Any]:
        each = zip(constraints, pairs, jax.tree.unflatten(structure, arrays), strict=True)
        parts = [rows(constraint, call, own, x) for constraint, (call, _), own in each]
        values, *limits = map(jnp.concatenate, zip(*parts, strict=True))
        return values, tuple(limits)

    return function, leaves


def _split_at_varying_point(
    function: Lifted, arrays: list[Array], layout: Layout, inputs: Any
) -> Partial:
    """In a `shard_map`, x has to vary along the axes of the inputs and of the function's data."""

    def along(axes: loops.Axes) -> Partial:
        point = loops.varied(jnp.zeros(layout.dim, layout.dtype), axes) if axes else layout.point
        return split(function, arrays, point)

    first = along(axes := loops.axes_of(inputs))
    of_value = loops.axes_of(computation_of(first).outputs[0])
    return along(axes | of_value) if of_value - axes else first


def _shape_of(objective: Partial, constraints: Partial | None, is_fit: bool) -> Shape:
    computation = computation_of(objective)
    (value, aux), point = computation.outputs, computation.point
    residuals = jax.tree.leaves(aux[0]) if is_fit else []
    return Shape(
        point.size,
        sum(
            leaf.size * (1 + jnp.issubdtype(leaf.dtype, jnp.complexfloating)) for leaf in residuals
        ),
        0 if constraints is None else computation_of(constraints).outputs[0].size,
        point.dtype,
        value.dtype,
        by_differences=computation.cost.differences > 0,
    )


# Derivatives, in whichever mode the function allows.


def _in_reverse_mode(value: Partial, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(value)(x)


def _with_gradient(
    function: Lifted, arrays: list[Array], point: PointType
) -> tuple[Partial, Static[bool]]:
    """A function of x that gives the value and the gradient, and whether by reverse mode."""

    def value(arrays: Sequence[Array], x: jax.Array) -> jax.Array:
        return function(arrays, x)[0]

    def forward(arrays: Sequence[Array], x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jacfwd(lambda x: (value(arrays, x),) * 2, has_aux=True)(x)[::-1]

    try:
        return split(jax.value_and_grad(value, 1), arrays, point), Static(True)
    except (ValueError, NotImplementedError) as reverse_error:  # As from a `while_loop`.
        try:
            return split(forward, arrays, point), Static(False)
        except (ValueError, TypeError, NotImplementedError):
            raise TypeError(
                "fun has no derivative in reverse or forward mode; give it one with "
                f"jax.custom_jvp or jax.custom_vjp. JAX says: {reverse_error}"
            ) from reverse_error


def with_jacobian(
    function: Lifted, arrays: list[Array], point: PointType, size: int, name: str
) -> Partial:
    """A function of x that gives the Jacobian [size, d] of the first output, and both outputs."""
    ways = [_by_rows, _forward] if size < point.shape[0] else [_forward, _transposed, _by_rows]
    errors = []
    for way in ways:
        try:
            return split(lambda data, x, way=way: way(partial(function, data), x), arrays, point)
        except NO_DERIVATIVE_ERRORS as error:
            errors.append(error)
    raise TypeError(
        f"{name} has no derivative in forward or reverse mode; give it one with jax.custom_jvp or "
        f"jax.custom_vjp. JAX says: {errors[0]}"
    ) from errors[0]


def _forward(function: _Vector, x: jax.Array) -> _WithJacobian:
    def twice(x: jax.Array) -> _WithJacobian:
        output = function(x)
        return output[0], output

    return jax.jacfwd(twice, has_aux=True)(x)


def _transposed(function: _Vector, x: jax.Array) -> _WithJacobian:
    """Forward mode for a function that allows only reverse mode, by reversing that again."""
    values, back, rest = jax.vjp(function, x, has_aux=True)
    forth = jax.vjp(lambda weights: back(weights)[0], values * 0)[1]
    units = loops.varied(jnp.eye(len(x), dtype=x.dtype), loops.axes_of(x))
    return jax.vmap(forth, out_axes=1)(units)[0], (values, rest)


def _by_rows(function: _Vector, x: jax.Array) -> _WithJacobian:
    values, back, rest = jax.vjp(function, x, has_aux=True)
    places = jnp.arange(len(values))

    def row(place: jax.Array) -> jax.Array:
        return back(loops.varied((places == place).astype(values.dtype), loops.axes_of(x)))[0]

    few = len(values) <= _ROWS_AT_ONCE
    rows = jax.vmap(row)(places) if few else jax.lax.map(row, places, batch_size=_ROWS_AT_ONCE)
    return rows, (values, rest)
