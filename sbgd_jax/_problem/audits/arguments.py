"""Warnings for what JAX does to a function's arguments: it narrows data, and it sorts dicts."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.tree_util import Partial

from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import Function, Role
from sbgd_jax._arguments.points import Layout, Template, with_stand_ins
from sbgd_jax._problem.computation import computation_of, split
from sbgd_jax._problem.numpy.callback import NumpyFunction, TraceScope
from sbgd_jax._problem.tracing import lifted, without_jac
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.jax_internals import eval_context

_BLUR = 1e-4  # Rounding may move data by this share of their range.
_NO_RANGE = 1e-13  # Of their size. Data that span less are a constant with rounding errors.


def warn_of_arguments(functions: Sequence[Function], domain: Domain, context: Context) -> None:
    """Give each of the warnings that apply to these functions."""
    for function in functions:
        if not isinstance(function.fun, NumpyFunction):
            _warn_if_narrowed((function.fun, function.args, function.trial_args), context)
        if domain.layout.order is not None and _reads_in_order(function, domain, context):
            context.warn(
                "order",
                f"{function.name} depends on the order of the keys in x, and gets them sorted, "
                "which is not the order that they were given in. Read them by name, not through "
                ".values() or .items(), or make x a collections.OrderedDict.",
            )


def _warn_if_narrowed(args: object, context: Context) -> None:
    """If data of 64 bits wrap, overflow or lose their differences, since x64 is off."""
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return

    def is_wide(node: object) -> bool:
        if isinstance(node, list):
            return bool(node) and all(isinstance(item, float | np.number) for item in node)
        return isinstance(node, np.ndarray | np.generic | float)

    for data in Template(args, is_wide).taken:
        with np.errstate(all="ignore"):
            loss = _loss(np.asarray(data))
        if loss:
            context.warn(
                "narrowed",
                f"args holds {loss}. JAX computes in 32 bits while x64 is off. Centre and scale "
                "the data in NumPy first, or call jax.config.update('jax_enable_x64', True).",
            )


def _loss(array: np.ndarray) -> str | None:
    """What happens to an array when JAX narrows it to 32 bits."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind not in "iuf" or narrow == array.dtype or not array.size:
        return None
    if array.dtype.kind != "f":
        limits = np.iinfo(narrow)
        wraps = array.min() < limits.min or array.max() > limits.max
        return f"values up to {abs(array).max()}, which wrap round in {narrow}" if wraps else None
    # A table's columns have units of their own.
    array, single = np.atleast_1d(array), np.finfo(np.float32)
    over = {"axis": int(np.argmax(array.shape)), "where": np.isfinite(array)}
    low, high = np.min(array, initial=np.inf, **over), np.max(array, initial=-np.inf, **over)  # type: ignore[call-overload]
    size, width = np.where(low <= high, np.maximum(-low, high), 0), high - low
    if size.max() > single.max or 0 < size.max() < single.tiny:
        return f"values of size {size.max():.3g}, which are beyond the range of {narrow}"
    at_risk = (width > _NO_RANGE * size) & (single.eps * size > _BLUR * width)
    if not at_risk.any():
        return None
    error = np.max(abs(array.astype(narrow) - array), initial=0, **over)  # type: ignore[call-overload]
    lost = np.ravel(at_risk & (error > _BLUR * width))
    size, width = np.ravel(size)[lost.argmax()], np.ravel(width)[lost.argmax()]
    blurred = f"values near {size:.6g} that span only {width:.3g}, which {narrow} blurs"
    return blurred if lost.any() else None


def _reads_in_order(function: Function, domain: Domain, context: Context) -> bool:
    """Whether it gives other values if the dicts in x keep the order in which they were given."""
    layout, flat = domain.layout, domain.examples(2)[1]  # The guess may have one value for all.

    def formula(fun: Callable[..., Any]) -> Hashable:
        own = function._replace(fun=fun, jac=None, has_aux=False)
        return computation_of(
            split(*lifted(own, TraceScope(context, domain, [])), layout.point)
        ).formula

    def values(x: ArrayTree) -> np.ndarray:
        given = fun, (*function.args, *function.trial_args)
        own, args = given if context.eager else with_stand_ins(given)
        with eval_context(), np.errstate(all="ignore"):
            output = own(x, *args)
        if function.role is Role.VALUE and isinstance(output, tuple | list):
            output = output[0]
        numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(output)])
        return np.sort(numbers) if function.role is Role.RESIDUALS else numbers

    def differ(one: np.ndarray, other: np.ndarray) -> bool:
        return not np.allclose(one, other, np.finfo(layout.dtype).eps ** 0.5, 0, equal_nan=True)

    try:
        if isinstance(function.fun, NumpyFunction):
            fun, x = function.fun.fun, layout.in_doubles.unflatten(flat)
        elif formula(fun := without_jac(function)) == formula(Partial(_as_written, layout, fun)):
            return False
        else:
            with eval_context():
                x = jax.tree.map(jnp.asarray, layout.unflatten(flat))
        usual = values(x)
        # A function that is noisy differs from itself.
        return differ(usual, values(layout.as_written(x))) and not differ(usual, values(x))
    except Exception:  # The point is made up. A real fault shows when the function is used.
        return False


def _as_written(layout: Layout, fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    return fun(layout.as_written(x), *args)
