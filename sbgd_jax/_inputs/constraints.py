"""SciPy's constraints, told apart by their fields, as one function lower <= values <= upper."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax import _loops as loops
from sbgd_jax._checks import is_concrete, require
from sbgd_jax._inputs.calling import flat_output, lifted, or_from_numpy
from sbgd_jax._inputs.checks import leave_room
from sbgd_jax._inputs.points import Layout, as_floats
from sbgd_jax._inputs.site import Hints

_FORMS = (
    'a NonlinearConstraint, a LinearConstraint, or a dict such as {"type": "ineq", "fun": g} for '
    'g(x) >= 0 and {"type": "eq", "fun": h} for h(x) = 0'
)


class _Constraint(NamedTuple):
    fun: Any
    args: tuple[Any, ...]
    jac: Any
    lower: Any
    upper: Any


def listed(constraints: Any) -> list[Any]:
    """One constraint or several, as a list."""
    if constraints is None:
        return []
    several = isinstance(constraints, list | tuple) and not hasattr(constraints, "lb")
    return list(constraints) if several else [constraints]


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


def _read(given: Any, layout: Layout, name: str) -> _Constraint:
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(f"{name} must be {_FORMS}; got {dict(given)!r}.")
        if unknown := given.keys() - {"type", "fun", "jac", "args"}:
            raise ValueError(
                f"{name} has the unknown key {unknown.pop()!r}; it may have jac and args."
            )
        args = given.get("args", ())
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
        return _Constraint(
            given["fun"], args, given.get("jac"), 0.0, 0.0 if kind == "eq" else np.inf
        )
    if not hasattr(given, "lb") or not (hasattr(given, "fun") or hasattr(given, "A")):
        raise TypeError(f"{name} must be {_FORMS}; got {type(given).__name__}.")
    if np.any(getattr(given, "keep_feasible", False)):
        message = "keep_feasible is ignored: the search also evaluates points that violate"
        warnings.warn(f"{message} {name}. Only bounds always hold.", RuntimeWarning, stacklevel=2)
    fun = given.fun if hasattr(given, "fun") else _linear(given, layout, name)
    return _Constraint(fun, (), getattr(given, "jac", None), given.lb, given.ub)


def _side(side: Any, output: Any, size: int, name: str) -> jax.Array:
    """[size], from a scalar, a flat vector, or a pytree like the output."""
    side = jax.tree.leaves(side)
    if len(side) > 1:
        outputs = jax.tree.leaves(output)
        shapes = [jnp.shape(leaf) for leaf in outputs] if len(outputs) == len(side) else None
        side = side if shapes is None else list(map(jnp.broadcast_to, side, shapes))
    flat = jnp.concatenate([jnp.ravel(leaf) for leaf in side])
    if flat.size not in (1, size):
        raise ValueError(f"{name} has {flat.size} entries, and its function returns {size}.")
    return jnp.broadcast_to(flat, size)


def _one(given: Any, layout: Layout, hints: Hints, name: str) -> tuple[Callable[..., Any], Any]:
    fun, args, jac, *sides = _read(given, layout, name)
    if not callable(fun):
        raise TypeError(f"The fun of {name} must be a function, got {type(fun).__name__}.")
    sides = [
        as_floats(side, f"{name}.{end}") for side, end in zip(sides, ("lb", "ub"), strict=True)
    ]
    if (
        len(jax.tree.leaves(sides)) == 2
        and len({side.size for side in jax.tree.leaves(sides)} - {1}) < 2
    ):
        require(
            leave_room,
            f"{name} leaves no room: lb={{}} must not be above ub={{}}.",
            *jax.tree.leaves(sides),
        )
    fun = or_from_numpy(fun, hints.x0, args, jac if callable(jac) else None)
    call, arrays = lifted(fun, args, False, layout, hints, name)

    def rows(data: Any, x: jax.Array) -> list[jax.Array]:
        output = call(data[0], x)[0]
        values = flat_output(output, name, complex_too=False)
        ends = zip(data[1], ("lb", "ub"), strict=True)
        parts = values, *(_side(side, output, len(values), f"{name}.{end}") for side, end in ends)
        return [loops.varied(part.astype(layout.dtype), loops.axes_of(x)) for part in parts]

    return rows, (arrays, sides)


def combined(
    constraints: list[Any], layout: Layout, hints: Hints
) -> tuple[Callable[..., Any], list[Any]]:
    """A function from (arrays, flat point) to (values, (lower, upper)), and those arrays."""
    names = [
        f"constraints[{n}]" if len(constraints) > 1 else "constraints"
        for n in range(len(constraints))
    ]
    functions, data = zip(
        *(_one(c, layout, hints, name) for c, name in zip(constraints, names, strict=True)),
        strict=True,
    )
    arrays, structure = jax.tree.flatten(data)

    def function(arrays: list[Any], x: jax.Array) -> Any:
        parts = [
            rows(own, x)
            for rows, own in zip(functions, jax.tree.unflatten(structure, arrays), strict=True)
        ]
        values, *sides = map(jnp.concatenate, zip(*parts, strict=True))
        return values, tuple(sides)

    return function, arrays
