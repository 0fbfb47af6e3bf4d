"""SciPy's constraints, told apart by their fields, as one function lower <= values <= upper."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax._arguments.checks import require
from sbgd_jax._arguments.points import Layout, as_floats
from sbgd_jax._inputs.bounds import leave_room, opened
from sbgd_jax._inputs.calling import flat_output, lifted
from sbgd_jax._inputs.entry import current_entry
from sbgd_jax._inputs.fallback import Function
from sbgd_jax._inputs.numpy_call import Role
from sbgd_jax._inputs.numpy_function import NumpyFunction
from sbgd_jax._inputs.site import Hints
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import is_concrete

_FORMS = (
    'a NonlinearConstraint, a LinearConstraint, or a dict such as {"type": "ineq", "fun": g} for '
    'g(x) >= 0 and {"type": "eq", "fun": h} for h(x) = 0'
)


class Constraint(NamedTuple):
    """lower <= function <= upper, with each side as the user shaped it."""

    function: Function
    lower: Any
    upper: Any

    def sides(self, xp: Any, output: Any, size: int) -> tuple[Any, Any]:
        """Each [size], for this output of the function."""
        name = self.function.name
        lower = _side(xp, self.lower, output, size, f"{name}.lb")
        return lower, _side(xp, self.upper, output, size, f"{name}.ub")


def listed(constraints: Any) -> list[Any]:
    """One constraint or several, as a list."""
    if constraints is None:
        return []
    is_one = isinstance(constraints, Mapping | str) or hasattr(constraints, "lb")
    return [constraints] if is_one or not isinstance(constraints, Iterable) else list(constraints)


def _product(layout: Layout, matrix: jax.Array, x: Any) -> jax.Array:
    return jnp.matmul(matrix.astype(layout.dtype), layout.flatten(x), precision="highest")


def _linear(given: Any, layout: Layout, name: str) -> Any:
    matrix = given.A.toarray() if hasattr(given.A, "toarray") else given.A
    matrix = (
        np.atleast_2d(np.asarray(matrix, float)) if is_concrete(matrix) else jnp.atleast_2d(matrix)
    )
    if matrix.ndim != 2 or matrix.shape[1] != layout.dim:
        raise ValueError(f"{name}.A has shape {matrix.shape}, and x has {layout.dim} coordinates.")
    require(np.isfinite, f"{name}.A must be finite, got {{}}.", matrix)
    return Partial(_product, layout, matrix)


def _own_args(fun: Any, args: Any, name: str) -> tuple[Any, ...]:
    """SLSQP unpacks any sequence. An array stays one argument if the function takes it as that."""
    if isinstance(args, tuple | list):
        return tuple(args)
    if not np.ndim(args) or isinstance(args, Mapping | str):
        return (args,)
    try:
        signature = inspect.signature(fun)
        signature.bind(None, *range(len(args)))
    except (TypeError, ValueError):
        return (args,)
    try:
        signature.bind(None, args)
    except TypeError:
        return tuple(args)
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    if kinds[1:2] == [inspect.Parameter.VAR_POSITIONAL]:
        return tuple(args)
    if len(args) > 1:
        current_entry().warn(
            "constraint args",
            f"The args of {name} are an array, which is passed as one argument, where SciPy would "
            "unpack it. Write (array,) for the one, or tuple(array) for the other.",
        )
    return (args,)


def _function(fun: Any, args: Any, jac: Any, name: str) -> Function:
    if not callable(fun):
        raise TypeError(f"The fun of {name} must be a function, got {type(fun).__name__}.")
    jac = jac if callable(jac) or jac is True else None  # SciPy's words name kinds of differences.
    if isinstance(fun, NumpyFunction) and fun.jac is None and jac is not None:
        fun = fun.with_jac(jac)
    return Function(name, fun, _own_args(fun, args, name), jac)


def _read(given: Any, layout: Layout, name: str) -> Constraint:
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(f"{name} must be {_FORMS}; got {dict(given)!r}.")
        if unknown := given.keys() - {"type", "fun", "jac", "args"}:
            raise ValueError(
                f"{name} has the unknown key {unknown.pop()!r}; it may have jac and args."
            )
        function = _function(given["fun"], given.get("args", ()), given.get("jac"), name)
        return Constraint(function, 0.0, 0.0 if kind == "eq" else np.inf)
    if not hasattr(given, "lb") or not (hasattr(given, "fun") or hasattr(given, "A")):
        raise TypeError(f"{name} must be {_FORMS}; got {type(given).__name__}.")
    if np.any(getattr(given, "keep_feasible", False)):
        message = "keep_feasible is ignored: the search also evaluates points that violate"
        current_entry().warn("keep_feasible", f"{message} {name}. Only bounds always hold.")
    if hasattr(given, "fun"):
        function = _function(given.fun, (), getattr(given, "jac", None), name)
    else:
        function = Function(name, _linear(given, layout, name), (), may_be_numpy=False)
    return Constraint(function, given.lb, given.ub)


def _checked(constraint: Constraint) -> Constraint:
    name = constraint.function.name
    lower = as_floats(opened(constraint.lower, -np.inf), f"{name}.lb")
    upper = as_floats(opened(constraint.upper, np.inf), f"{name}.ub")
    leaves = jax.tree.leaves((lower, upper))
    if len(leaves) == 2 and len({side.size for side in leaves} - {1}) < 2:
        require(leave_room, f"{name} leaves no room: lb={{}} must not be above ub={{}}.", *leaves)
    return constraint._replace(lower=lower, upper=upper)


def checked_constraints(constraints: Any, layout: Layout) -> list[Constraint]:
    """From any of SciPy's forms."""
    given = listed(constraints)
    names = [f"constraints[{n}]" if len(given) > 1 else "constraints" for n in range(len(given))]
    return [_checked(_read(one, layout, name)) for one, name in zip(given, names, strict=True)]


def _side(xp: Any, side: Any, output: Any, size: int, name: str) -> Any:
    """[size], from a scalar, a flat vector, or a pytree like the output."""
    side = list(map(xp.asarray, jax.tree.leaves(side)))
    if len(side) > 1:
        outputs = jax.tree.leaves(output)
        shapes = [np.shape(leaf) for leaf in outputs] if len(outputs) == len(side) else None
        side = side if shapes is None else list(map(xp.broadcast_to, side, shapes))
    flat = xp.concatenate([xp.ravel(leaf) for leaf in side])
    if flat.size not in (1, size):
        raise ValueError(f"{name} has {flat.size} entries, and its function returns {size}.")
    return xp.broadcast_to(flat, size)


def _one(constraint: Constraint, layout: Layout, hints: Hints) -> tuple[Callable[..., Any], Any]:
    function, name = constraint.function, constraint.function.name
    call, arrays = lifted(function.values, function.args, layout, hints, name, Role.CONSTRAINT)

    def rows(data: Any, x: jax.Array) -> list[jax.Array]:
        output = call(data[0], x)[0]
        values = flat_output(output, name, complex_too=False)
        parts = values, *Constraint(function, *data[1]).sides(jnp, output, len(values))
        return [loops.varied(part.astype(layout.dtype), loops.axes_of(x)) for part in parts]

    return rows, (arrays, constraint[1:])


def combined(
    constraints: list[Constraint], layout: Layout, hints: Hints
) -> tuple[Callable[..., Any], list[Any]]:
    """A function from (arrays, flat point) to (values, (lower, upper)), and those arrays."""
    functions, data = zip(*(_one(one, layout, hints) for one in constraints), strict=True)
    arrays, structure = jax.tree.flatten(data)

    def function(arrays: list[Any], x: jax.Array) -> Any:
        parts = [
            rows(own, x)
            for rows, own in zip(functions, jax.tree.unflatten(structure, arrays), strict=True)
        ]
        values, *sides = map(jnp.concatenate, zip(*parts, strict=True))
        return values, tuple(sides)

    return function, arrays
