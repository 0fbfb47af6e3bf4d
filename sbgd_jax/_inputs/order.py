"""A warning for a function that reads a dict x in its order, since JAX sorts the keys."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax._arguments.points import Layout
from sbgd_jax._inputs.calling import lifted
from sbgd_jax._inputs.computation import split
from sbgd_jax._inputs.entry import current_entry
from sbgd_jax._inputs.numpy_call import Role
from sbgd_jax._inputs.numpy_function import NumpyFunction
from sbgd_jax._inputs.site import Hints, with_stand_ins
from sbgd_jax._runtime.jax_internals import eval_context


def _as_written(layout: Layout, fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    return fun(layout.as_written(x), *args)


def _formula(fun: Any, args: Any, layout: Layout, hints: Hints, name: str) -> Any:
    call, arrays = lifted(fun, args, layout, hints, name, Role.ANYTHING)
    return split(call, arrays, layout.point).func.formula


def _changes(fun: Any, args: Any, layout: Layout, hints: Hints, name: str, role: Role) -> bool:
    flat = hints.examples(layout, 2)[1]  # The guess may have the same value for each name.
    if isinstance(fun, NumpyFunction):
        fun, x = fun.fun, layout.in_doubles.unflatten(flat)
    else:
        written = Partial(_as_written, layout, fun)
        if len({_formula(each, args, layout, hints, name) for each in (fun, written)}) == 1:
            return False
        with eval_context():
            x = jax.tree.map(jnp.asarray, layout.unflatten(flat))
    fun, args = with_stand_ins((fun, args)) if not current_entry().eager else (fun, args)

    def values(x: Any) -> np.ndarray:
        with eval_context(), np.errstate(all="ignore"):
            output = fun(x, *args)
        output = output[0] if role is Role.VALUE and isinstance(output, tuple | list) else output
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(output)])
        return np.sort(flat) if role is Role.RESIDUALS else flat

    def differ(one: np.ndarray, other: np.ndarray) -> bool:
        return not np.allclose(one, other, np.finfo(layout.dtype).eps ** 0.5, 0, equal_nan=True)

    usual = values(x)
    # A function that is noisy differs from itself.
    return differ(usual, values(layout.as_written(x))) and not differ(usual, values(x))


def warn_if_order_matters(
    fun: Any, args: Any, layout: Layout, hints: Hints, name: str, role: Role
) -> None:
    """If x has a dict that is not sorted, compare the function in both orders."""
    if layout.order is None:
        return
    try:
        changes = _changes(fun, args, layout, hints, name, role)
    except Exception:  # The point is made up. A real fault shows when the function is used.
        return
    if changes:
        current_entry().warn(
            "order",
            f"{name} depends on the order of the keys in x, and gets them sorted, which is not the "
            "order that they were given in. Read them by name, not through .values() or .items(), "
            "or make x a collections.OrderedDict.",
        )
