"""SciPy's forms of constraints, each as a `Function` with limits: lower <= fun(x) <= upper."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.tree_util import Partial

from sbgd_jax._arguments.bounds import leave_room, with_open_ends
from sbgd_jax._arguments.checks import require
from sbgd_jax._arguments.functions import Function, Role
from sbgd_jax._arguments.points import Layout, as_floats
from sbgd_jax._runtime.arrays import Array, Namespace, is_concrete
from sbgd_jax._runtime.context import Context

_FORMS = (
    'a NonlinearConstraint, a LinearConstraint, or a dict such as {"type": "ineq", "fun": g} for '
    'g(x) >= 0 and {"type": "eq", "fun": h} for h(x) = 0'
)


def checked_constraints(constraints: Any, layout: Layout, context: Context) -> list[Function]:
    """One constraint or several, in any of SciPy's forms."""
    given = listed(constraints)
    names = [f"constraints[{n}]" if len(given) > 1 else "constraints" for n in range(len(given))]
    return [_read(one, name, layout, context) for one, name in zip(given, names, strict=True)]


def listed(constraints: Any) -> list[Any]:
    """One constraint or several, as a list."""
    if constraints is None:
        return []
    is_one = isinstance(constraints, Mapping | str) or hasattr(constraints, "lb")
    return [constraints] if is_one or not isinstance(constraints, Iterable) else list(constraints)


def flat_limits(xp: Namespace, constraint: Function, output: ArrayTree, size: int) -> list[Array]:
    """The lower and the upper limits as vectors [size], for this output of the constraint."""
    assert constraint.limits is not None
    named = zip(constraint.limits, ("lb", "ub"), strict=True)
    return [_side(xp, side, output, size, f"{constraint.name}.{end}") for side, end in named]


def _read(given: Any, name: str, layout: Layout, context: Context) -> Function:
    """The forms are told apart by their fields, so that SciPy need not be imported."""

    def of_user(fun: Any, args: Any, jac: Any, lower: Any, upper: Any) -> Function:
        if not callable(fun):
            raise TypeError(f"The fun of {name} must be a function, got {type(fun).__name__}.")
        # SciPy also takes words for `jac`, which name kinds of differences.
        jac = jac if callable(jac) or jac is True else None
        args, limits = _own_args(fun, args, name, context), _checked_limits(lower, upper, name)
        return Function(name, Role.CONSTRAINT, fun, args, jac=jac, limits=limits, may_be_numpy=True)

    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(f"{name} must be {_FORMS}; got {dict(given)!r}.")
        if unknown := given.keys() - {"type", "fun", "jac", "args"}:
            raise ValueError(
                f"{name} has the unknown key {unknown.pop()!r}; it may have jac and args."
            )
        upper = 0.0 if kind == "eq" else np.inf
        return of_user(given["fun"], given.get("args", ()), given.get("jac"), 0.0, upper)
    if not hasattr(given, "lb") or not (hasattr(given, "fun") or hasattr(given, "A")):
        raise TypeError(f"{name} must be {_FORMS}; got {type(given).__name__}.")
    if np.any(getattr(given, "keep_feasible", False)):
        message = "keep_feasible is ignored: the search also evaluates points that violate"
        context.warn("keep_feasible", f"{message} {name}. Only bounds always hold.")
    if hasattr(given, "fun"):
        return of_user(given.fun, (), getattr(given, "jac", None), given.lb, given.ub)
    product = _linear(given, layout, name)
    return Function(
        name, Role.CONSTRAINT, product, limits=_checked_limits(given.lb, given.ub, name)
    )


def _checked_limits(lower: Any, upper: Any, name: str) -> tuple[ArrayTree, ArrayTree]:
    lower = as_floats(with_open_ends(lower, -np.inf), f"{name}.lb")
    upper = as_floats(with_open_ends(upper, np.inf), f"{name}.ub")
    leaves = jax.tree.leaves((lower, upper))
    if len(leaves) == 2 and len({side.size for side in leaves} - {1}) < 2:
        require(leave_room, f"{name} leaves no room: lb={{}} must not be above ub={{}}.", *leaves)
    return lower, upper


def _product(layout: Layout, matrix: jax.Array, x: ArrayTree) -> jax.Array:
    return jnp.matmul(matrix.astype(layout.dtype), layout.flatten(x), precision="highest")


def _linear(given: Any, layout: Layout, name: str) -> Partial:
    matrix = given.A.toarray() if hasattr(given.A, "toarray") else given.A
    matrix = (
        np.atleast_2d(np.asarray(matrix, float)) if is_concrete(matrix) else jnp.atleast_2d(matrix)
    )
    if matrix.ndim != 2 or matrix.shape[1] != layout.dim:
        raise ValueError(f"{name}.A has shape {matrix.shape}, and x has {layout.dim} coordinates.")
    require(np.isfinite, f"{name}.A must be finite, got {{}}.", matrix)
    return Partial(_product, layout, matrix)


def _own_args(fun: Any, args: Any, name: str, context: Context) -> tuple[Any, ...]:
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
        context.warn(
            "constraint args",
            f"The args of {name} are an array, which is passed as one argument, where SciPy would "
            "unpack it. Write (array,) for the one, or tuple(array) for the other.",
        )
    return (args,)


def _side(xp: Namespace, side: Any, output: ArrayTree, size: int, name: str) -> Array:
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
