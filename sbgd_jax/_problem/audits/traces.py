"""The choice between JAX and NumPy for a function that may be written in either.

A trace can succeed and still be another function: `try` swallows a tracer's error, `y.sort()` does
nothing in JAX, and `10**-n` is 0 for a traced integer. So it is compared with real calls, at a few
points beforehand and at the solution.

A true trace can still fail where NumPy would not. The derivative of `(x / half) ** n` is NaN at
x = 0, and a robust loss may be written in NumPy alone. Such functions run in NumPy too.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.tree_util import Partial

from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import Function
from sbgd_jax._arguments.points import Template, with_stand_ins
from sbgd_jax._problem.computation import computation_of, split
from sbgd_jax._problem.differences import towards_room
from sbgd_jax._problem.numpy.callback import NumpyFunction, TraceScope
from sbgd_jax._problem.tracing import lifted, without_jac
from sbgd_jax._runtime.arrays import (
    Array,
    Namespace,
    finite_or_zero,
    irregular,
    is_concrete,
    is_traced,
)
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.jax_internals import eval_context
from sbgd_jax._runtime.programs import compile_aside

_T = TypeVar("_T")
_EXAMPLES = 4
_BESIDE = 1e-2  # Of x's size. The change of a value over this shows the size of its terms.
_DIGITS = 0.4  # The share of their digits in which a trace and real calls have to agree.
_Announce: TypeAlias = Callable[[str], None] | None  # It tells the user of a choice. None warns.


def solved_faithfully(
    solve: Callable[[list[Function]], _T],
    functions: list[Function],
    domain: Domain,
    context: Context,
    announce: _Announce = None,
) -> _T:
    """`solve` with what `or_from_numpy` chooses, and again if a trace is false at the solution.

    The result of `solve` has that solution as its `x`.
    """
    if not any(function.may_be_numpy or function.loss for function in functions):
        return solve(functions)
    chosen = or_from_numpy(functions, domain, context, announce)
    while True:
        result: Any = solve(chosen)
        if not is_concrete(result.x):
            return result
        end = np.asarray(domain.layout.flatten(jax.device_get(result.x)))
        last, chosen = chosen, or_from_numpy(chosen, domain, context, announce, end)
        if all(old is new for old, new in zip(last, chosen, strict=True)):
            return result


def or_from_numpy(
    functions: list[Function],
    domain: Domain,
    context: Context,
    announce: _Announce = None,
    at: np.ndarray | None = None,
) -> list[Function]:
    """Each function as it is if JAX can stand for it, and otherwise as a NumPy function.

    They are compared `at` a flat point, or else round the first guess.
    """
    points = _examples(domain) if at is None else at[None]
    reasons, chosen = _reasons(functions, domain, context, points, at is not None), list(functions)
    for place in reasons:
        function = functions[place]
        chosen[place] = function._replace(fun=NumpyFunction(function.fun, function.jac))
    # NumPy code is a surprise inside compiled code, even where it is usual.
    if told := [n for n in sorted(reasons) if not (chosen[n].is_numpy_usual and context.eager)]:
        first, others = chosen[told[0]], len(told) - 1
        how = "point by point" if first.jac else "with finite differences"
        so_too = f" So it is with {others} more of the functions." * bool(others)
        notice = (
            f"{first.name} {reasons[told[0]]}, so it runs in Python, {how}.{so_too} In "
            "jax.numpy it would be far faster."
        )
        advice = "To choose NumPy without this warning, pass the function through sbgd.from_numpy."
        if announce is None:
            context.warn("fallback", f"{notice} {advice}")
        else:
            announce(notice)
    return chosen


def _examples(domain: Domain) -> np.ndarray:
    """Points round the guess, and one with fractions: a power of 0 has a slope only from 1 on."""
    points, (lower, upper, *_) = domain.examples(_EXAMPLES), domain.known.scales()
    fractions = np.clip(abs(irregular(points[0])) / 2, lower, upper)
    if domain.integers is not None:
        fractions = np.where(domain.integers, points[0], fractions)
    return np.vstack([points, fractions])


def _reasons(
    functions: list[Function], domain: Domain, context: Context, points: np.ndarray, is_end: bool
) -> dict[int, str]:
    """Why some of the functions cannot run in JAX, by their places."""
    reasons: dict[int, str] = {}
    traces: dict[int, Partial] = {}
    for place, function in enumerate(functions):
        if isinstance(function.fun, NumpyFunction):
            continue
        if context.eager and _has_numpy_loss(function):
            reasons[place] = "has a loss that JAX cannot trace"
        if place in reasons or not function.may_be_numpy:
            continue
        try:
            trace = _trace(function, domain, context)
        except Exception:  # A fault that is not JAX's shows again when NumPy runs it.
            reasons[place] = "cannot be traced by JAX"
        else:
            if _can_compare(function, trace):
                traces[place] = with_stand_ins(trace)
    if not traces:
        return reasons
    layout, scales, data = domain.layout, domain.known.scales(), list(traces.values())
    with eval_context(), np.errstate(all="ignore"):
        points = points.astype(layout.dtype)
        program = compile_aside(_evaluate, data, points[0], effort=0).bind(data)
        for x in points:
            move = _BESIDE * towards_room(x, np.maximum(abs(x), np.minimum(scales[2], 1)), scales)
            both = jax.device_get([program(x), program((x + move).astype(x.dtype))])
            for place, (here, slopes), (beside, others) in zip(traces, *both, strict=True):
                # At a single point, such as a bound, a slope may rightly be missing.
                lost = np.isnan(slopes) & np.isnan(others) & np.isfinite(here + beside)
                # Far from the end, JAX code may well overflow, and it would be slow in Python.
                if (
                    context.eager
                    and lost.any()
                    and (is_end or _is_plain(functions[place], layout.unflatten(x)))
                ):
                    reasons.setdefault(place, "has a derivative that is NaN in JAX")
                size = finite_or_zero(abs(here)) + finite_or_zero(abs(beside - here)) / _BESIDE
                if place not in reasons and (
                    reason := _difference(functions[place], layout.unflatten(x), here, size)
                ):
                    reasons[place] = reason
    return reasons


def _is_plain(function: Function, x: ArrayTree) -> bool:
    """Whether it uses nothing of JAX when it gets NumPy's arrays."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return not jax.make_jaxpr(lambda: without_jac(function)(x, *function.args))().eqns
    except Exception:
        return False


def _has_numpy_loss(function: Function) -> bool:
    if function.loss is None:
        return False
    try:
        jax.eval_shape(function.loss.residuals, np.ones(1))
    except Exception:  # A fault that is not JAX's shows again when NumPy runs it.
        return True
    return False


def _flat(xp: Namespace, output: ArrayTree) -> Array:
    return xp.concatenate([xp.ravel(xp.asarray(leaf)) * 1.0 for leaf in jax.tree.leaves(output)])


def _trace(function: Function, domain: Domain, context: Context) -> Partial:
    call, arrays = lifted(function, TraceScope(context, domain, []))

    def flat(arrays: Sequence[Array], x: jax.Array) -> jax.Array:
        output = call(arrays, x)[0]
        with jax.numpy_dtype_promotion("standard"):
            return _flat(jnp, output)

    return split(flat, arrays, domain.layout.point)


def _can_compare(function: Function, trace: Partial) -> bool:
    """Not if it closes over traced values, calls back, or works across devices: then it is JAX."""
    given = Template((function.fun, function.args), is_traced).taken
    closed = len(Template(trace, is_traced).taken) > len(given)
    sized = all(isinstance(length, int) for leaf in given for length in leaf.shape)
    cost, mesh = computation_of(trace).cost, jax.sharding.get_abstract_mesh()
    return sized and not (closed or cost.on_host or cost.may_raise or mesh.manual_axes)


def _evaluate(traces: list[Partial], x: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    """Each one's values, with slopes that are NaN where any of its derivatives is."""

    def slopes(trace: Partial) -> jax.Array:
        try:
            return jax.jacfwd(lambda shift: trace(x + shift))(jnp.zeros((), x.dtype))
        except Exception:  # It has no forward mode, so it was written for JAX.
            return jnp.zeros(())

    return [(trace(x), slopes(trace)) for trace in traces]


def _difference(
    function: Function, x: ArrayTree, traced: np.ndarray, size: np.ndarray
) -> str | None:
    """How a real call differs from the trace's values, of terms of this size. It may just raise."""
    fun, args = with_stand_ins((without_jac(function), function.args))
    own = Template(args, lambda _: False, fresh=True).filled([])
    try:
        with warnings.catch_warnings(action="ignore"):
            real = _flat(np, fun(jax.tree.map(np.copy, x), *own))
    except Exception:
        return None
    if _contents(own) != _contents(args):
        return "writes into its args"
    if real.shape != traced.shape:
        return "gives other shapes when JAX traces it"
    tolerance = (
        max(float(jnp.finfo(leaf.dtype).eps) for leaf in (traced, *jax.tree.leaves(x))) ** _DIGITS
    )
    agree = (abs(real - traced) <= tolerance * size) | (real == traced) | np.isnan(real)
    return None if agree.all() else "gives other values when JAX traces it"


def _contents(args: object) -> list[int]:
    data = Template(args, lambda leaf: np.isscalar(leaf) or hasattr(leaf, "shape"))
    return list(map(id, data.taken))
