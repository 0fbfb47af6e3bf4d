"""A traced function, split into its data and a computation that can key a compiled program."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun
from jax.tree_util import Partial

from sbgd_jax._inputs.cost import cost_of
from sbgd_jax._inputs.identity import identity_of
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.cpu.rewriting import equations
from sbgd_jax._runtime.jax_internals import new_variable, opened, with_inputs, without_refs
from sbgd_jax._runtime.programs import is_eager
from sbgd_jax._swarm.objective import Cost

# With more constants than this, reading them at run time slows the compiler down.
_MOST_NUMBERS = 100


def _is_too_wide(aval: Any) -> bool:
    """Whether a type exists only because the function has turned on x64 for itself."""
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype != jax.dtypes.canonicalize_dtype(dtype)


def _lifted(equations: list[Any]) -> tuple[list[Any], dict[Any, Any]]:
    """The equations with variables in place of their float constants, and those constants."""
    numbers: dict[Any, Any] = {}

    def lift(var: Any) -> Any:
        aval: Any = var.aval
        if not isinstance(var, Literal) or aval.shape or aval.dtype.kind != "f":
            return var
        if _is_too_wide(aval) or (new := new_variable(aval)) is None:
            return var
        numbers[new] = np.asarray(var.val, aval.dtype)
        return new

    def rewrite(equation: Any) -> Any:
        # An exponent stays: XLA turns the common ones into products and roots.
        kept = 1 if equation.primitive.name == "pow" else len(equation.invars)
        inputs = [*map(lift, equation.invars[:kept]), *equation.invars[kept:]]
        return equation.replace(invars=inputs)

    rewritten = list(map(rewrite, equations))
    return (rewritten, numbers) if len(numbers) <= _MOST_NUMBERS else (equations, {})


class Computation:
    """A function of (numbers, arrays, x). Two that are known to compute the same are equal.

    Custom derivative rules count only if it may yet be differentiated. An eager call uses none but
    those that its own trace of the gradient has spelled out.
    """

    def __init__(self, jaxpr: Any, structure: Any, eager: bool) -> None:
        self._closed, self.jaxpr, self._structure = jaxpr, opened(jaxpr), structure
        self.formula, rules = identity_of(self.jaxpr)
        self.has_rules = bool(rules)
        self._key = self.formula, None if eager else rules, structure
        self._hash = hash(self._key)

    @functools.cached_property
    def cost(self) -> Cost:
        """Of the part that depends on x."""
        return cost_of(self.jaxpr, self.jaxpr.invars[-1:])

    @functools.cached_property
    def _avals(self) -> set[Any]:
        return {var.aval for equation in equations(self.jaxpr) for var in equation.outvars}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Computation) and self._key == other._key

    def __call__(self, numbers: Any, arrays: Sequence[Any], x: jax.Array) -> Any:
        lifted = self.jaxpr.invars[: -1 - len(arrays)]
        scalars = [numbers[n].astype(var.aval.dtype) for n, var in enumerate(lifted)]
        x = loops.varied(x, loops.axes_of(self.jaxpr.invars[-1].aval))
        wide = any(map(_is_too_wide, self._avals))
        with jax.enable_x64(True) if wide else contextlib.nullcontext():
            outputs = jaxpr_as_fun(self._closed)(*scalars, *arrays, x)
        return jax.tree.unflatten(self._structure, outputs)


def _as_array(constant: Any, aval: Any) -> jax.Array:
    with jax.enable_x64(True) if _is_too_wide(aval) else contextlib.nullcontext():
        return jnp.asarray(constant)


def _without_refs(closed: Any) -> Any:
    """A pure function, in which each ref begins with the value that it has now."""
    old = opened(closed)
    types = (var.aval for equation in equations(old) for var in equation.invars)
    if not any(isinstance(aval, jax.ref.AbstractRef) for aval in types):
        return closed
    values = [value[...] if isinstance(value, jax.Ref) else value for value in closed.consts]
    pure = without_refs(with_inputs(old, [*old.constvars, *old.invars], old.eqns))
    return jax.make_jaxpr(lambda *inputs: pure(*values, *inputs))(*(v.aval for v in old.invars))


def split(function: Callable[..., Any], arrays: Sequence[Any], x: Any) -> Any:
    """`function(arrays, x)` as a function of x: a `Partial` whose leaves are all that it reads.

    In an eager call that includes the floats written in it, so new ones need no compilation.
    """
    # A new function each time, or JAX would answer from its cache.
    closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(arrays, x)
    closed = _without_refs(closed)
    old = opened(closed)
    data = [*map(_as_array, closed.consts, [var.aval for var in old.constvars]), *arrays]
    eager = is_eager(data)
    equations, numbers = _lifted(old.eqns) if eager else (old.eqns, {})
    jaxpr = with_inputs(old, [*numbers, *old.constvars, *old.invars], equations)
    packed = np.array(list(numbers.values())) if numbers else None
    return Partial(Computation(jaxpr, jax.tree.structure(shapes), eager), packed, data)
